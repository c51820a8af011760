//! What a caller may start for a family: a scrub at full speed, or a sketch of another layout.

use rocksync_protocol::{Error, ViewRequest};

use super::{Coverage, Family, Keeper};
use crate::Layout;
use crate::error::Trouble;
use crate::ledger::Pass;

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
        let (mut mended, mut is_done) = (0, true);
        for family in self.families.values_mut().filter(is_asked) {
            if begin {
                (family.urgent, family.mended, family.unreadable) = (true, 0, None);
                if !family.is_rebuilding() {
                    family.record.pass = Some(Pass::scrub());
                    family.audit = None;
                }
                family.start_resketch(&self.shared.config.registry)?;
            }
            if let Some((cause, _)) = &family.unreadable {
                return Ok(Some(Err(Error::Store(cause.clone()))));
            }
            mended += family.mended;
            is_done &= !family.urgent && family.resketch.is_none();
        }
        Ok(is_done.then_some(Ok(mended)))
    }

    pub(crate) fn change_layout(
        &mut self,
        name: &str,
        layout: &Layout,
        begin: bool,
    ) -> Result<Option<Result<(), Error>>, Trouble> {
        let is_covered = |family: &Family| family.coverage == Coverage::Covered;
        let Some(family) = self
            .families
            .values_mut()
            .find(|family| family.record.name == name && is_covered(family))
        else {
            let known: Vec<_> = self
                .families
                .values()
                .filter(|family| is_covered(family))
                .map(|family| &*family.record.name)
                .collect();
            return Ok(Some(Err(Error::UnknownFamily {
                name: name.to_owned(),
                known: known.join(", "),
            })));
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
