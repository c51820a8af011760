//! The one step that keeps the state true: make the ledger agree with the database for these keys.
//!
//! Groups of keys with other hashes are independent, so several are worked out at once. Their
//! results are then taken in one after another.

use rocksync_protocol::{RowHasher, Stamp, Version};
use rocksync_sketch::{HashedRow, KeyHash};

use super::family::{Family, Resketch};
use super::pending::{Group, Touched, Touches};
use super::touch::{Row, Touch};
use crate::error::Trouble;
use crate::ledger::{Commit, Entries, Held, Known, Ledger, RunWriter, Wanted};
use crate::partitions::Placed;
use crate::rocks::database::Reader;
use crate::stamps::time;
use crate::system;

/// What [`Family::reconcile`] works with.
pub(crate) struct Reconciling<'a> {
    pub(crate) rows: &'a dyn Reader,
    pub(crate) hasher: &'a RowHasher,
    pub(crate) ledger: Ledger,
    pub(crate) now: Stamp,
    /// The commit's number, if writers' keys are marked with it because a repair's view is open.
    pub(crate) mark: Option<u64>,
    /// Whether the keys come from a scan, and not from writes.
    pub(crate) is_a_scan: bool,
    pub(crate) threads: usize,
}

/// What a group of keys changes.
#[derive(Default)]
struct Changes {
    entries: Entries,
    added: Vec<HashedRow>,
    removed: Vec<HashedRow>,
    /// The partitions of `added`, and of `removed`.
    added_to: Placed,
    removed_from: Placed,
    rows: u64,
    horizon: Option<u64>,
    audited: Vec<(KeyHash, u128)>,
    /// The key hashes that writers have put into a ledger that a scan is filling.
    written: Vec<KeyHash>,
}

impl Family {
    /// Makes the ledger agree with `touches`, and the sketch with the ledger. Gives how many rows changed.
    pub(crate) fn reconcile(
        &mut self,
        touches: Touches,
        with: &Reconciling<'_>,
        run: &mut RunWriter,
        commit: &mut Commit,
    ) -> Result<u64, Trouble> {
        let (mut added, mut removed) = (Vec::new(), Vec::new());
        let mut changed = 0;
        let mut groups = touches.into_groups().peekable();
        while groups.peek().is_some() {
            let wave = groups.by_ref().take(with.threads);
            for changes in system::in_parallel(wave, |group| self.work_out(group, with)) {
                let mut changes = changes?;
                run.extend(&changes.entries)?;
                changed += changes.rows;
                self.take_in(&changes)?;
                let logged = added.len() + removed.len();
                self.sketch_replaced |= !(self.sketch_log)
                    .has_room(logged + changes.added.len() + changes.removed.len());
                if !self.sketch_replaced {
                    added.append(&mut changes.added);
                    removed.append(&mut changes.removed);
                }
            }
        }
        if changed > 0 && !self.sketch_replaced && self.sketch.is_some() {
            (self.sketch_log).append(commit, self.reference.id, &added, &removed);
        }
        Ok(changed)
    }

    fn work_out(&self, group: Group, with: &Reconciling<'_>) -> Result<Changes, Trouble> {
        let mut changes = Changes::default();
        group.in_batches(|batch| {
            self.read_unread(batch, with)?;
            let mut olds = self.look_up(batch, with)?.into_iter();
            for touched in batch {
                let old = match self.may_be_held(touched.hash, with) {
                    true => olds.next().unwrap_or_default(),
                    false => Held::default(),
                };
                self.change(touched, old, with, &mut changes);
            }
            Ok(())
        })?;
        changes.added_to.sort();
        changes.removed_from.sort();
        Ok(changes)
    }

    /// The scan that fills a ledger meets each row once, so only a writer can have put its key there.
    #[inline]
    fn may_be_held(&self, hash: KeyHash, with: &Reconciling<'_>) -> bool {
        !with.is_a_scan || (self.filling.as_ref()).is_none_or(|written| written.may_hold(hash))
    }

    fn look_up(&self, batch: &[Touched<'_>], with: &Reconciling<'_>) -> Result<Vec<Held>, Trouble> {
        let wanted: Vec<_> = (batch.iter())
            .filter(|touched| self.may_be_held(touched.hash, with))
            .map(|&Touched { hash, key, .. }| Wanted { hash, key })
            .collect();
        with.ledger.find(&wanted)
    }

    fn read_unread(
        &self,
        batch: &mut [Touched<'_>],
        with: &Reconciling<'_>,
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
    fn change(&self, touched: &Touched<'_>, old: Held, with: &Reconciling<'_>, out: &mut Changes) {
        let Touched { hash, key, touch } = touched;
        let mut known = self.successor(old.known, touch, with.now);
        if self.has_expired(known, with.now) {
            out.horizon = out.horizon.max(Some(time(known.version).0));
            known = Known::default();
        }
        let written_in = match with.mark {
            Some(mark) if touch.by_writer => mark,
            Some(_) => old.written_in,
            None => 0,
        };
        if known == old.known && written_in <= old.written_in {
            return;
        }
        out.entries.push(*hash, key, &Held { known, written_in });
        if self.filling.is_some() && !with.is_a_scan {
            out.written.push(*hash);
        }
        if let Some(audit) = &self.audit
            && audit.counts(*hash, key, with.is_a_scan)
        {
            let change = audit.term(known).wrapping_sub(audit.term(old.known));
            out.audited.push((*hash, change));
        }
        if known.fingerprint != old.known.fingerprint {
            let row = |fingerprint| HashedRow {
                hash: *hash,
                fingerprint,
            };
            if let Some(partition) =
                (self.partitions.as_ref()).and_then(|sums| sums.place(*hash, key))
            {
                if known.fingerprint.is_some() {
                    out.added_to.push(partition, out.added.len());
                }
                if old.known.fingerprint.is_some() {
                    out.removed_from.push(partition, out.removed.len());
                }
            }
            out.added.extend(known.fingerprint.map(row));
            out.removed.extend(old.known.fingerprint.map(row));
            out.rows += 1;
        }
    }

    #[inline]
    fn successor(&self, old: Known, touch: &Touch, now: Stamp) -> Known {
        let fingerprint = touch.fingerprint();
        let version = match self.record.stamped {
            true => touch.stamping.version(old, fingerprint, now),
            false => Version::Unstamped,
        };
        Known {
            fingerprint,
            version,
        }
    }

    /// Whether it is a tombstone that need not be kept any longer.
    #[inline]
    pub(crate) fn has_expired(&self, known: Known, now: Stamp) -> bool {
        let grace = self.record.tombstone_grace_micros;
        known.fingerprint.is_none()
            && known.version != Version::Unstamped
            && time(known.version).0.saturating_add(grace) < now.0
    }

    fn take_in(&mut self, changes: &Changes) -> Result<(), Trouble> {
        self.record.horizon = self.record.horizon.max(changes.horizon);
        if let Some(written) = &mut self.filling {
            changes
                .written
                .iter()
                .for_each(|hash| written.insert(*hash));
        }
        if let Some(audit) = &mut self.audit {
            (changes.audited.iter()).for_each(|(hash, term)| audit.add_held(*hash, *term));
        }
        let Changes { added, removed, .. } = changes;
        if let Some(sums) = &mut self.partitions {
            sums.add(added, &changes.added_to);
            sums.remove(removed, &changes.removed_from);
        }
        if let Some(Resketch { sketch, below }) = &mut self.resketch {
            let passed =
                |rows: &[HashedRow]| rows.partition_point(|row| u64::from(row.hash.0) < *below);
            sketch.apply(&added[..passed(added)], &removed[..passed(removed)])?;
        }
        let sketch = self.sketch.as_mut();
        Ok(sketch.map_or(Ok(()), |sketch| sketch.apply(added, removed))?)
    }
}
