//! The stamp journal as a source of keys, for the stamps that a crash took from the queue.

use std::sync::Arc;

use super::{Coverage, Family, Keeper, Stamping, Touch};
use crate::error::Trouble;
use crate::rocks::batch::{self, Effect};
use crate::rocks::database::Snapshot;
use crate::stamps::{Note, explains};
use crate::updater::shared::Cut;

impl Keeper {
    /// Gives each journalled write's stamp to its row, where the row is as that write left it.
    pub(crate) fn replay_journal(&mut self, cut: &Cut) -> Result<(), Trouble> {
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
    pub(crate) fn retire_journal(&mut self, end: u64) {
        let is_barred = |family: &Family| {
            family.coverage == Coverage::Barred
                && family.record.stamped
                && !self.shared.way.is_embedded()
        };
        if std::mem::replace(&mut self.journal_start, end) != end
            && !self.families.values().any(is_barred)
            && !self.store.is_a_copy()
        {
            self.shared.hook.journal.retire(end);
        }
    }
}
