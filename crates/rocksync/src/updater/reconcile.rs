//! The one step that keeps the state true: make the ledger agree with the database for these keys.

use rocksync_protocol::{RowHasher, Stamp, Version};
use rocksync_sketch::HashedRow;

use super::family::{Family, Resketch};
use super::pending::{Row, Touch, Touched, Touches};
use crate::cursor::{Cursor, push_slice};
use crate::error::Trouble;
use crate::ledger::keys::Space;
use crate::ledger::{Commit, Known, LedgerReader};
use crate::rocks::database::Reader;
use crate::stamps::time;

/// How many entries are looked up in one call.
pub(super) const LOOKUP_BATCH: usize = 1024;
/// A lookup costs as much as stepping over about this many entries.
const STEPS_IN_A_LOOKUP: u64 = 16;

/// What [`Family::reconcile`] works with.
pub(super) struct Reconciling<'a, 'c> {
    pub(super) rows: &'a dyn Reader,
    pub(super) hasher: &'a RowHasher,
    pub(super) ledger: &'a LedgerReader<'a>,
    pub(super) commit: &'a mut Commit<'c>,
    pub(super) now: Stamp,
    /// Whether writers' keys are remembered, because a repair's view is open.
    pub(super) remembers: bool,
    /// Told of each batch of keys that is done.
    pub(super) progress: &'a mut dyn FnMut(usize),
}

impl Family {
    /// Makes the ledger agree with `touches`, and the sketch with the ledger. Gives how many rows changed.
    pub(super) fn reconcile(
        &mut self,
        touches: Touches,
        with: &mut Reconciling<'_, '_>,
    ) -> Result<u64, Trouble> {
        let (entries, recent) = (
            Space::entries(self.record.ledger),
            Space::recent(self.record.ledger),
        );
        let is_dense =
            touches.len >= LOOKUP_BATCH && touches.len as u64 * STEPS_IN_A_LOOKUP >= self.rows();
        let mut walk = (is_dense && !self.only_scanned).then(|| with.ledger.walk(entries));
        let (mut added, mut removed, mut remembered, mut changed) =
            (Vec::new(), Vec::new(), Vec::new(), 0);
        let mut key_bytes = Vec::new();
        for part in touches.parts {
            for batch in part.coalesced().chunks_mut(LOOKUP_BATCH) {
                self.read_unread(batch, with)?;
                let keys = stored_keys(entries, batch, &mut key_bytes);
                let olds = match &mut walk {
                    _ if self.only_scanned => vec![Known::default(); keys.len()],
                    Some(walk) => walk.known(&keys)?,
                    None => with.ledger.known(&keys, true)?,
                };
                for ((touched, key), old) in batch.iter().zip(keys).zip(olds) {
                    let new = self.successor(old, &touched.touch, with.now);
                    if new != old {
                        with.commit.set_entry(key, new)?;
                    }
                    if new.fingerprint != old.fingerprint {
                        let row = |fingerprint| HashedRow {
                            hash: touched.hash,
                            fingerprint,
                        };
                        added.extend(new.fingerprint.map(row));
                        removed.extend(old.fingerprint.map(row));
                        changed += 1;
                    }
                    if with.remembers && touched.touch.by_writer {
                        push_slice(&mut remembered, &recent.key(touched.hash, touched.key));
                    }
                }
                (with.progress)(batch.len());
            }
            if !self.sketch_log.has_room(added.len() + removed.len()) {
                self.sketch_replaced = true;
            }
            if self.sketch_replaced {
                self.update_sketches(&added, &removed)?;
                added.clear();
                removed.clear();
            }
        }
        self.update_sketches(&added, &removed)?;
        if changed > 0 && !self.sketch_replaced && self.sketch.is_some() {
            self.sketch_log
                .append(with.commit, self.reference.id, &added, &removed);
        }

        let mut remembered = Cursor(&remembered);
        while let Some(key) = remembered.slice() {
            with.commit.set_written_at(key, with.rows.sequence())?;
        }
        Ok(changed)
    }

    fn read_unread(
        &self,
        batch: &mut [Touched<'_>],
        with: &Reconciling<'_, '_>,
    ) -> Result<(), Trouble> {
        let mut unread: Vec<_> = batch
            .iter_mut()
            .filter(|touched| touched.touch.row == Row::Unread)
            .collect();
        if unread.is_empty() {
            return Ok(());
        }
        let keys: Vec<&[u8]> = unread.iter().map(|touched| touched.key).collect();
        with.rows
            .read(&self.reference, &keys, &mut |position, value| {
                let touch = &mut unread[position].touch;
                *touch = touch.seen(&self.config, with.hasher, keys[position], value);
            })
    }

    #[inline]
    fn successor(&mut self, old: Known, touch: &Touch, now: Stamp) -> Known {
        let fingerprint = if let Row::Present(fingerprint) = touch.row {
            Some(fingerprint)
        } else {
            None
        };
        if !self.record.stamped {
            return Known {
                fingerprint,
                version: Version::Unstamped,
            };
        }
        let version = touch.stamping.version(old, fingerprint);
        let is_tombstone = fingerprint.is_none() && version != Version::Unstamped;
        if is_tombstone
            && time(version)
                .0
                .saturating_add(self.record.tombstone_grace_micros)
                < now.0
        {
            self.record.horizon = self.record.horizon.max(Some(time(version).0));
            return Known::default();
        }
        Known {
            fingerprint,
            version,
        }
    }

    fn update_sketches(
        &mut self,
        added: &[HashedRow],
        removed: &[HashedRow],
    ) -> Result<(), Trouble> {
        if added.is_empty() && removed.is_empty() {
            return Ok(());
        }
        if let Some(Resketch { sketch, below }) = &mut self.resketch {
            let passed =
                |rows: &[HashedRow]| rows.partition_point(|row| u64::from(row.hash.0) < *below);
            sketch.apply(&added[..passed(added)], &removed[..passed(removed)])?;
        }
        Ok(self
            .sketch
            .as_mut()
            .map_or(Ok(()), |sketch| sketch.apply(added, removed))?)
    }
}

fn stored_keys<'b>(space: Space, batch: &[Touched<'_>], bytes: &'b mut Vec<u8>) -> Vec<&'b [u8]> {
    bytes.clear();
    let push = |touched: &Touched<'_>| {
        let start = bytes.len();
        space.push_key(bytes, touched.hash, touched.key);
        start..bytes.len()
    };
    let spans: Vec<_> = batch.iter().map(push).collect();
    spans.into_iter().map(|span| &bytes[span]).collect()
}
