//! Starting rebuilds, for what the keeper itself finds or is told.

use super::{Coverage, Family, Keeper};
use crate::error::Trouble;
use crate::report::Cause;

impl Keeper {
    pub(crate) fn rebuild(&mut self, id: u32, cause: Cause) -> Result<(), Trouble> {
        self.families.rebuild(&mut self.checkpoint, id, cause)
    }

    pub(crate) fn rebuild_all(&mut self, cause: Cause) -> Result<(), Trouble> {
        self.families
            .keys()
            .copied()
            .collect::<Vec<_>>()
            .into_iter()
            .try_for_each(|id| self.rebuild(id, cause))
    }

    pub(crate) fn is_rebuilding(&self) -> bool {
        self.families.values().any(Family::is_rebuilding)
    }

    /// The command has no later scrub to count on, so it scans what may have changed unseen before it answers.
    pub(crate) fn vet(&mut self, is_asked: impl Fn(&str) -> bool) -> Result<(), Trouble> {
        let is_due = |family: &&Family| {
            !family.record.vetted
                && family.coverage == Coverage::Covered
                && is_asked(&family.record.name)
        };
        let cause = |family: &Family| match family.traits.has_filter {
            true => (family.reference.id, Cause::FILTER),
            false => (family.reference.id, Cause::UNVETTED),
        };
        let families = self
            .families
            .values()
            .filter(|_| !self.shared.way.is_embedded());
        let due: Vec<_> = families.filter(is_due).map(cause).collect();
        for (id, cause) in due {
            self.rebuild(id, cause)?;
            // The scan reads the present cut, so a view at that cut can take repairs.
            if let (Some(family), Some(at)) = (self.families.get_mut(&id), &self.at) {
                family.followed_since = at.cut;
            }
        }
        Ok(())
    }

    /// Records the damage that readers have met. A rebuild meets it again, for as long as it is there.
    pub(crate) fn note_unreadable(&mut self) -> Result<(), Trouble> {
        let reported = self.shared.desk.unreadable.lock().clone();
        for &id in &reported {
            self.rebuild(id, Cause::UNREADABLE)?;
            self.commit()?;
            self.shared.desk.unreadable.lock().remove(&id);
        }
        Ok(())
    }

    /// Whether writes to this family are to be folded in. One whose rules are not known is marked for its service to rebuild.
    #[inline]
    pub(crate) fn takes_writes(&mut self, id: u32) -> Result<bool, Trouble> {
        let Some(family) = self.families.get(&id) else {
            return Ok(false);
        };
        let coverage = family.coverage;
        if coverage == Coverage::Barred {
            self.rebuild(id, Cause::AWAY)?;
        }
        Ok(coverage == Coverage::Covered)
    }
}
