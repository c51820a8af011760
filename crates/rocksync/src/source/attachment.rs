//! The user's database: where it is, how it is read, and whether it is still the one that was indexed.

use std::path::PathBuf;
use std::sync::Arc;

use arc_swap::ArcSwap;

use super::Source;
use crate::Config;
use crate::error::Trouble;
use crate::lease::Lease;
use crate::rocks::database::Database;
use crate::rocks::options::Way;
use crate::rocks::plan::Plan;
use crate::rocks::site::Site;

pub(crate) struct Attachment {
    pub(crate) source: Box<dyn Source>,
    pub(crate) database: Lease<dyn Database>,
    pub(crate) path: PathBuf,
    /// The path as it was given, links and all.
    given: PathBuf,
    way: Way,
    site: ArcSwap<Site>,
}

impl Attachment {
    pub(crate) fn new(plan: &Plan, database: Arc<dyn Database>, source: Box<dyn Source>) -> Self {
        Self {
            source,
            database: Lease::new(database),
            path: plan.site.path.clone(),
            given: plan.given.clone(),
            way: plan.way,
            site: ArcSwap::new(Arc::clone(&plan.site)),
        }
    }

    pub(crate) fn site(&self) -> Arc<Site> {
        self.site.load_full()
    }

    /// Makes sure that the path still leads to the database that was indexed.
    pub(crate) fn check_site(&self) -> Result<(), Trouble> {
        let site = self.site();
        if !site.stands() {
            return Err(Trouble::Replaced);
        }
        let leads_here = || self.given.canonicalize().is_ok_and(|own| own == self.path);
        if !self.way.is_embedded() && !leads_here() {
            return Err(Trouble::Passing(format!(
                "{} no longer leads to {}; restart rocksync",
                self.given.display(),
                self.path.display()
            )));
        }
        self.source.check_untouched(&site)
    }

    /// Judges the database afresh, where it can have changed under us.
    pub(crate) fn revisit_site(&self, config: &Config) -> Result<(), Trouble> {
        let visit = || Site::visit(&self.path, config, self.way);
        let renewed = self.source.revisit(&self.site(), &visit)?;
        if let Some(database) = renewed.database {
            self.database.replace(database);
        }
        if let Some(site) = renewed.site {
            self.site.store(Arc::new(site));
        }
        self.check_site()
    }

    /// Takes the database back from views and handles.
    pub(crate) fn close(&self) {
        self.database.revoke();
        self.source.close();
    }
}
