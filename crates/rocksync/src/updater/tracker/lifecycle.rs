//! Opening the state, which is not trusted until it is proven, and sealing it for the next run.

use std::sync::Arc;

use super::Tracker;
use crate::error::Trouble;
use crate::history::{self, Evidence, Verdict};
use crate::report::Cause;
use crate::rocks::database::{Flush, Snapshot};
use crate::rocks::files::{Logs, Manifest, OptionsFile, Seal, Sessions};
use crate::rocks::options::Way;
use crate::source::Stretch;
use crate::updater::shared::Shared;
use crate::updater::state::Keeper;

/// What holds the database's rows once it has closed.
#[derive(Clone, Copy)]
pub(crate) enum Kept {
    InTables,
    /// Its background work had been cancelled, so it could not be flushed.
    InTablesAndLogs,
}

impl Tracker {
    /// Opens the state and catches up. `damage` says why the last state was thrown away, if it was.
    pub(crate) fn open(
        shared: &Arc<Shared>,
        damage: Option<&str>,
        was_replaced: bool,
    ) -> Result<Self, Trouble> {
        let site = shared.attachment.site();
        let keeper = Keeper::open(shared, damage)?;
        let is_new = keeper.stored_checkpoint.commits == 0;
        let mut own = Self::new(keeper)?;
        own.keeper.note_unreadable()?;

        let (segment, cut) = loop {
            match shared.hook.queue.pop() {
                Some(sealed) => break sealed,
                None => own.take_cut()?,
            }
        };
        let sessions = site.info_log.sessions();
        own.keeper.kept_sessions = shared.kept_logs.chain(&sessions);
        let verdict = match damage {
            Some(_) => Verdict::Unproven(Cause::STATE_DAMAGED),
            None if is_new => Verdict::Unproven(Cause::NEW),
            None if was_replaced => Verdict::Unproven(Cause::REPLACED),
            None => own.judge(&cut.snapshot, &sessions)?,
        };
        if !matches!(verdict, Verdict::ProvenIfLoggedAfter(_)) {
            own.keeper
                .kept_sessions
                .truncate(shared.way.is_embedded().into());
        }
        shared.kept_logs.retain(&own.keeper.kept_sessions);
        let database = cut.snapshot.database();
        own.stale_until = (own.logs(database).stale_until(|| database.sequence()))
            .map_err(Trouble::of_database)?;
        // Only sealed files that nobody has open show that no compaction filter has run.
        if !(matches!(verdict, Verdict::Proven) && shared.way.works_on_demand()) {
            for family in own.keeper.families.values_mut() {
                family.record.vetted &= !family.traits.has_filter;
            }
        }
        let position = &mut own.keeper.checkpoint.position;
        position.seal = (shared.attachment.source.found()).filter(|_| shared.way == Way::Read);
        position.from_outside = shared.way == Way::Follow;
        position.changing_files = shared.is_changing_files();
        match verdict {
            Verdict::Proven => position.floor = position.cursor,
            Verdict::ProvenIfLoggedAfter(floor) => {
                own.log_resumes_after = Some(floor);
                // A new session began with all that the last one left, flushed or logged.
                if position.session != sessions.current {
                    own.floor_once_checked = position.cursor;
                }
            }
            Verdict::Unproven(cause) => {
                own.doubt = Some(cause);
                own.refresh_families(&cut.snapshot)?;
                let is_settled = shared.way.works_on_demand()
                    || (shared.way.is_embedded()
                        && own.keeper.flush_database(&cut.snapshot) == Flush::Done);
                own.keeper.checkpoint.position.floor = if is_settled {
                    cut.snapshot.rows().sequence()
                } else {
                    0
                };
            }
        }
        // A repair starts no session, so until its files are sealed, none vouches for them.
        let is_repaired = shared.way == Way::Repair;
        own.keeper.checkpoint.position.session = sessions.current.filter(|_| !is_repaired);
        own.fold(segment, cut)?;
        own.keeper.commit()?;
        own.keeper.families.lost_stamps = false;
        Ok(own)
    }

    fn judge(&self, snapshot: &Snapshot, sessions: &Sessions) -> Result<Verdict, Trouble> {
        let evidence = Evidence {
            sequence: snapshot.rows().sequence(),
            database: snapshot.database(),
            kept: &self.shared.kept_logs,
            sessions,
            site: &self.shared.attachment.site(),
            found_closed: self.shared.attachment.source.found(),
        };
        Manifest::open(&self.shared.attachment.path)
            .and_then(|mut manifest| {
                history::judge(&self.keeper.checkpoint.position, &mut manifest, &evidence)
            })
            .map_err(Trouble::of_database)
    }

    /// Catches up for the last time. Says where the rows will be, if the state is to be sealed once the database has closed.
    pub(crate) fn prepare_seal(&mut self) -> Result<Option<Kept>, Trouble> {
        self.keeper.note_unreadable()?;
        if matches!(self.shared.way, Way::Read | Way::Follow) {
            return Ok(None);
        }
        // Settling can add table files, which the last cut must see.
        self.shared.attachment.source.settle()?;
        self.catch_up()?;
        self.keeper.commit()?;
        if let Some(seal) = self.shared.attachment.source.settle()? {
            let position = &mut self.keeper.checkpoint.position;
            position.seal = Some(seal);
            position.session = self.shared.attachment.site().info_log.session();
            position.floor = position.cursor;
            return self.keeper.commit().map(|_| None);
        }
        // Cancelling flushes the writes that were made without the WAL, unless it is told not to.
        let cancelling_flushes = || {
            OptionsFile::newest(&self.shared.attachment.path)
                .is_ok_and(|file| !file.database.is_on("avoid_flush_during_shutdown"))
        };
        Ok(
            match self
                .keeper
                .at
                .as_ref()
                .map(|at| self.keeper.flush_database(&at.snapshot))
            {
                Some(Flush::Done) => Some(Kept::InTables),
                Some(Flush::Cancelled) if cancelling_flushes() => Some(Kept::InTablesAndLogs),
                _ => None,
            },
        )
    }

    /// Records the files, once the database has closed and no compaction can change them.
    pub(crate) fn seal(mut self, kept: Kept) -> Result<(), Trouble> {
        let cursor = self.keeper.checkpoint.position.cursor;
        self.tail.poll()?;
        self.absorb_changes(cursor, None)?;
        let manifest = &self.tail.manifest;
        let wal = &self.shared.attachment.site().wal;
        let unflushed = Stretch {
            after: 0,
            first: manifest.last_sequence + 1,
            last: cursor,
        };
        let seal = match kept {
            Kept::InTables => Seal {
                tables: manifest.tables,
                logs: None,
            },
            _ if unflushed.first > cursor || unflushed.is_in(&Logs::of(wal)) => {
                Seal::of_closed(manifest, wal).map_err(Trouble::of_database)?
            }
            _ => {
                return Err(Trouble::Passing(
                    "the WAL lacks some of the last writes".into(),
                ));
            }
        };
        self.keeper.checkpoint.position.seal = Some(seal);
        self.keeper.checkpoint.position.floor = cursor;
        self.keeper.commit()?;
        self.shared.kept_logs.retain(&[]);
        Ok(())
    }
}
