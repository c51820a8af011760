//! The open state, and how changes to it are committed. The files beside this one are its sources of keys.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Instant;

use rocksync_protocol::{RowHasher, Stamp};

use super::family::{Coverage, Family};
use super::follow::Following;
use super::pending::{Pending, Touch};
use super::reconcile::Reconciling;
use crate::error::Trouble;
use crate::ledger::keys::Space;
use crate::ledger::{Checkpoint, Commit, Ledger};
use crate::rocks::database::{FamilyRef, Snapshot};
use crate::rocks::files::OptionsFile;
use crate::shared::Shared;

/// Fewer keys than this wait for the linger, however small the ledger is.
const MIN_DUE_KEYS: u64 = 1 << 16;

/// The cut with which the ledger agrees, once the pending keys are committed.
pub(super) struct Point {
    pub(super) cut: u64,
    pub(super) taken_at: Stamp,
    pub(super) journal_end: u64,
    pub(super) snapshot: Arc<Snapshot>,
}

/// After any error it is dropped and opened again from disk, so no step has to be undone.
pub(super) struct Keeper {
    pub(super) shared: Arc<Shared>,
    pub(super) ledger: Arc<Ledger>,
    pub(super) checkpoint: Checkpoint,
    /// The checkpoint as last committed.
    pub(super) stored_checkpoint: Checkpoint,
    pub(super) hasher: RowHasher,
    pub(super) options: OptionsFile,
    /// The warning, if the table of options lacks some of the database's.
    pub(super) unknown_options: Option<String>,
    pub(super) families: BTreeMap<u32, Family>,
    /// Families whose records are still to be deleted.
    pub(super) dropped: Vec<Family>,
    pub(super) following: Following,
    pub(super) at: Option<Point>,
    pub(super) pending: Pending,
    /// When the last commit was.
    pub(super) committed_at: Instant,
    /// The journal's files below this number are gone.
    pub(super) journal_start: u64,
    /// Each view that may repair holds a clone.
    pub(super) repair_views: Arc<()>,
    /// Whether any writer's key is remembered for such views.
    pub(super) remembers: bool,
    /// How many range deletes repairs have written since the last flush that they caused.
    pub(super) repair_ranges: usize,
    /// Why the state before this one was thrown away.
    pub(super) damage: Option<String>,
    /// Whether stamps were kept here before, and are gone.
    pub(super) lost_stamps: bool,
}

impl Keeper {
    pub(super) fn has_repair_views(&self) -> bool {
        Arc::strong_count(&self.repair_views) > 1
    }

    #[inline]
    pub(super) fn touch(&mut self, family: u32, key: &[u8], touch: Touch) {
        if let Some(family) = self.families.get(&family) {
            self.pending.touch(&self.hasher, family, key, touch);
        }
    }

    /// Whether the pending keys are enough, or old enough, to commit though nobody is asking.
    pub(super) fn is_due(&self) -> bool {
        // At half the rows, walking the whole ledger costs less than hashing the values did.
        let enough = MIN_DUE_KEYS.max(self.families.values().map(Family::rows).sum::<u64>() / 2);
        self.pending.is_full()
            || self.pending.len as u64 >= enough
            || self.committed_at.elapsed() >= self.shared.config.linger
    }

    /// Brings the stored state up to the latest cut. Gives how many rows changed.
    pub(super) fn commit(&mut self) -> Result<u64, Trouble> {
        let Some(at) = &self.at else {
            return self.save().map(|()| 0);
        };
        let (snapshot, journal_end) = (Arc::clone(&at.snapshot), at.journal_end);
        let changed = self.commit_at(&snapshot)?;
        self.retire_journal(journal_end);
        Ok(changed)
    }

    /// Commits in the middle of a fold if memory demands it, with the cursor where it was.
    pub(super) fn commit_if_full(&mut self, snapshot: &Snapshot) -> Result<(), Trouble> {
        if self.pending.is_full() {
            self.commit_at(snapshot)?;
        }
        Ok(())
    }

    /// Commits the records and the checkpoint, if they have changed.
    fn save(&mut self) -> Result<(), Trouble> {
        let unchanged = self.checkpoint == self.stored_checkpoint && self.dropped.is_empty();
        if !(unchanged && self.families.values().all(Family::is_stored)) {
            let ledger = Arc::clone(&self.ledger);
            self.land(Commit::new(&ledger, 0)?)?;
        }
        Ok(())
    }

    /// Makes the ledger agree with `snapshot` for the pending keys, and commits.
    pub(super) fn commit_at(&mut self, snapshot: &Snapshot) -> Result<u64, Trouble> {
        let mut pending = std::mem::take(&mut self.pending);
        self.committed_at = Instant::now();
        if pending.len == 0 {
            return self.save().map(|()| 0);
        }
        let _span = tracing::debug_span!("update", keys = pending.len).entered();
        let (ledger, shared) = (Arc::clone(&self.ledger), Arc::clone(&self.shared));
        let (latest, mut commit) = (ledger.latest(), Commit::new(&ledger, pending.len)?);
        let mut pace = shared.queue.pace(pending.len);
        let remembers = self.has_repair_views();
        self.remembers |= remembers;
        let mut with = Reconciling {
            rows: snapshot.rows(),
            hasher: &self.hasher,
            ledger: &latest,
            commit: &mut commit,
            now: shared.clock.tick(),
            remembers,
            progress: &mut |keys| pace.advance(keys),
        };

        let mut touched: Vec<&mut Family> = self
            .families
            .values_mut()
            .filter(|family| family.coverage == Coverage::Covered)
            .collect();
        touched.sort_unstable_by_key(|family| family.record.ledger);
        let mut changed = 0;
        for family in touched {
            // A scan that is still to begin sees these rows as they are, which an ingestion may have changed since.
            let is_left_to_scan =
                family.awaits_its_scan() && !family.record.stamped && !pending.is_a_scan;
            if let Some(touches) = pending
                .families
                .remove(&family.reference.id)
                .filter(|_| !is_left_to_scan)
            {
                family.only_scanned &= pending.is_a_scan;
                changed += family.reconcile(touches, &mut with)?;
            }
        }
        drop(pace);
        self.land(commit).map(|()| changed)
    }

    fn land(&mut self, mut commit: Commit<'_>) -> Result<(), Trouble> {
        for mut family in self.dropped.drain(..) {
            commit.set_family(family.reference.id, None)?;
            family
                .sketch_log
                .replace(&mut commit, family.reference.id, None);
        }
        self.families
            .values_mut()
            .try_for_each(|family| family.store(&mut commit))?;
        // Stamps cannot be made again, and their journal is removed once they are here.
        let durable = self.keeps_stamps();
        commit.finish(&mut self.checkpoint, durable)?;
        self.stored_checkpoint = self.checkpoint.clone();

        for ledger in self.checkpoint.retired.drain(..) {
            self.ledger.clear(Space::entries(ledger))?;
            self.ledger.clear(Space::recent(ledger))?;
        }
        Ok(())
    }

    pub(super) fn keeps_stamps(&self) -> bool {
        self.families.values().any(|family| family.record.stamped)
    }

    /// Forgets writers' keys once no view needs them.
    pub(super) fn forget_recent(&mut self) -> Result<(), Trouble> {
        if !self.has_repair_views() && std::mem::take(&mut self.remembers) {
            for family in self.families.values_mut() {
                family.deleted_span = None;
                self.ledger.clear(Space::recent(family.record.ledger))?;
            }
        }
        Ok(())
    }

    fn references(&self) -> Vec<&FamilyRef> {
        self.families
            .values()
            .map(|family| &family.reference)
            .collect()
    }

    /// Flushes the user's memtables, after which its table files hold every write so far.
    pub(super) fn flush_database(&self, snapshot: &Snapshot) -> Result<(), rocksdb::Error> {
        snapshot.database().flush(&self.references())
    }

    /// Gives up the snapshot of the last cut, so that compactions drop what has been deleted since.
    pub(super) fn loosen(&mut self) {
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
