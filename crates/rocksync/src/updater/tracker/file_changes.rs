//! Allows for what the MANIFEST tells: rows can come and go with table files, and leave no trace in the WAL.
//!
//! RocksDB writes an edit there before reads show it, and a scan in between would miss it for good.

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use super::Tracker;
use crate::error::Trouble;
use crate::report::Cause;
use crate::rocks::database::Database;
use crate::rocks::files::{self, Change};
use crate::rocks::options::Way;
use crate::updater::state::Family;

/// A file is deleted once reads no longer use it, unless an iterator or a backup holds on to it.
const DELETION_PATIENCE: Duration = Duration::from_secs(2);

pub(super) struct Removal {
    family: u32,
    table: u64,
    seen_at: Instant,
}

impl Tracker {
    /// Allows for the changes up to `sequence`, and gives how many sequence numbers ingestions took.
    /// `database` is `None` once it has been let go of.
    pub(super) fn absorb_changes(
        &mut self,
        sequence: u64,
        database: Option<&dyn Database>,
    ) -> Result<u64, Trouble> {
        let mut taken = BTreeSet::new();
        let mut later = Vec::new();
        let is_embedded = self.shared.way.is_embedded();
        let uses = |table| database.filter(|_| is_embedded)?.uses_table(table);
        for change in std::mem::take(&mut self.tail.changes) {
            match change {
                // With the lock held, all that happens is the repair's own doing.
                _ if self.shared.way == Way::Repair => {}
                Change::Ingested {
                    family,
                    sequence: at,
                    table,
                } => {
                    let is_live = self.tail.manifest.live.contains_key(&table);
                    if at > sequence || (at == 0 && is_live && uses(table) == Some(false)) {
                        later.push(change);
                        continue;
                    }
                    taken
                        .extend(Some(at).filter(|at| *at > self.keeper.checkpoint.position.cursor));
                    self.keeper.rebuild(family, Cause::INGESTED)?;
                }
                Change::Removed { family, .. } if !is_embedded => {
                    self.keeper.rebuild(family, Cause::REMOVED)?
                }
                // Most often a compaction had nothing left to write, so the family stays ready while it is scrubbed.
                Change::Removed { family, table } => {
                    if let Some(own) = self
                        .keeper
                        .families
                        .get(&family)
                        .filter(|own| !own.record.drifted)
                    {
                        self.keeper.families.count_rescan(own, Cause::REMOVED);
                    }
                    let seen_at = Instant::now();
                    self.removals.push(Removal {
                        family,
                        table,
                        seen_at,
                    });
                }
                Change::Missed => self.keeper.rebuild_all(Cause::MISSED_EDITS)?,
                Change::Listed { family, .. } | Change::Compacted { family } => {
                    if let Some(family) = self.keeper.families.get_mut(&family) {
                        family.record.vetted &= !family.traits.has_filter;
                    }
                }
                Change::Families => {}
            }
        }
        let site = self.shared.attachment.site();
        self.removals.retain(|removal| {
            self.keeper
                .families
                .get_mut(&removal.family)
                .into_iter()
                .for_each(Family::note_drift);
            let is_on_disk =
                (site.table_dirs.iter()).any(|dir| files::table_path(dir, removal.table).exists());
            (is_on_disk && removal.seen_at.elapsed() < DELETION_PATIENCE)
                || uses(removal.table) == Some(true)
        });
        for (id, family) in self.keeper.families.iter_mut() {
            family.awaits_removal = self.removals.iter().any(|removal| removal.family == *id);
        }

        let manifest = &self.tail.manifest;
        let position = &mut self.keeper.checkpoint.position;
        position.manifest = manifest.number;
        position.silent_changes = manifest.silent_changes.saturating_sub(later.len() as u64);
        self.tail.changes = later;
        Ok(taken.len() as u64)
    }
}

impl Family {
    fn note_drift(&mut self) {
        self.record.drifted = true;
        if let Some(pass) = &mut self.record.pass {
            pass.clears_drift = false;
        }
    }
}
