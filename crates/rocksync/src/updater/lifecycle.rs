//! Opening the state, which is not trusted until it is proven, and sealing it for the next run.

use std::collections::BTreeMap;
use std::sync::Arc;

use rocksync_protocol::RowHasher;

use super::follow::Following;
use super::keeper::Keeper;
use super::logged::Stretch;
use super::pending::Pending;
use super::rhythm::Rhythm;
use crate::error::Trouble;
use crate::history::{self, Evidence, Verdict};
use crate::ledger::{SketchLog, Store, Stored};
use crate::rescans::Cause;
use crate::rocks::database::Snapshot;
use crate::rocks::files::{Logs, Manifest, OptionsFile, Seal, Sessions};
use crate::shared::{Mode, Shared};

/// What holds the database's rows once it has closed.
#[derive(Clone, Copy)]
pub(super) enum Kept {
    InTables,
    /// Its background work had been cancelled, so it could not be flushed.
    InTablesAndLogs,
}

impl Keeper {
    /// Opens the state and catches up. `damage` says why the last state was thrown away, if it was.
    pub(super) fn open(
        shared: &Arc<Shared>,
        damage: Option<&str>,
        was_replaced: bool,
    ) -> Result<Self, Trouble> {
        let site = shared.site();
        let options = OptionsFile::newest(&shared.path).map_err(Trouble::of_database)?;
        let store = Store::open(&shared.state_dir, &shared.config, shared.old_state())?;
        let Stored {
            checkpoint,
            families,
        } = Stored::load(&store)?;
        let is_new = checkpoint.commits == 0;
        let adopted_key = (shared.mode.adopts_settings() && !is_new).then_some(checkpoint.hash_key);
        let hash_key = shared.config.hash_key.or(adopted_key).unwrap_or_default();
        let mut keeper = Self {
            shared: Arc::clone(shared),
            store,
            stored_checkpoint: checkpoint.clone(),
            checkpoint,
            hasher: RowHasher::new(&hash_key),
            unknown_options: (options.names_unknown())
                .map(|finding| format!("{finding}; check that none of them hides or changes rows")),
            options,
            families: BTreeMap::new(),
            dropped: Vec::new(),
            following: Following::new(shared)?,
            at: None,
            pending: Pending::default(),
            rhythm: Rhythm::new(shared.config.linger),
            journal_start: 0,
            repair_views: Arc::new(()),
            repair_ranges: 0,
            damage: damage.map(str::to_owned),
            lost_stamps: is_new && (damage.is_some() || shared.hook.journal.existed),
        };
        for (id, record) in families {
            let (log, sketch) = SketchLog::load(&keeper.store, id, &shared.config.registry)?;
            keeper.restore_family(id, record, log, sketch)?;
        }
        keeper.change_hash_key(hash_key)?;
        keeper.note_unreadable()?;

        let (segment, cut) = loop {
            match shared.hook.queue.pop() {
                Some(sealed) => break sealed,
                None => keeper.take_cut()?,
            }
        };
        let sessions = site.info_log.sessions();
        keeper.following.kept_sessions = shared.kept_logs.chain(&sessions);
        let verdict = match damage {
            Some(_) => Verdict::Unproven(Cause::STATE_DAMAGED),
            None if is_new => Verdict::Unproven(Cause::NEW),
            None if was_replaced => Verdict::Unproven(Cause::REPLACED),
            None => keeper.judge(&cut.snapshot, &sessions)?,
        };
        if !matches!(verdict, Verdict::ProvenIfLoggedAfter(_)) {
            keeper
                .following
                .kept_sessions
                .truncate(shared.mode.is_embedded().into());
        }
        shared.kept_logs.retain(&keeper.following.kept_sessions);
        let database = cut.snapshot.database();
        keeper.following.stale_until = (keeper.logs(database).stale_until(|| database.sequence()))
            .map_err(Trouble::of_database)?;
        // Only sealed files that nobody has open show that no compaction filter has run.
        if !(matches!(verdict, Verdict::Proven) && shared.mode.works_on_demand()) {
            for family in keeper.families.values_mut() {
                family.record.vetted &= !family.traits.has_filter;
            }
        }
        let position = &mut keeper.checkpoint.position;
        position.seal = match &shared.mode {
            Mode::ReadOnly(closed) => Some(closed.seal()),
            _ => None,
        };
        position.from_outside = matches!(shared.mode, Mode::Secondary(_));
        position.changing_files = shared.is_changing_files();
        match verdict {
            Verdict::Proven => position.floor = position.cursor,
            Verdict::ProvenIfLoggedAfter(floor) => {
                keeper.following.log_resumes_after = Some(floor);
                // A new session began with all that the last one left, flushed or logged.
                if position.session != sessions.current {
                    keeper.following.floor_once_checked = position.cursor;
                }
            }
            Verdict::Unproven(cause) => {
                keeper.following.doubt = Some(cause);
                keeper.refresh_families(&cut.snapshot)?;
                let is_settled = shared.mode.works_on_demand()
                    || (shared.mode.is_embedded() && keeper.flush_database(&cut.snapshot).is_ok());
                keeper.checkpoint.position.floor = if is_settled {
                    cut.snapshot.rows().sequence()
                } else {
                    0
                };
            }
        }
        // A repair starts no session, so until its files are sealed, none vouches for them.
        let is_repaired = matches!(shared.mode, Mode::Writable { .. });
        keeper.checkpoint.position.session = sessions.current.filter(|_| !is_repaired);
        keeper.fold(segment, cut)?;
        keeper.commit()?;
        keeper.lost_stamps = false;
        Ok(keeper)
    }

    fn judge(&self, snapshot: &Snapshot, sessions: &Sessions) -> Result<Verdict, Trouble> {
        let found_closed = match &self.shared.mode {
            Mode::ReadOnly(closed) => Some(closed.seal()),
            Mode::Writable { found, .. } => Some(*found),
            _ => None,
        };
        let evidence = Evidence {
            sequence: snapshot.rows().sequence(),
            logs: &self.logs(snapshot.database()),
            kept: &self.shared.kept_logs,
            sessions,
            site: &self.shared.site(),
            found_closed,
        };
        Manifest::open(&self.shared.path)
            .and_then(|mut manifest| {
                history::judge(&self.checkpoint.position, &mut manifest, &evidence)
            })
            .map_err(Trouble::of_database)
    }

    /// Catches up for the last time. Says where the rows will be, if the state is to be sealed once the database has closed.
    pub(super) fn prepare_seal(&mut self) -> Result<Option<Kept>, Trouble> {
        self.note_unreadable()?;
        if matches!(self.shared.mode, Mode::ReadOnly(_) | Mode::Secondary(_)) {
            return Ok(None);
        }
        self.catch_up()?;
        self.commit()?;
        if let Mode::Writable { database, .. } = &self.shared.mode {
            let position = &mut self.checkpoint.position;
            position.seal = database
                .get()
                .map(|database| database.settle())
                .transpose()?;
            position.session = self.shared.site().info_log.session();
            position.floor = position.cursor;
            return self.commit().map(|_| None);
        }
        // Cancelling flushes the writes that were made without the WAL, unless it is told not to.
        let cancelling_flushes = || {
            OptionsFile::newest(&self.shared.path)
                .is_ok_and(|file| !file.database.is_on("avoid_flush_during_shutdown"))
        };
        Ok(
            match self.at.as_ref().map(|at| self.flush_database(&at.snapshot)) {
                Some(Ok(())) => Some(Kept::InTables),
                Some(Err(error))
                    if error.kind() == rocksdb::ErrorKind::ShutdownInProgress
                        && cancelling_flushes() =>
                {
                    Some(Kept::InTablesAndLogs)
                }
                _ => None,
            },
        )
    }

    /// Records the files, once the database has closed and no compaction can change them.
    pub(super) fn seal(mut self, kept: Kept) -> Result<(), Trouble> {
        let cursor = self.checkpoint.position.cursor;
        self.following.poll()?;
        self.absorb_changes(cursor, None)?;
        let manifest = &self.following.manifest;
        let wal = &self.shared.site().wal;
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
            _ if unflushed.first > cursor
                || unflushed.read(
                    |after, visit| Logs::of(wal).read_after(after, visit),
                    |_, _, _| Ok(true),
                )? =>
            {
                Seal::of_closed(manifest, wal).map_err(Trouble::of_database)?
            }
            _ => {
                return Err(Trouble::Passing(
                    "the WAL lacks some of the last writes".into(),
                ));
            }
        };
        self.checkpoint.position.seal = Some(seal);
        self.checkpoint.position.floor = cursor;
        self.commit()?;
        self.shared.kept_logs.retain(&[]);
        Ok(())
    }
}
