//! The WAL and the stamp journal as sources of keys: for writes that passed the hook, or that a crash took from the queue.

use std::sync::Arc;

use super::family::{Coverage, Family};
use super::keeper::Keeper;
use super::pending::{Pending, Touch};
use super::stamping::Stamping;
use crate::batch::{self, Effect, Records};
use crate::database::{Database, Snapshot};
use crate::error::Trouble;
use crate::hook::explains;
use crate::shared::{Cut, Mode};

/// A stretch of the WAL, as the sequence numbers that it must hold without a gap.
pub(super) struct Stretch {
    /// Where reading starts. Up to `first`, a gap does not matter.
    pub(super) after: u64,
    pub(super) first: u64,
    pub(super) last: u64,
}

impl Stretch {
    /// Shows `visit` the sequence numbers and records of each batch, for as long as it says to go on.
    /// Says whether the whole stretch was there.
    pub(super) fn read(
        &self,
        database: &dyn Database,
        mut visit: impl FnMut(u64, u64, &[u8]) -> Result<bool, Trouble>,
    ) -> Result<bool, Trouble> {
        let mut next = self.after + 1;
        // An iterator ends when the log is rotated, and its errors look like the end too.
        while next <= self.last {
            let resumed_at = next;
            for (start, batch) in database
                .log_after(next - 1)
                .into_iter()
                .flatten()
                .map_while(Result::ok)
            {
                let (count, records) = batch::split(batch.data());
                if start < next || start > next.max(self.first) {
                    return Ok(false);
                }
                next = start + u64::from(count);
                if !visit(start, next - 1, records)? {
                    return Ok(false);
                }
                if next > self.last {
                    break;
                }
            }
            if next == resumed_at {
                return Ok(false);
            }
        }
        Ok(true)
    }
}

impl Keeper {
    /// Folds in the WAL up to `cut`, and says whether it held every write.
    pub(super) fn fold_logged(&mut self, cut: &Cut) -> Result<bool, Trouble> {
        let (snapshot, cursor) = (&cut.snapshot, self.checkpoint.position.cursor);
        let last = snapshot.rows().sequence();
        let after = self
            .following
            .log_resumes_after
            .unwrap_or(cursor)
            .min(cursor);
        if last < cursor || (after < last && after < self.following.stale_until) {
            return Ok(false);
        }
        // First, so that the rows which it stamps are no longer found changed for an unknown reason.
        self.replay_journal(cut)?;

        let stamping = Stamping::unknown(self.shared.clock.tick());
        let mut straddling = None;
        let is_whole = Stretch {
            after,
            first: after + 1,
            last,
        }
        .read(snapshot.database(), |start, end, records| {
            // With pipelined writes a snapshot can fall inside a logged batch, which is then read again.
            straddling = (end > last).then(|| start - 1);
            let mut records = Records::new(if end > cursor { records } else { &[] });
            for record in &mut records {
                let Ok(record) = record else { return Ok(false) };
                match record.effect {
                    _ if !self.takes_writes(record.family)? => {}
                    // A secondary has moved on, and cannot say what the range held.
                    Effect::DeleteUntil(_) if matches!(self.shared.mode, Mode::Secondary(_)) => {
                        self.rebuild(record.family, "a range was deleted")?;
                    }
                    Effect::DeleteUntil(until) => {
                        self.touch_range(record, until, stamping, snapshot)?
                    }
                    // The WAL's values are not used: a TTL database logs them with a suffix that reads do not show.
                    _ => self.touch(record.family, record.key, Touch::unread(stamping, true)),
                }
                self.commit_if_full(snapshot)?;
            }
            Ok(!records.two_phase)
        })?;
        if is_whole {
            self.following.log_resumes_after = straddling;
            self.reach(snapshot);
        } else {
            self.pending = Pending::default();
        }
        Ok(is_whole)
    }

    /// Gives each journalled write's stamp to its row, where the row is as that write left it.
    pub(super) fn replay_journal(&mut self, cut: &Cut) -> Result<(), Trouble> {
        if !self.keeps_stamps() {
            return Ok(());
        }
        let (shared, snapshot) = (Arc::clone(&self.shared), &cut.snapshot);
        let now = shared.clock.tick();
        shared.journal.replay(cut.journal_end, |origin, record| {
            let is_stamped = self
                .families
                .get(&record.family)
                .is_some_and(|family| family.record.stamped);
            if !is_stamped || !self.takes_writes(record.family)? {
                return Ok(());
            }
            let stamping = match record.effect {
                Effect::DeleteUntil(_) => return Ok(()),
                // Nothing shows that a merge was applied, except that its row has changed.
                Effect::Opaque => Stamping::IfChanged(origin.version),
                _ => Stamping::of(Some(origin), now),
            };
            self.touch_if_explained(record, stamping, snapshot)?;
            self.commit_if_full(snapshot)
        })?;
        if self.pending.len > 0 {
            self.commit_at(snapshot)?;
        }
        Ok(())
    }

    fn touch_if_explained(
        &mut self,
        record: batch::Record<'_>,
        stamping: Stamping,
        snapshot: &Snapshot,
    ) -> Result<(), Trouble> {
        let Some(family) = self.families.get(&record.family) else {
            return Ok(());
        };
        snapshot
            .rows()
            .read(&family.reference, &[record.key], &mut |_, value| {
                if explains(record.effect, value) {
                    let touch = Touch::unread(stamping, false).seen(
                        &family.config,
                        &self.hasher,
                        record.key,
                        value,
                    );
                    self.pending.touch(&self.hasher, family, record.key, touch);
                }
            })
    }

    /// Removes the journal's files below `end`, unless they may hold stamps that only a family's own service can place.
    pub(super) fn retire_journal(&mut self, end: u64) {
        let is_foreign =
            |family: &Family| family.coverage == Coverage::Foreign && family.record.stamped;
        if std::mem::replace(&mut self.journal_start, end) != end
            && !self.families.values().any(is_foreign)
        {
            self.shared.journal.retire(end);
        }
    }
}
