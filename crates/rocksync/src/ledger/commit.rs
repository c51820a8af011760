use super::{Checkpoint, FamilyRecord, keys, records};
use crate::error::Trouble;
use crate::rocks::own::Changes;

/// Changes to the state's records that land together or not at all.
#[derive(Default)]
pub(crate) struct Commit {
    pub(super) changes: Changes,
}

impl Commit {
    pub(crate) fn set_family(
        &mut self,
        id: u32,
        record: Option<&FamilyRecord>,
    ) -> Result<(), Trouble> {
        let bytes = record.map(FamilyRecord::to_bytes).transpose()?;
        self.changes.insert(keys::family(id), bytes);
        Ok(())
    }

    pub(super) fn set_checkpoint(&mut self, checkpoint: &mut Checkpoint) -> Result<(), Trouble> {
        (self.changes).insert(keys::checkpoint(checkpoint.commits), None);
        checkpoint.commits += 1;
        let bytes = records::encode(checkpoint)?;
        (self.changes).insert(keys::checkpoint(checkpoint.commits), Some(bytes));
        Ok(())
    }
}
