//! The WAL and the stamp journal as sources of keys: for writes that passed the hook, or that a crash took from the queue.

use std::ops::ControlFlow::{Break, Continue};
use std::sync::Arc;

use super::family::{Coverage, Family};
use super::keeper::Keeper;
use super::pending::Pending;
use super::stamping::Stamping;
use super::touch::Touch;
use crate::error::Trouble;
use crate::rescans::Cause;
use crate::rocks::batch::{self, Effect, Records};
use crate::rocks::database::{BatchVisitor, Database, Snapshot};
use crate::rocks::files::Logs;
use crate::rocks::options::Order;
use crate::shared::{Cut, Mode};
use crate::stamps::{Note, explains};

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
        read_log: impl Fn(u64, BatchVisitor<'_>),
        mut visit: impl FnMut(u64, u64, &[u8]) -> Result<bool, Trouble>,
    ) -> Result<bool, Trouble> {
        let mut next = self.after + 1;
        // An iterator ends when the log is rotated, and its errors look like the end too.
        while next <= self.last {
            let resumed_at = next;
            let mut is_whole = Ok(true);
            read_log(next - 1, &mut |batch| {
                let (count, records) = batch::split(batch);
                is_whole = match batch::start(batch) {
                    Some(start) if (next..=next.max(self.first)).contains(&start) => {
                        next = start + u64::from(count);
                        visit(start, next - 1, records)
                    }
                    _ => Ok(false),
                };
                match is_whole {
                    Ok(true) if next <= self.last => Continue(()),
                    _ => Break(()),
                }
            });
            if !is_whole? || next == resumed_at {
                return Ok(false);
            }
        }
        Ok(true)
    }
}

impl Keeper {
    pub(super) fn logs(&self, database: &dyn Database) -> Logs {
        let mut logs = database.logs();
        (self.shared.kept_logs).add_to(&mut logs, &self.following.kept_sessions);
        logs
    }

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

        let stamping = Stamping::unknown(self.shared.hook.clock.tick());
        let logs = self.logs(snapshot.database());
        let mut straddling = None;
        let is_whole = Stretch {
            after,
            first: after + 1,
            last,
        }
        .read(
            |after, visit| logs.read_after(after, visit),
            |start, end, records| {
                // With pipelined writes a snapshot can fall inside a logged batch, which is then read again.
                straddling = (end > last).then(|| start - 1);
                let mut records = Records::new(if end > cursor { records } else { &[] });
                for record in &mut records {
                    let Ok(record) = record else { return Ok(false) };
                    match record.effect {
                        _ if !self.takes_writes(record.family)? => {}
                        Effect::WideColumns => self.rebuild(record.family, Cause::WIDE_COLUMNS)?,
                        Effect::DeleteUntil(_) if self.is_one_row(record) => {
                            self.touch(record.family, record.key, Touch::unread(stamping, true));
                        }
                        // A secondary has moved on, and cannot say what the range held.
                        Effect::DeleteUntil(_)
                            if matches!(self.shared.mode, Mode::Secondary(_)) =>
                        {
                            self.rebuild(record.family, Cause::RANGE)?;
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
            },
        )?;
        if is_whole {
            self.following.log_resumes_after = straddling;
            self.reach(snapshot);
        } else {
            self.pending = Pending::default();
        }
        Ok(is_whole)
    }

    fn is_one_row(&self, range: batch::Record<'_>) -> bool {
        let family = self.families.get(&range.family);
        range.is_range_of_one()
            && family.is_some_and(|family| family.traits.order == Order::Bytewise)
    }

    /// Gives each journalled write's stamp to its row, where the row is as that write left it.
    pub(super) fn replay_journal(&mut self, cut: &Cut) -> Result<(), Trouble> {
        if !self.keeps_stamps() {
            return Ok(());
        }
        let (shared, snapshot) = (Arc::clone(&self.shared), &cut.snapshot);
        let now = shared.hook.clock.tick();
        shared.hook.journal.replay(
            cut.journal_end,
            |Note {
                 origin,
                 is_in_doubt,
             },
             record| {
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
                    _ if is_in_doubt => Stamping::IfChanged(origin.version),
                    _ => Stamping::of(Some(origin), now),
                };
                self.touch_if_explained(record, stamping, snapshot)?;
                self.commit_if_full(snapshot)
            },
        )?;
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

    /// Removes the journal's files below `end`, unless they may hold stamps that only the service can place:
    /// for a family under its own rules, or in its own state of an earlier format.
    pub(super) fn retire_journal(&mut self, end: u64) {
        let is_barred = |family: &Family| {
            family.coverage == Coverage::Barred
                && family.record.stamped
                && !self.shared.mode.is_embedded()
        };
        if std::mem::replace(&mut self.journal_start, end) != end
            && !self.families.values().any(is_barred)
            && !self.store.is_a_copy()
        {
            self.shared.hook.journal.retire(end);
        }
    }
}
