//! The hook's queue as a source of keys. It holds the values too, so few rows are read back.

use std::ops::ControlFlow::{Break, Continue};
use std::sync::Arc;

use super::follow::Room;
use super::keeper::Keeper;
use super::stamping::Stamping;
use super::touches::{Fold, Row, Touch};
use crate::batch::{Effect, Record, Records};
use crate::database::Snapshot;
use crate::error::Trouble;
use crate::hook::Segment;

impl Keeper {
    pub(super) fn fold_queued(
        &mut self,
        segment: &Segment,
        snapshot: &Snapshot,
        room: &mut Room<'_>,
    ) -> Result<(), Trouble> {
        let (mut fold, mut ranges, now) = (Fold::default(), Vec::new(), self.shared.clock.tick());
        let mut last_family = None;
        for (turn, write) in (0..).zip(&segment.writes) {
            let stamping = Stamping::of(write.note, now);
            let by_writer = write.note.is_none_or(|origin| !origin.by_repair);
            for record in Records::new(&segment.records[write.span.clone()]) {
                let Ok(record) = record else {
                    self.rebuild_all("a write held a record of an unknown kind")?;
                    last_family = None;
                    break;
                };
                let is_taken = match last_family {
                    Some((family, is_taken)) if family == record.family => is_taken,
                    _ => {
                        last_family
                            .insert((record.family, self.takes_writes(record.family)?))
                            .1
                    }
                };
                let row = match record.effect {
                    _ if !is_taken => continue,
                    Effect::DeleteUntil(until) => {
                        ranges.push((record, until, stamping));
                        continue;
                    }
                    // A write that failed may still have been applied.
                    _ if write.note.is_none() => Row::Unread,
                    Effect::Put(value) => Row::Written(value),
                    Effect::Delete => Row::Absent,
                    Effect::Opaque => Row::Unread,
                };
                let touch = Touch {
                    row,
                    stamping,
                    by_writer,
                    turn: (turn, write.entered_before_leaving),
                };
                fold.touch(&self.hasher, record.family, record.key, touch);
            }
        }

        let mut deleted = Fold::default();
        for (record, until, stamping) in ranges {
            fold.families.entry(record.family).or_default().read_all = true;
            self.touch_range(&mut deleted, record, until, stamping, snapshot)?;
        }
        if deleted.len > 0 {
            self.settle(deleted, snapshot, &mut |_| {})?;
        }
        // A rebuild that began on the way has a new ledger, which these keys are about to enter.
        fold.families
            .keys()
            .try_for_each(|&family| self.takes_writes(family).map(drop))?;

        self.reach(snapshot);
        let cost_of_a_touch = segment.cost / fold.len.max(1);
        self.settle(fold, snapshot, &mut |done| {
            room.release(done * cost_of_a_touch)
        })
        .map(drop)
    }

    /// Touches the rows that a range held at the last cut. The ledger is in hash order, and cannot list them.
    pub(super) fn touch_range(
        &mut self,
        fold: &mut Fold<'_>,
        record: Record<'_>,
        until: &[u8],
        stamping: Stamping,
        snapshot: &Snapshot,
    ) -> Result<(), Trouble> {
        let is_watched = self.has_repair_views();
        let (Some(at), Some(family)) = (&self.at, self.families.get_mut(&record.family)) else {
            return self.rebuild(
                record.family,
                "a range was deleted just before the program stopped",
            );
        };
        if is_watched {
            let (low, high) = (record.key.min(until), record.key.max(until));
            let span = family
                .deleted_span
                .get_or_insert_with(|| (low.to_vec(), high.to_vec(), 0));
            *span = (
                low.min(&span.0).to_vec(),
                high.max(&span.1).to_vec(),
                snapshot.rows().sequence(),
            );
            self.remembers = true;
        }

        let (before, family) = (Arc::clone(&at.snapshot), family.reference.clone());
        let mut next = Some(record.key.to_vec());
        while let Some(from) = next.take() {
            before
                .rows()
                .scan(&family, Some(&from), Some(until), &mut |key, _| {
                    if fold.is_full() {
                        next = Some(key.to_vec());
                        return Break(());
                    }
                    fold.touch(&self.hasher, family.id, key, Touch::unread(stamping, true));
                    Continue(())
                })?;
            self.settle_if_full(fold, snapshot)?;
        }
        Ok(())
    }

    /// Commits a fold that has grown large, with the cursor where it was.
    pub(super) fn settle_if_full(
        &mut self,
        fold: &mut Fold<'_>,
        snapshot: &Snapshot,
    ) -> Result<(), Trouble> {
        if fold.is_full() {
            self.settle(std::mem::take(fold), snapshot, &mut |_| {})?;
        }
        Ok(())
    }
}
