//! The open state, and how changes to it are committed. The files beside this one are its sources of keys.

use std::collections::BTreeMap;
use std::sync::Arc;

use rocksync_protocol::RowHasher;

use super::family::{Coverage, Family, Reconciling};
use super::follow::Following;
use super::touches::Fold;
use crate::database::Snapshot;
use crate::error::Trouble;
use crate::plugin::Shared;
use crate::state::keys::Space;
use crate::state::{Checkpoint, Commit, Ledger};

/// The cut with which the ledger agrees.
pub(super) struct Point {
    pub(super) cut: u64,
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
    pub(super) families: BTreeMap<u32, Family>,
    /// Families whose records are still to be deleted.
    pub(super) dropped: Vec<Family>,
    pub(super) following: Following,
    pub(super) at: Option<Point>,
    /// Each view that may repair holds a clone.
    pub(super) repair_views: Arc<()>,
    /// Whether any writer's key is remembered for such views.
    pub(super) remembers: bool,
    /// Why the state before this one was thrown away.
    pub(super) damage: Option<String>,
    /// Whether stamps were kept here before, and are gone.
    pub(super) lost_stamps: bool,
}

impl Keeper {
    pub(super) fn has_repair_views(&self) -> bool {
        Arc::strong_count(&self.repair_views) > 1
    }

    /// Commits the records and the checkpoint, if they have changed.
    pub(super) fn save(&mut self) -> Result<(), Trouble> {
        let unchanged = self.checkpoint == self.stored_checkpoint && self.dropped.is_empty();
        if !(unchanged && self.families.values().all(Family::is_stored)) {
            let ledger = Arc::clone(&self.ledger);
            self.land(Commit::new(&ledger, 0)?)?;
        }
        Ok(())
    }

    /// Makes the ledger agree with `snapshot` for the keys of `fold`, and commits. Gives how many rows changed.
    pub(super) fn settle(
        &mut self,
        mut fold: Fold<'_>,
        snapshot: &Snapshot,
        progress: &mut dyn FnMut(usize),
    ) -> Result<u64, Trouble> {
        if fold.len == 0 {
            return self.save().map(|()| 0);
        }
        let ledger = Arc::clone(&self.ledger);
        let mut commit = Commit::new(&ledger, fold.len)?;
        let remember_at = self.has_repair_views().then(|| snapshot.rows().sequence());
        self.remembers |= remember_at.is_some();
        let (latest, now) = (ledger.latest(), self.shared.clock.tick());
        let mut with = Reconciling {
            ledger: &latest,
            commit: &mut commit,
            now,
            remember_at,
            progress,
        };

        let mut touched: Vec<&mut Family> = self
            .families
            .values_mut()
            .filter(|family| family.coverage == Coverage::Covered)
            .collect();
        touched.sort_unstable_by_key(|family| family.record.ledger);
        let mut changed = 0;
        for family in touched {
            if let Some(mut touches) = fold.families.remove(&family.reference.id) {
                touches.resolve(
                    &family.reference,
                    &family.config,
                    &self.hasher,
                    snapshot.rows(),
                )?;
                changed += family.reconcile(&touches, &mut with)?;
            }
        }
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

    /// Flushes the user's memtables, after which its table files hold every write so far.
    pub(super) fn flush_database(&self, snapshot: &Snapshot) -> bool {
        self.families
            .values()
            .all(|family| snapshot.database().flush(&family.reference).is_ok())
    }
}
