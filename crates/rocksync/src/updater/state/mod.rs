//! The open state, and how changes to it are committed.

mod audit;
mod families;
mod family;
mod journalled;
mod partitioning;
mod pending;
mod publish;
mod queued;
mod range_rescan;
mod rebuilding;
mod reconcile;
mod repair;
mod rhythm;
mod scrub;
mod slice;
mod stamping;
mod steering;
mod summing;
mod touch;

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Instant;

use rocksync_protocol::{RowHasher, Stamp};

use self::families::Families;
pub(crate) use self::family::{Coverage, Family};
pub(crate) use self::pending::Pending;
use self::reconcile::Reconciling;
use self::rhythm::Rhythm;
pub(crate) use self::stamping::Stamping;
pub(crate) use self::touch::Touch;
use super::shared::Shared;
use crate::error::Trouble;
use crate::ledger::{Checkpoint, Commit, SketchLog, Splits, Store, Stored};
use crate::rocks::database::{FamilyRef, Flush, Snapshot};
use crate::system;

/// Fewer keys than this wait for the linger, however small the ledger is.
const MIN_DUE_KEYS: u64 = 1 << 16;
/// A commit of fewer keys is not worth a thread that yields.
const BACKGROUND_KEYS: usize = 1 << 13;
/// With a key for this many rows, a pass over the ledger costs a key less than spilling it would.
const ROWS_A_KEY: u64 = 16;

/// The cut with which the ledger agrees, once the pending keys are committed.
pub(crate) struct Point {
    pub(crate) cut: u64,
    pub(crate) taken_at: Stamp,
    pub(crate) journal_settled: u64,
    pub(crate) snapshot: Arc<Snapshot>,
}

/// After any error it is dropped and opened again from disk, so no step has to be undone.
pub(crate) struct Keeper {
    pub(crate) shared: Arc<Shared>,
    store: Store,
    pub(crate) checkpoint: Checkpoint,
    /// The checkpoint as last committed.
    pub(crate) stored_checkpoint: Checkpoint,
    hasher: RowHasher,
    pub(crate) families: Families,
    /// Where the kept logs are that belong to the database's history.
    pub(crate) kept_sessions: Vec<PathBuf>,
    pub(crate) at: Option<Point>,
    pub(crate) pending: Pending,
    pub(crate) rhythm: Rhythm,
    /// Whether a request is waiting, so that commits must not yield to other threads.
    pub(crate) is_awaited: bool,
    /// The journal's files below this number are gone.
    journal_start: u64,
    /// Each view that may repair holds a clone.
    repair_views: Arc<()>,
    /// How many range deletes repairs have written since the last flush that they caused.
    repair_ranges: usize,
    /// Why the state before this one was thrown away.
    damage: Option<String>,
}

impl Keeper {
    /// Loads the state, which is not proven yet. `damage` says why the last one was thrown away, if it was.
    pub(crate) fn open(shared: &Arc<Shared>, damage: Option<&str>) -> Result<Self, Trouble> {
        let site = shared.attachment.site();
        let options = site.newest_options().map_err(Trouble::of_database)?;
        let store = Store::open(&shared.state_dir, &shared.config, shared.old_state())?;
        let stored = Stored::load(&store)?;
        let mut checkpoint = stored.checkpoint.clone();
        let is_new = checkpoint.commits == 0;
        let adopted_key = (!shared.way.is_embedded() && !is_new).then_some(checkpoint.hash_key);
        let hash_key = shared.config.hash_key.or(adopted_key).unwrap_or_default();
        let lost_stamps = is_new && (damage.is_some() || shared.hook.journal.existed);
        let mut families = Families::new(shared, options, lost_stamps);
        for (id, record) in stored.families {
            let (log, sketch) = SketchLog::load(&store, id, &shared.config.registry)?;
            families.restore(&mut checkpoint, id, record, log, sketch)?;
            if let Some(family) = families.get_mut(&id) {
                family.adopt_partitions(Splits::load(&store, id)?, shared.way.is_embedded())?;
                family.load_partitions(&store);
            }
        }
        families.change_hash_key(&mut checkpoint, hash_key)?;
        Ok(Self {
            shared: Arc::clone(shared),
            store,
            checkpoint,
            stored_checkpoint: stored.checkpoint,
            hasher: RowHasher::new(&hash_key),
            families,
            kept_sessions: Vec::new(),
            at: None,
            pending: Pending::default(),
            rhythm: Rhythm::new(shared.config.linger),
            is_awaited: false,
            journal_start: 0,
            repair_views: Arc::new(()),
            repair_ranges: 0,
            damage: damage.map(str::to_owned),
        })
    }

    pub(crate) fn has_repair_views(&self) -> bool {
        Arc::strong_count(&self.repair_views) > 1
    }

    #[inline]
    pub(crate) fn touch(&mut self, family: u32, key: &[u8], touch: Touch) {
        if let Some(family) = self.families.get(&family) {
            self.pending.touch(&self.hasher, family, key, touch);
        }
    }

    pub(crate) fn last_snapshot(&self) -> Option<Arc<Snapshot>> {
        self.at.as_ref().map(|at| Arc::clone(&at.snapshot))
    }

    fn rows(&self) -> u64 {
        self.families.values().map(Family::rows).sum()
    }

    /// Commits, though nobody is asking, if the pending keys are enough or old enough.
    pub(crate) fn commit_if_due(&mut self) -> Result<(), Trouble> {
        let is_enough = self.pending.len as u64 >= MIN_DUE_KEYS.max(self.rows() / 2);
        // A backlog is folded first, so that it shares one pass over the ledger.
        let is_old = self.rhythm.is_due() && self.shared.hook.queue.sealed_len() == 0;
        if !(is_enough || is_old || self.is_still_heavy()?) {
            return Ok(());
        }
        if self.pending.len < BACKGROUND_KEYS || !self.shared.way.is_embedded() || self.is_awaited {
            return self.commit().map(drop);
        }
        // Under a snapshot that is older than a flush, RocksDB compacts its last level twice.
        // Iterators keep memtables alive instead, and read slowly, so they suit only a quick commit.
        if self.pending.is_quick() {
            self.loosen();
        }
        system::in_background(|| self.commit()).map(drop)
    }

    /// Spills the pending keys if they take too much memory, unless they are better committed.
    fn is_still_heavy(&mut self) -> Result<bool, Trouble> {
        if self.pending.is_heavy()
            && !self.pending.is_full()
            && (self.pending.len as u64) < self.rows() / ROWS_A_KEY
        {
            (self.pending.spill(&self.shared.state_dir)).map_err(Trouble::of_spill)?;
        }
        Ok(self.pending.is_heavy())
    }

    /// Brings the stored state up to the latest cut. Gives how many rows changed.
    pub(crate) fn commit(&mut self) -> Result<u64, Trouble> {
        let Some(at) = &self.at else {
            return self.save().map(|()| 0);
        };
        let (snapshot, journal_end) = (Arc::clone(&at.snapshot), at.journal_settled);
        let changed = self.commit_at(&snapshot)?;
        self.retire_journal(journal_end);
        Ok(changed)
    }

    /// Commits in the middle of a fold if memory demands it, with the cursor where it was.
    pub(crate) fn commit_if_full(&mut self, snapshot: &Snapshot) -> Result<(), Trouble> {
        if self.is_still_heavy()? {
            self.commit_at(snapshot)?;
        }
        Ok(())
    }

    /// Commits the records, the checkpoint and merged runs, if any has changed.
    fn save(&mut self) -> Result<(), Trouble> {
        let is_stored = self.checkpoint == self.stored_checkpoint
            && self.families.dropped.is_empty()
            && self.families.values().all(Family::is_stored);
        match is_stored && !self.store.has_merged() {
            true => Ok(()),
            false => self.land(Commit::default()),
        }
    }

    /// Makes the ledger agree with `snapshot` for the pending keys, and commits.
    pub(crate) fn commit_at(&mut self, snapshot: &Snapshot) -> Result<u64, Trouble> {
        let started = Instant::now();
        let pending = std::mem::take(&mut self.pending);
        let changed = match pending.len {
            0 => self.save().map(|()| 0),
            _ => self.reconcile(pending, snapshot),
        };
        self.rhythm.note_commit(started);
        changed
    }

    fn reconcile(&mut self, pending: Pending, snapshot: &Snapshot) -> Result<u64, Trouble> {
        let _span = tracing::debug_span!("update", keys = pending.len).entered();
        let mut commit = Commit::default();
        let mut changed = 0;
        let is_a_scan = pending.is_a_scan;
        let mark = (self.has_repair_views()).then_some(self.checkpoint.commits + 1);
        let durable = self.keeps_stamps();
        for (id, touches) in pending.into_families() {
            // A scan that is still to begin sees these rows as they are, which an ingestion may have changed since.
            let takes_them = |family: &&mut Family| {
                family.coverage == Coverage::Covered
                    && (is_a_scan || family.record.stamped || !family.awaits_its_scan())
            };
            let Some(family) = self.families.get_mut(&id).filter(takes_them) else {
                continue;
            };
            let ledger = family.record.ledger;
            let with = Reconciling {
                rows: snapshot.rows(),
                hasher: &self.hasher,
                ledger: self.store.ledger(ledger),
                now: self.shared.hook.clock.tick(),
                mark,
                is_a_scan,
                threads: self.shared.threads(),
            };
            let mut run = self.store.start_run(ledger, touches.len as u64);
            changed += family.reconcile(touches, &with, &mut run, &mut commit)?;
            self.store.add_run(ledger, run, durable)?;
        }
        self.land(commit).map(|()| changed)
    }

    fn land(&mut self, mut commit: Commit) -> Result<(), Trouble> {
        for mut family in self.families.dropped.drain(..) {
            commit.set_family(family.reference.id, None)?;
            (family.sketch_log).replace(&mut commit, family.reference.id, None);
            Splits::default().store(&family.stored_splits, &mut commit, family.reference.id);
            // It costs only space if it stays.
            let _ = std::fs::remove_file(self.store.partitions_path(family.reference.id));
        }
        let keeps_marks = self.has_repair_views();
        for family in self.families.values_mut() {
            family.store(&mut commit)?;
            // A command makes few passes over the ledger, and would not wait for a merge.
            let is_lazy = family.filling.is_some() || self.shared.way.works_on_demand();
            (self.store).tidy(family.record.ledger, family.rows(), keeps_marks, is_lazy)?;
        }
        // Stamps cannot be made again, and their journal is removed once they are here.
        let durable = self.keeps_stamps();
        self.store.land(commit, &mut self.checkpoint, durable)?;
        let (old, new) = (&self.stored_checkpoint.position, &self.checkpoint.position);
        if (old.floor, &old.session) != (new.floor, &new.session) {
            (self.shared.kept_logs).retire(&self.kept_sessions, new.floor);
        }
        self.stored_checkpoint = self.checkpoint.clone();
        Ok(())
    }

    pub(crate) fn keeps_stamps(&self) -> bool {
        self.families.values().any(|family| family.record.stamped)
    }

    /// Forgets deleted ranges once no view needs them.
    pub(crate) fn forget_ranges(&mut self) {
        if !self.has_repair_views() {
            (self.families.values_mut()).for_each(|family| family.deleted_span = None);
        }
    }

    fn references(&self) -> Vec<&FamilyRef> {
        self.families
            .values()
            .map(|family| &family.reference)
            .collect()
    }

    /// Flushes the user's memtables, after which its table files hold every write so far.
    pub(crate) fn flush_database(&self, snapshot: &Snapshot) -> Flush {
        snapshot.database().flush(&self.references()).into()
    }

    /// Gives up the snapshot of the last cut, so that compactions drop what has been deleted since.
    /// A rebuild keeps it, since it may stay at that cut for long.
    pub(crate) fn loosen(&mut self) {
        if self.is_rebuilding() {
            return;
        }
        let covered =
            (self.families.values()).filter(|family| family.coverage == Coverage::Covered);
        let covered: Vec<_> = covered.map(|family| &family.reference).collect();
        if let Some(at) = &mut self.at
            && let Some(loosened) = at.snapshot.loosened(&covered)
        {
            at.snapshot = loosened;
        }
    }
}
