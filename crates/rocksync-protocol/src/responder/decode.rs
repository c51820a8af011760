//! Decodes a few parts for the asker, so that their last try costs no round trip of its own.

use rocksync_sketch::{KeyHash, Part, Registry};

use super::ledger::Ledger;
use crate::Error;
use crate::wire::{Decoded, KeyCheck, MAX_DECODED, MAX_DECODED_PART, Shape, SoughtList, broken};

impl Ledger<'_> {
    /// How its rows in `parts` differ from those that have the sketches `theirs`. `None` if a part
    /// does not decode, or the keys exceed `limit`.
    pub(super) fn decode(
        &self,
        registry: &Registry,
        shape: &Shape,
        parts: &[Part],
        theirs: &[u8],
        limit: usize,
    ) -> Result<Option<Decoded>, Error> {
        let capacity = shape.params.capacity;
        if capacity > MAX_DECODED_PART || capacity * parts.len() > MAX_DECODED {
            return Err(broken("sketches are too large for a replica to decode"));
        }
        let scheme = registry.get(&shape.scheme)?;
        let len = scheme.encoded_len(shape.params)?;
        if len == 0 || len.checked_mul(parts.len()) != Some(theirs.len()) {
            return Err(broken("sketches have the wrong length"));
        }
        let ours = self.sketches(registry, shape, 0, parts, &|_, _| {})?;
        let mut elements = Vec::new();
        for (part, (ours, theirs)) in parts.iter().zip(ours.chunks(len).zip(theirs.chunks(len))) {
            self.cancel.check()?;
            let theirs = (scheme.read(shape.params, theirs))
                .map_err(|_| broken("a sketch cannot be read"))?;
            let mut difference = scheme.read(shape.params, ours)?;
            difference.subtract(&*theirs)?;
            match difference.decode() {
                Ok(list) if (list.iter()).all(|d| part.contains(KeyHash::of(d.element))) => {
                    elements.extend(list.into_iter().map(|d| d.element));
                }
                _ => return Ok(None),
            }
        }
        elements.sort_unstable();
        elements.dedup();

        let elements = SoughtList::from_iter(elements);
        let Some(named) = self.name(&elements.0, limit, None)? else {
            return Ok(None);
        };
        let (rows, lacked) = elements.sort_out(named.keys);
        let (changed, rows): (Vec<_>, Vec<_>) =
            (rows.into_iter()).partition(|row| lacked.spares_key(row.hash));
        Ok(Some(Decoded {
            digest: named.digest,
            key_check: KeyCheck::from_iter(changed.iter().map(|row| &row.key)).finish(),
            rows,
            lacked,
        }))
    }
}
