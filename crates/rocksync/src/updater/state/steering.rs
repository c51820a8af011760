//! What a caller may start for a family: a scrub at full speed, or a sketch of another layout.

use rocksync_protocol::{Error, ViewRequest};

use super::{Coverage, Family, Keeper};
use crate::Layout;
use crate::error::Trouble;
use crate::ledger::Pass;
use crate::partitions::Sums;

impl Keeper {
    /// Gives the rows mended, once each family has been scrubbed and its sketch summed again.
    pub(crate) fn fix(
        &mut self,
        request: &ViewRequest,
        begin: bool,
    ) -> Result<Option<Result<u64, Error>>, Trouble> {
        let is_asked = |family: &&mut Family| {
            family.coverage == Coverage::Covered && request.wants(&family.record.name)
        };
        if begin {
            self.release_ranges(|family| request.wants(&family.record.name))?;
        }
        let (mut mended, mut is_done) = (0, true);
        for family in self.families.values_mut().filter(is_asked) {
            if begin {
                (family.urgent, family.mended, family.unreadable) = (true, 0, None);
                if !family.is_rebuilding() {
                    family.record.pass = Some(Pass::scrub());
                    family.audit = None;
                }
                family.start_resketch(&self.shared.config.registry)?;
                family.partitions.iter_mut().for_each(Sums::sum_all_again);
                // It may be what is wrong, and has the right digest.
                let _ = std::fs::remove_file(self.store.partitions_path(family.reference.id));
            }
            if let Some((cause, _)) = &family.unreadable {
                return Ok(Some(Err(Error::Store(cause.clone()))));
            }
            mended += family.mended;
            is_done &=
                !family.urgent && family.resketch.is_none() && !family.is_summing_partitions();
        }
        Ok(is_done.then_some(Ok(mended)))
    }

    pub(crate) fn change_layout(
        &mut self,
        name: &str,
        layout: &Layout,
        begin: bool,
    ) -> Result<Option<Result<(), Error>>, Trouble> {
        let family = match self.families.covered(name) {
            Ok(family) => family,
            Err(error) => return Ok(Some(Err(error))),
        };
        if begin && family.config.layout != *layout {
            self.shared
                .layouts
                .lock()
                .insert(name.to_owned(), layout.clone());
            family.config.layout = layout.clone();
            family.start_resketch(&self.shared.config.registry)?;
        }
        Ok((family.resketch.is_none() && !family.is_rebuilding()).then_some(Ok(())))
    }
}
