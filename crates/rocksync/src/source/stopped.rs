//! A database whose program is not running, opened to be read or to be repaired.

use std::path::PathBuf;
use std::sync::Arc;

use rocksync_protocol::Error;

use super::{Renewed, Source, Visit, closed};
use crate::error::Trouble;
use crate::lease::Lease;
use crate::rocks::files::{OptionsFile, Seal};
use crate::rocks::outside::{Closed, Writable};
use crate::rocks::site::Site;

impl Source for Closed {
    fn check_untouched(&self, site: &Site) -> Result<(), Trouble> {
        match self.is_untouched(site) {
            true => Ok(()),
            false => Err(Trouble::Passing(
                "another program has opened the database since rocksync did; restart rocksync, and use --follow while that program runs".into(),
            )),
        }
    }

    fn revisit(&self, site: &Site, visit: Visit<'_>) -> Result<Renewed, Trouble> {
        if site.stands() {
            return Ok(Renewed::default());
        }
        let site = visit()?;
        Ok(Renewed {
            database: Some(self.reopen(&site)?),
            site: Some(site),
        })
    }

    fn found(&self) -> Option<Seal> {
        Some(self.seal())
    }
}

pub(crate) struct Repaired {
    database: Lease<Writable>,
    found: Seal,
    /// The database whose options a new family takes.
    family_model: Option<PathBuf>,
}

impl Repaired {
    pub(crate) fn new(database: Arc<Writable>, found: Seal, family_model: Option<PathBuf>) -> Self {
        Self {
            database: Lease::new(database),
            found,
            family_model,
        }
    }
}

impl Source for Repaired {
    fn check_untouched(&self, _: &Site) -> Result<(), Trouble> {
        match self.database.get().is_none_or(|own| own.is_untouched()) {
            true => Ok(()),
            false => Err(Trouble::Replaced),
        }
    }

    fn found(&self) -> Option<Seal> {
        Some(self.found)
    }

    fn settle(&self) -> Result<Option<Seal>, Trouble> {
        self.database.get().map(|own| own.settle()).transpose()
    }

    fn create_family(&self, name: &str) -> Result<(), Error> {
        let model = self.family_model.as_deref().map(OptionsFile::newest);
        let model = model.transpose().map_err(Trouble::of_database)?;
        let database = self.database.get().ok_or_else(closed)?;
        database.create_family(name, model.as_ref())
    }

    fn close(&self) {
        self.database.revoke();
    }
}
