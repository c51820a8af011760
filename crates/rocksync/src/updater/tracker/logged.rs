//! The WAL as a source of keys: for writes that bypassed the hook, or that a crash took from the queue.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::Tracker;
use crate::error::Trouble;
use crate::report::Cause;
use crate::rocks::batch::{self, Effect, Records};
use crate::rocks::database::{Database, Snapshot};
use crate::rocks::files::{Change, Logs};
use crate::rocks::options::Order;
use crate::source::Stretch;
use crate::updater::shared::Cut;
use crate::updater::state::{Pending, Stamping, Touch};

/// How far before a sequence number its batch may start.
const BATCH_REACH: u64 = 100_000;

impl Tracker {
    pub(super) fn logs(&self, database: &dyn Database) -> Logs {
        let mut logs = database.logs();
        // Earlier sessions' logs were proven for the state's opening, and for no later read.
        let sessions = &self.keeper.kept_sessions;
        let believed = if self.keeper.at.is_some() {
            1
        } else {
            usize::MAX
        };
        (self.shared.kept_logs).add_to(&mut logs, &sessions[..believed.min(sessions.len())]);
        logs
    }

    /// Folds in the WAL up to `cut`, and says whether it held every write.
    pub(super) fn fold_logged(&mut self, cut: &Cut) -> Result<bool, Trouble> {
        let (snapshot, cursor) = (&cut.snapshot, self.keeper.checkpoint.position.cursor);
        let last = snapshot.rows().sequence();
        let after = self.log_resumes_after.unwrap_or(cursor).min(cursor);
        if last < cursor || (after < last && after < self.stale_until) {
            return Ok(false);
        }
        // First, so that the rows which it stamps are no longer found changed for an unknown reason.
        self.keeper.replay_journal(cut)?;

        let stamping = Stamping::unknown(self.shared.hook.clock.tick());
        let logs = self.logs(snapshot.database());
        let trusted = match self.was_replayed(after, cursor, snapshot) {
            true => cursor,
            false => after,
        };
        let mut straddling = None;
        let is_whole = Stretch {
            after,
            first: after + 1,
            last,
        }
        .read(&logs, |start, end, records| {
            // With pipelined writes a snapshot can fall inside a logged batch, which is then read again.
            straddling = (end > last).then(|| start - 1);
            let mut records = Records::new(if end > trusted { records } else { &[] });
            for record in &mut records {
                let Ok(record) = record else { return Ok(false) };
                match record.effect {
                    _ if !self.keeper.takes_writes(record.family)? => {}
                    Effect::WideColumns => {
                        self.keeper.rebuild(record.family, Cause::WIDE_COLUMNS)?
                    }
                    Effect::DeleteUntil(_) if self.is_one_row(record) => {
                        self.keeper
                            .touch(record.family, record.key, Touch::unread(stamping, true));
                    }
                    // A secondary has moved on, and cannot say what the range held.
                    Effect::DeleteUntil(_) if !self.shared.attachment.source.keeps_cuts() => {
                        self.keeper.rebuild(record.family, Cause::RANGE)?;
                    }
                    Effect::DeleteUntil(until) => {
                        // If the ledger has had it already, only the rows that have come back are in doubt.
                        let before = match end > cursor {
                            true => self.keeper.last_snapshot(),
                            false => Some(Arc::clone(snapshot)),
                        };
                        self.keeper
                            .touch_range(before, record, until, stamping, snapshot)?
                    }
                    // The WAL's values are not used: a TTL database logs them with a suffix that reads do not show.
                    _ => {
                        self.keeper
                            .touch(record.family, record.key, Touch::unread(stamping, true))
                    }
                }
                self.keeper.commit_if_full(snapshot)?;
            }
            Ok(!records.two_phase)
        })?;
        if is_whole {
            self.log_resumes_after = straddling;
            self.reach(snapshot);
        } else {
            self.keeper.pending = Pending::default();
        }
        Ok(is_whole)
    }

    /// Whether the database is known to have the writes in this stretch, which the ledger holds.
    /// Our link to an earlier session's log does not show that RocksDB still had that log as it reopened.
    fn was_replayed(&self, after: u64, last: u64, snapshot: &Snapshot) -> bool {
        if self.keeper.at.is_some() {
            return true;
        }
        let logs = snapshot.database().logs();
        let first = after + 1;
        Stretch { after, first, last }.is_in(&logs)
    }

    fn is_one_row(&self, range: batch::Record<'_>) -> bool {
        let family = self.keeper.families.get(&range.family);
        range.is_range_of_one()
            && family.is_some_and(|family| family.traits.order == Order::Bytewise)
    }

    /// Notes whether the live logs have a gap. A flush can merge such a write into a later one, or
    /// cancel it, so its table need not show that it reached back so far.
    pub(super) fn look_for_unlogged_writes(&mut self, snapshot: &Snapshot) {
        let manifest = &self.tail.manifest;
        let logs = self.logs(snapshot.database());
        let allows_two_phase = self
            .shared
            .attachment
            .site()
            .options
            .database
            .is_on("allow_2pc");
        let logged = logs.start_from(manifest.oldest_live_log(allows_two_phase));
        let first = (manifest.last_sequence + 1).min(logged.unwrap_or(u64::MAX));
        let stretch = Stretch {
            after: first.saturating_sub(1),
            first,
            last: snapshot.rows().sequence(),
        };
        self.unlogged = match stretch.is_in(&logs) {
            true => BTreeMap::new(),
            false => (manifest.families.keys())
                .map(|id| (*id, logs.newest()))
                .collect(),
        };
    }

    /// A secondary sees a write made without the WAL only once it is flushed, perhaps long after its
    /// sequence number has passed. So a flush that reaches back past the checked part of the WAL
    /// needs the check to reach back too, or else a rescan.
    pub(super) fn check_flushes_were_logged(&mut self, snapshot: &Snapshot) -> Result<(), Trouble> {
        for change in self.tail.changes.clone() {
            if let Change::Listed { family, .. } = change
                && self.unlogged.contains_key(&family)
            {
                self.shared.report.note_log_gap();
                self.keeper.rebuild(family, Cause::UNLOGGED_FLUSH)?;
            } else if let (Change::Listed { family, oldest }, Some(checked)) =
                (change, self.logged_after)
                && oldest <= checked
            {
                let stretch = Stretch {
                    after: oldest.saturating_sub(BATCH_REACH),
                    first: oldest,
                    last: checked,
                };
                if stretch.after >= self.stale_until
                    && stretch.is_in(&self.logs(snapshot.database()))
                {
                    self.logged_after = Some(oldest.saturating_sub(1));
                } else {
                    self.shared.report.note_log_gap();
                    self.keeper.rebuild(family, Cause::UNLOGGED_FLUSH)?;
                }
            }
        }
        let families = &self.tail.manifest.families;
        (self.unlogged)
            .retain(|id, log| families.get(id).is_some_and(|own| own.log_number <= *log));
        Ok(())
    }
}
