//! Sums up parts of a family: from the kept sketch where that serves, and else from the ledger.

use std::ops::ControlFlow::{Break, Continue};
use std::sync::Arc;

use rocksync_sketch::{
    Bch, Digest, HashedRow, KeyHash, Params, Part, Precision, Registry, Scheme, ShardedSketch,
};

use super::ledger::Ledger;
use super::recent::MAX_PAGE_LEN;
use crate::Error;
use crate::wire::{MAX_SKETCH_BYTES, Page, PageRow, Shape, broken};

/// How many elements go into a sketch in one call.
const BATCH_LEN: usize = 1024;
/// An element can cost a step for each unit of capacity, and a call cannot be cancelled.
const STEPS_PER_BATCH: usize = 1 << 26;

impl Ledger<'_> {
    pub(super) fn tally(&self, precision: Precision) -> Result<Vec<u8>, Error> {
        if precision == Precision::Coarse || self.chosen.is_none_or(|own| !own.is_of_partitions) {
            return Ok(self.kept().tally(precision));
        }
        // Partitions keep no fine tally. It is asked for only where the rows must be read anyway.
        let mut sum = ShardedSketch::new(Arc::new(Bch), Params::new(1), 0)?;
        let hashed = |row: PageRow<'_>| HashedRow {
            hash: row.hash,
            fingerprint: row.fingerprint,
        };
        self.in_batches(Part::WHOLE, BATCH_LEN, hashed, |batch| {
            sum.apply(batch, &[])
        })?;
        Ok(sum.tally(precision))
    }

    pub(super) fn digests(&self, parts: &[Part]) -> Result<Vec<Digest>, Error> {
        let digest = |&part: &Part| {
            if let Some(kept) = self.kept().digest_of(part) {
                return Ok(kept);
            }
            let mut digest = Digest::default();
            self.rows(part, |row| {
                digest += row.fingerprint.into();
                Continue(())
            })?;
            Ok(digest)
        };
        parts.iter().map(digest).collect()
    }

    /// The kept sketch of all the rows, cut down to `capacity`. It is empty if it cannot be cut.
    pub(super) fn kept_start(&self, capacity: usize) -> Result<Vec<u8>, Error> {
        let kept = self.kept();
        let cut = (kept.params()).with_capacity(capacity.min(kept.params().capacity));
        let len = match kept.scheme().encoded_len(cut) {
            Ok(len) if kept.scheme().nests() => len,
            _ => return Ok(Vec::new()),
        };
        let whole = kept.sketch_of(Part::WHOLE)?;
        let mut bytes = whole.map(|whole| whole.to_bytes()).unwrap_or_default();
        bytes.truncate(len);
        Ok(bytes)
    }

    /// The sketches of the parts, end to end, each without its first `skip` bytes.
    ///
    /// If one short part is read from the ledger, `keep` is given its rows.
    pub(super) fn sketches(
        &self,
        registry: &Registry,
        shape: &Shape,
        skip: usize,
        parts: &[Part],
        keep: &dyn Fn(Part, Page),
    ) -> Result<Vec<u8>, Error> {
        let (scheme, params) = (registry.get(&shape.scheme)?, shape.params);
        let len = scheme.encoded_len(params)?;
        if len.saturating_mul(parts.len()) > MAX_SKETCH_BYTES {
            return Err(Error::TooLarge {
                what: "a set of sketches",
                len: len.saturating_mul(parts.len()),
                limit: MAX_SKETCH_BYTES,
            });
        }
        let kept = self.kept();
        let held = kept.params();
        let is_prefix = scheme.nests()
            && params.capacity < held.capacity
            && params.with_capacity(held.capacity) == held;
        let use_kept = kept.scheme().name() == shape.scheme && (params == held || is_prefix);
        let mut out = Vec::new();
        for &part in parts {
            let sum = if use_kept {
                kept.sketch_of(part)?
            } else {
                None
            };
            let bytes = match sum {
                Some(sum) => sum.to_bytes(),
                None => {
                    let mut rows = (parts.len() == 1).then(Page::default);
                    let bytes = self.resketch(&*scheme, params, part, &mut rows)?;
                    rows.into_iter().for_each(|rows| keep(part, rows));
                    bytes
                }
            };
            let wanted = bytes.get(skip..len);
            out.extend(wanted.ok_or_else(|| broken("more is skipped than a sketch has"))?);
        }
        Ok(out)
    }

    fn resketch(
        &self,
        scheme: &dyn Scheme,
        params: Params,
        part: Part,
        rows: &mut Option<Page>,
    ) -> Result<Vec<u8>, Error> {
        let mut sketch = scheme.empty(params)?;
        let batch_len = (STEPS_PER_BATCH / params.capacity.max(1)).clamp(16, BATCH_LEN);
        let mut previous = KeyHash(0);
        let element = |row: PageRow<'_>| {
            rows.take_if(|rows| rows.len() + row.key.len() > MAX_PAGE_LEN);
            if let Some(rows) = rows {
                rows.push(std::mem::replace(&mut previous, row.hash), row);
            }
            row.element()
        };
        self.in_batches(part, batch_len, element, |batch| sketch.add(batch))?;
        Ok(sketch.to_bytes())
    }

    /// Gives `add` an item for each row of a part, `len` at a time.
    fn in_batches<T>(
        &self,
        part: Part,
        len: usize,
        mut item: impl FnMut(PageRow<'_>) -> T,
        mut add: impl FnMut(&[T]) -> Result<(), rocksync_sketch::Error>,
    ) -> Result<(), Error> {
        let mut batch = Vec::with_capacity(len);
        let mut added = Ok(());
        self.rows(part, |row| {
            batch.push(item(row));
            if batch.len() == len {
                added = self.cancel.check().and_then(|()| Ok(add(&batch)?));
                batch.clear();
            }
            if added.is_ok() {
                Continue(())
            } else {
                Break(())
            }
        })?;
        added?;
        Ok(add(&batch)?)
    }
}
