//! Allows for what the MANIFEST tells: rows can come and go with table files, and leave no trace in the WAL.
//!
//! RocksDB writes an edit there before reads show it, and a scan in between would miss it for good.

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use super::Tracker;
use crate::error::Trouble;
use crate::report::Cause;
use crate::rocks::database::Database;
use crate::rocks::files::{self, Change, KeySpan};
use crate::rocks::options::Way;
use crate::view::{HandChange, HandStage};

/// A file is deleted once reads no longer use it, unless an iterator or a backup holds on to it.
const DELETION_PATIENCE: Duration = Duration::from_secs(2);

pub(super) struct Removal {
    family: u32,
    table: u64,
    seen_at: Instant,
    /// The keys to check once reads show it. With none, the family is scrubbed.
    span: Option<KeySpan>,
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
                    ref span,
                } => {
                    let is_live = self.tail.manifest.live.contains_key(&table);
                    if at > sequence || (at == 0 && is_live && uses(table) == Some(false)) {
                        later.push(change);
                        continue;
                    }
                    taken
                        .extend(Some(at).filter(|at| *at > self.keeper.checkpoint.position.cursor));
                    (self.keeper).rescan_range(family, span.clone(), Cause::INGESTED)?;
                }
                Change::Removed { family, .. } if !is_embedded => {
                    self.keeper.rebuild(family, Cause::REMOVED)?
                }
                // Most often a compaction had nothing left to write, so the family stays ready while it is scrubbed.
                Change::Removed {
                    family,
                    table,
                    span,
                } => {
                    let own = self.keeper.families.get(&family);
                    if own.is_some_and(|own| !own.hand_changes.is_empty()) {
                        (self.keeper).rescan_range(family, span.clone(), Cause::BY_HAND)?;
                        if uses(table) == Some(false) {
                            continue;
                        }
                    }
                    let own = self.keeper.families.get(&family);
                    self.removals.push(Removal {
                        family,
                        table,
                        seen_at: Instant::now(),
                        span: span.filter(|_| own.is_some_and(|own| own.can_rescan_ranges())),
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
        let families = &mut self.keeper.families;
        self.removals.retain(|removal| {
            let is_on_disk =
                (site.table_dirs.iter()).any(|dir| files::table_path(dir, removal.table).exists());
            let is_awaited = (is_on_disk && removal.seen_at.elapsed() < DELETION_PATIENCE)
                || uses(removal.table) == Some(true);
            let is_checked = match (families.get_mut(&removal.family), &removal.span) {
                (Some(family), Some(span)) => is_awaited || family.check_range(span.clone()),
                _ => false,
            };
            if !is_checked {
                families.note_removal(removal.family);
            }
            is_awaited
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

    /// Catches up, and notes a change of table files by hand if there is one.
    pub(crate) fn catch_up_for(&mut self, change: Option<HandChange>) -> Result<(), Trouble> {
        // Values in hand from before the change must not reach the new ledger.
        self.catch_up()?;
        self.keeper.commit()?;
        match change {
            Some(change) if change.stage == HandStage::Coming => {
                self.keeper.begin_hand_change(change)
            }
            Some(change) => {
                let was_followed = self.keeper.end_hand_change(change);
                if !was_followed || change.stage == HandStage::DoneUnheard || self.held_back {
                    self.keeper.rebuild(change.family, Cause::BY_HAND)?;
                }
            }
            None => {}
        }
        self.keeper.checkpoint.position.changing_files = self.shared.is_changing_files();
        self.keeper.commit().map(drop)
    }
}
