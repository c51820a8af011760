//! After table files have come or gone, a family with split keys reads only their key ranges.
//!
//! The keys that a range held before, and those that it holds now, are checked against the ledger.
//! Its partitions are then summed from the rows, and if the family's digest still holds, the ledger
//! has no other row there. If it does not, the whole family is read after all.

use std::collections::VecDeque;
use std::ops::ControlFlow::{Break, Continue};
use std::sync::Arc;

use super::families::Families;
use super::slice::ROW_OVERHEAD;
use super::{Coverage, Family, Keeper, Stamping, Touch};
use crate::error::Trouble;
use crate::ledger::{Checkpoint, FamilyRecord, Pass};
use crate::partitions::Summing;
use crate::report::Cause;
use crate::rocks::database::Snapshot;
use crate::rocks::files::KeySpan;
use crate::view::HandChange;

/// Each can hold a snapshot, so past this many the whole family is read instead.
const MOST_SPANS: usize = 1024;

/// It is not stored, so after a restart the whole family is read.
#[derive(Default)]
pub(crate) struct RangeRescan {
    /// Why the family is not ready until this is done. With none, its rows have most likely not changed.
    pub(super) cause: Option<Cause>,
    /// Each with the state from which its keys are listed, or `None` to read the present rows.
    unread: VecDeque<(KeySpan, Option<Arc<Snapshot>>)>,
    unproven: Vec<KeySpan>,
}

impl RangeRescan {
    /// Makes `record` say what a restart must do, which knows no ranges.
    pub(super) fn widen(&self, record: &mut FamilyRecord) {
        match self.cause {
            Some(cause) => record.pass = Some(Pass::rebuild(cause, true)),
            None => record.note_drift(),
        }
    }
}

impl Family {
    /// Whether its ledger is right but for the ranges that it is told of.
    pub(crate) fn can_rescan_ranges(&self) -> bool {
        self.coverage == Coverage::Covered
            && self.ordered_split_keys().is_some()
            && self.sketch.is_some()
            && !self.urgent
            && (self.record.pass.as_ref()).is_none_or(|pass| pass.rebuild.is_none())
            && (self.rescan.as_ref()).is_none_or(|rescan| rescan.unproven.len() < MOST_SPANS)
    }

    /// Checks, while the family stays ready, that no row in `span` has changed. Says whether it can.
    /// A scrub is gentler, so that is left to check most of a family.
    pub(crate) fn check_range(&mut self, span: KeySpan) -> bool {
        let partitions = self.splits.keys.spanned(&span.start, Some(&span.end));
        let rows = (self.partitions.as_ref()).map_or(0, |sums| sums.rows_in(partitions));
        let can = self.can_rescan_ranges() && rows <= self.rows() / 2;
        if can {
            self.rescan.get_or_insert_default().unproven.push(span);
        }
        can
    }

    /// Whether its partitions have work to do now. Files that are being changed by hand may not show in reads yet.
    pub(crate) fn has_partition_work(&self) -> bool {
        match self.rescan {
            Some(_) => self.hand_changes.is_empty(),
            None => self.is_summing_partitions(),
        }
    }
}

impl Families {
    /// Has the whole family read, in place of its ranges.
    pub(super) fn widen_rescan(
        &mut self,
        checkpoint: &mut Checkpoint,
        id: u32,
    ) -> Result<(), Trouble> {
        match self.get_mut(&id).and_then(|family| family.rescan.take()) {
            Some(RangeRescan {
                cause: Some(cause), ..
            }) => return self.rebuild(checkpoint, id, cause),
            Some(_) => self.note_removal(id),
            None => {}
        }
        Ok(())
    }

    /// Has the family scrubbed, since table files of its have gone.
    pub(crate) fn note_removal(&mut self, id: u32) {
        if let Some(family) = self.get(&id).filter(|family| !family.record.drifted) {
            self.count_rescan(family, Cause::REMOVED);
        }
        if let Some(family) = self.get_mut(&id) {
            family.record.note_drift();
        }
    }
}

impl Keeper {
    /// Stops trusting a family's ledger until the rows in `span` have been read again, or if that
    /// cannot be done, all of them.
    pub(crate) fn rescan_range(
        &mut self,
        id: u32,
        span: Option<KeySpan>,
        cause: Cause,
    ) -> Result<(), Trouble> {
        let last = self
            .last_snapshot()
            .filter(|_| self.shared.way.is_embedded());
        let family = (self.families.get_mut(&id)).filter(|family| family.can_rescan_ranges());
        let (Some(family), Some(span), Some(last)) = (family, span, last) else {
            return self.rebuild(id, cause);
        };
        tracing::info!(
            family = family.record.name,
            "reading a range again because {}",
            cause.text
        );
        let before = match cause {
            Cause::BY_HAND => family.hand_changes.values().next().cloned().unwrap_or(last),
            _ => last,
        };
        family.followed_since = self.shared.hook.next_cut();
        let rescan = family.rescan.get_or_insert_default();
        rescan.cause = Some(cause);
        rescan
            .unread
            .extend([(span.clone(), Some(before)), (span.clone(), None)]);
        rescan.unproven.push(span);
        Ok(())
    }

    /// Before a family's files are changed by hand, holds on to them: removing a file ignores snapshots.
    pub(crate) fn begin_hand_change(&mut self, change: HandChange) {
        if let (Some(last), Some(family)) =
            (self.last_snapshot(), self.families.get_mut(&change.family))
            && family.can_rescan_ranges()
        {
            let before = last.loosened(&[&family.reference]).unwrap_or(last);
            family.hand_changes.insert(change.number, before);
        }
    }

    /// Says whether the family has taken in the MANIFEST's edits range by range since the change began.
    pub(crate) fn end_hand_change(&mut self, change: HandChange) -> bool {
        (self.families.get_mut(&change.family))
            .is_some_and(|family| family.hand_changes.remove(&change.number).is_some())
    }

    /// Has these families read whole where they would read ranges, which lets go of their snapshots.
    pub(crate) fn release_ranges(
        &mut self,
        is_chosen: impl Fn(&Family) -> bool,
    ) -> Result<(), Trouble> {
        let chosen = self.families.values().filter(|family| is_chosen(family));
        for id in Vec::from_iter(chosen.map(|family| family.reference.id)) {
            self.families.widen_rescan(&mut self.checkpoint, id)?;
            (self.families.get_mut(&id).into_iter()).for_each(Family::drop_rescan);
        }
        Ok(())
    }

    /// Does about `budget` bytes more of a family's rescan of ranges, or of its summing of
    /// partitions. Gives how many it read.
    pub(crate) fn run_partitions_slice(&mut self, id: u32, budget: u64) -> Result<u64, Trouble> {
        // Pending writes go first, so that the rows and the ledger are at one cut.
        self.commit()?;
        let Some(family) = (self.families.get_mut(&id)).filter(|own| own.has_partition_work())
        else {
            return Ok(0);
        };
        if let (Some(rescan), Some(sums)) = (&mut family.rescan, &mut family.partitions) {
            if let Some((span, listing)) = rescan.unread.pop_front() {
                let bytes = self.touch_span(id, span, listing, budget)?;
                return self.commit().map(|_| bytes);
            }
            if !rescan.unproven.is_empty() && !matches!(sums.summing, Some(Summing::Ledger(_))) {
                let keys = &family.splits.keys;
                let spanned = |span: KeySpan| keys.spanned(&span.start, Some(&span.end));
                sums.sum_again(
                    rescan.unproven.drain(..).flat_map(spanned),
                    Summing::Rows(Vec::new()),
                );
            }
        }
        let bytes = self.sum_partitions(id, budget)?;
        if let Some(family) =
            (self.families.get_mut(&id)).filter(|own| !own.is_summing_partitions())
        {
            family.rescan.take_if(|rescan| rescan.unproven.is_empty());
        }
        self.commit().map(|_| bytes)
    }

    /// Touches the first keys of `span`, and leaves the rest for the next slice.
    fn touch_span(
        &mut self,
        id: u32,
        span: KeySpan,
        listing: Option<Arc<Snapshot>>,
        budget: u64,
    ) -> Result<u64, Trouble> {
        let (Some(at), Some(family)) = (&self.at, self.families.get_mut(&id)) else {
            return Ok(0);
        };
        let unread = Touch::unread(Stamping::unknown(self.shared.hook.clock.tick()), false);
        let mut rows = 0;
        let mut bytes = 0;
        let mut next = None;
        let mut visit = |key: &[u8], value: Option<&[u8]>| {
            if key >= &span.end[..] {
                return Break(());
            }
            if bytes >= budget.max(1) || self.pending.is_heavy() {
                next = Some(key.to_vec());
                return Break(());
            }
            rows += 1;
            bytes += ROW_OVERHEAD + (key.len() + value.map_or(0, <[u8]>::len)) as u64;
            let touch = match value {
                Some(_) => unread.seen(&family.config, &self.hasher, key, value),
                None => unread,
            };
            self.pending.touch(&self.hasher, family, key, touch);
            Continue(())
        };
        let own = &family.reference;
        let present = at.snapshot.rows();
        let read = match &listing {
            Some(before) => {
                (before.rows()).keys(own, &span.start, &span.end, &mut |key| visit(key, None))
            }
            // Under an older RocksDB, only a scan from the start looks for wide columns.
            None => (present.scan(own, None, &mut |_, _| Break(()))).and_then(|()| {
                present.scan(own, Some(&span.start), &mut |key, value| {
                    visit(key, Some(value))
                })
            }),
        };
        self.shared.report.count_upkeep_scan(rows);
        if let (Some(start), Some(rescan)) = (next, &mut family.rescan) {
            rescan
                .unread
                .push_front((KeySpan { start, ..span }, listing));
        }
        // The whole scan meets the damage again, and reports it.
        if read.is_err() {
            self.pending = Default::default();
            self.families.widen_rescan(&mut self.checkpoint, id)?;
        }
        Ok(bytes)
    }
}
