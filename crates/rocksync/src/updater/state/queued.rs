//! The hook's queue as a source of keys. It holds the values too, so few rows are read back.

use std::collections::BTreeSet;
use std::ops::ControlFlow::{Break, Continue};
use std::sync::Arc;

use rocksync_protocol::Stamp;

use super::Keeper;
use super::family::Coverage;
use super::stamping::Stamping;
use super::touch::Touch;
use crate::error::Trouble;
use crate::hook::queued_writes;
use crate::report::Cause;
use crate::rocks::batch::{Effect, Record, Records};
use crate::rocks::database::Snapshot;

/// A deleted range of up to this many rows never costs a rebuild.
const MIN_RANGE_ALLOWANCE: u64 = 250_000;

struct DeletedRange<'a> {
    record: Record<'a>,
    until: &'a [u8],
    stamping: Stamping,
    turn: u32,
}

impl DeletedRange<'_> {
    /// Exact for bytewise order and its reverse. Under another comparator only a stamp depends on it.
    fn holds(&self, record: Record<'_>) -> bool {
        let (from, until) = (self.record.key, self.until);
        record.family == self.record.family
            && record.key != until
            && (from.min(until)..=from.max(until)).contains(&record.key)
    }
}

impl Keeper {
    pub(crate) fn fold_queued(
        &mut self,
        frames: &[u8],
        snapshot: &Snapshot,
    ) -> Result<(), Trouble> {
        let (now, first_turn) = (self.shared.hook.clock.tick(), self.pending.turns);
        let (mut ranges, mut uncovered, mut is_readable) = (Vec::new(), BTreeSet::new(), true);
        let mut with_columns = BTreeSet::new();
        // Nothing is committed in this loop, since a race can be told only while both writes are pending.
        for (turn, write) in (0..).zip(queued_writes(frames)) {
            let mut touch = Touch::unread(
                Stamping::of(write.origin, now),
                write.origin.is_none_or(|origin| !origin.by_repair),
            );
            touch.race =
                (write.began_at).map(|began_at| (first_turn + turn, first_turn + began_at));
            self.pending.turns += 1;
            for record in Records::new(write.records) {
                is_readable &= record.is_ok();
                let Ok(record) = record else { break };
                let Some(family) = self
                    .families
                    .get(&record.family)
                    .filter(|family| family.coverage == Coverage::Covered)
                else {
                    uncovered.insert(record.family);
                    continue;
                };
                let touch = match record.effect {
                    Effect::DeleteUntil(until) => {
                        ranges.push(DeletedRange {
                            record,
                            until,
                            stamping: touch.stamping,
                            turn,
                        });
                        continue;
                    }
                    Effect::WideColumns => {
                        with_columns.insert(record.family);
                        continue;
                    }
                    // A write that failed may still have been applied.
                    _ if write.origin.is_none() => touch,
                    Effect::Put(value) => {
                        touch.seen(&family.config, &self.hasher, record.key, Some(value))
                    }
                    Effect::Delete | Effect::SingleDelete => {
                        touch.seen(&family.config, &self.hasher, record.key, None)
                    }
                    Effect::Opaque => touch,
                };
                self.pending.touch(&self.hasher, family, record.key, touch);
                if !touch.by_writer {
                    self.pending.note_repair(record.family, record.key);
                }
            }
        }

        uncovered
            .into_iter()
            .try_for_each(|family| self.takes_writes(family).map(drop))?;
        (with_columns.into_iter())
            .try_for_each(|family| self.rebuild(family, Cause::WIDE_COLUMNS))?;
        if !is_readable {
            self.rebuild_all(Cause::UNKNOWN_RECORD)?;
        }
        for range in &ranges {
            self.touch_range(
                self.last_snapshot(),
                range.record,
                range.until,
                range.stamping,
                snapshot,
            )?;
        }
        if !ranges.is_empty() {
            self.touch_overtaken(frames, &ranges, now);
        }
        Ok(())
    }

    /// Has the rows read back whose values in hand a range delete may have overtaken.
    fn touch_overtaken(&mut self, frames: &[u8], ranges: &[DeletedRange<'_>], now: Stamp) {
        let ranged: BTreeSet<u32> = ranges.iter().map(|range| range.record.family).collect();
        for (turn, write) in (0..).zip(queued_writes(frames)) {
            let records = Records::new(write.records).flatten();
            for record in records.filter(|record| {
                ranged.contains(&record.family) && !matches!(record.effect, Effect::DeleteUntil(_))
            }) {
                // The tombstone of a row that a later range took has that range's stamp.
                let is_stamped = self
                    .families
                    .get(&record.family)
                    .is_some_and(|family| family.record.stamped);
                let mut later = ranges
                    .iter()
                    .rev()
                    .take_while(|range| is_stamped && range.turn > turn);
                let stamping = later
                    .find(|range| range.holds(record))
                    .map_or(Stamping::of(write.origin, now), |range| range.stamping);
                self.touch(record.family, record.key, Touch::unread(stamping, false));
            }
        }
    }

    /// Touches the rows that a range holds in `before`. The ledger is in hash order, and cannot list them.
    pub(crate) fn touch_range(
        &mut self,
        before: Option<Arc<Snapshot>>,
        record: Record<'_>,
        until: &[u8],
        stamping: Stamping,
        snapshot: &Snapshot,
    ) -> Result<(), Trouble> {
        let is_watched = self.has_repair_views();
        let (Some(before), Some(family)) = (before, self.families.get_mut(&record.family)) else {
            return self.rebuild(record.family, Cause::RANGE);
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
        }

        // Past an eighth of the rows, a scan of what is left is quicker. Tombstones need the keys, though,
        // and a family with split keys reads no more than the range.
        let mut allowance = if family.record.stamped || family.ordered_split_keys().is_some() {
            u64::MAX
        } else {
            MIN_RANGE_ALLOWANCE.max(family.rows() / 8)
        };
        let family = family.reference.clone();
        let mut next = Some(record.key.to_vec());
        while let Some(from) = next.take() {
            before.rows().keys(&family, &from, until, &mut |key| {
                if self.pending.is_heavy() || allowance == 0 {
                    next = Some(key.to_vec());
                    return Break(());
                }
                allowance -= 1;
                self.touch(family.id, key, Touch::unread(stamping, true));
                Continue(())
            })?;
            if allowance == 0 {
                return self.rebuild(family.id, Cause::LARGE_RANGE);
            }
            self.commit_if_full(snapshot)?;
        }
        Ok(())
    }
}
