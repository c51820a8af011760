//! Opening the state, which is not trusted until it is proven, and sealing it for the next run.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Instant;

use rocksync_protocol::RowHasher;

use super::follow::Following;
use super::keeper::Keeper;
use super::pending::Pending;
use crate::error::Trouble;
use crate::files::{Manifest, Sessions};
use crate::history::{self, Evidence, Seal, Verdict};
use crate::shared::{Mode, Shared};
use crate::state::{Ledger, SketchLog, Stored};

impl Keeper {
    /// Opens the state and catches up. `damage` says why the last state was thrown away, if it was.
    pub(super) fn open(shared: &Arc<Shared>, damage: Option<&str>) -> Result<Self, Trouble> {
        let ledger = Arc::new(Ledger::open(&shared.state_dir, &shared.config)?);
        let Stored {
            checkpoint,
            families,
        } = Stored::load(&ledger.latest())?;
        let is_new = checkpoint.commits == 0;
        let adopted_key = (shared.mode.adopts_settings() && !is_new).then_some(checkpoint.hash_key);
        let hash_key = shared.config.hash_key.or(adopted_key).unwrap_or_default();
        let mut keeper = Self {
            shared: Arc::clone(shared),
            ledger: Arc::clone(&ledger),
            stored_checkpoint: checkpoint.clone(),
            checkpoint,
            hasher: RowHasher::new(&hash_key),
            families: BTreeMap::new(),
            dropped: Vec::new(),
            following: Following::new(shared)?,
            at: None,
            pending: Pending::default(),
            committed_at: Instant::now(),
            journal_start: 0,
            repair_views: Arc::new(()),
            remembers: true,
            damage: damage.map(str::to_owned),
            lost_stamps: is_new && (damage.is_some() || shared.journal.existed),
        };
        for (id, record) in families {
            let (log, sketch) = SketchLog::load(&ledger.latest(), id, &shared.config.registry)?;
            keeper.restore_family(id, record, log, sketch)?;
        }
        keeper.change_hash_key(hash_key)?;
        keeper.forget_recent()?;

        let (segment, cut) = loop {
            match shared.queue.pop() {
                Some(sealed) => break sealed,
                None => keeper.take_cut()?,
            }
        };
        keeper.following.stale_until = shared
            .wal
            .stale_until(|| cut.snapshot.database().sequence())
            .map_err(Trouble::of_database)?;
        let sessions = Sessions::read(&shared.path);
        let verdict = match is_new {
            true => Verdict::Unproven("it is new to rocksync"),
            false => keeper.judge(cut.snapshot.rows().sequence(), &sessions)?,
        };
        let position = &mut keeper.checkpoint.position;
        position.seal = if let Mode::ReadOnly { found, .. } = shared.mode {
            Some(found)
        } else {
            None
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
            Verdict::Unproven(reason) => {
                keeper.following.doubt = Some(damage.unwrap_or(reason).to_owned());
                keeper.refresh_families(&cut.snapshot)?;
                let is_settled = shared.mode.works_on_demand()
                    || (shared.mode.is_embedded() && keeper.flush_database(&cut.snapshot));
                keeper.checkpoint.position.floor = if is_settled {
                    cut.snapshot.rows().sequence()
                } else {
                    0
                };
            }
        }
        keeper.checkpoint.position.session = sessions.current;
        keeper.fold(segment, cut)?;
        keeper.commit()?;
        keeper.lost_stamps = false;
        Ok(keeper)
    }

    fn judge(&self, sequence: u64, sessions: &Sessions) -> Result<Verdict, Trouble> {
        let found_closed = match self.shared.mode {
            Mode::ReadOnly { found, .. } | Mode::Writable { found, .. } => Some(found),
            _ => None,
        };
        let evidence = Evidence {
            sequence,
            sessions,
            wal: &self.shared.wal,
            found_closed,
        };
        Manifest::open(&self.shared.path)
            .and_then(|mut manifest| {
                history::judge(&self.checkpoint.position, &mut manifest, &evidence)
            })
            .map_err(Trouble::of_database)
    }

    /// Catches up for the last time, and says whether the table files now hold all that the ledger does.
    pub(super) fn prepare_seal(&mut self) -> Result<bool, Trouble> {
        if matches!(self.shared.mode, Mode::ReadOnly { .. } | Mode::Secondary(_)) {
            return Ok(false);
        }
        self.catch_up()?;
        self.commit()?;
        Ok(self
            .at
            .as_ref()
            .is_some_and(|at| self.flush_database(&at.snapshot)))
    }

    /// Records the table files, once the database has closed and no compaction can change them.
    pub(super) fn seal(mut self) -> Result<(), Trouble> {
        self.following.poll()?;
        self.absorb_changes(self.checkpoint.position.cursor)?;
        let position = &mut self.checkpoint.position;
        position.seal = Some(Seal {
            tables: self.following.manifest.tables,
            logs: None,
        });
        position.floor = position.cursor;
        self.commit().map(drop)
    }
}
