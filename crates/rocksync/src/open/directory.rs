//! Opening another program's database by its path.

use std::ops::Deref;
use std::path::Path;
use std::sync::Arc;

use rocksync_protocol::Store;

use crate::open::handle::store_through_handle;
use crate::open::plugin::Plugin;
use crate::rocks::options::Way;
use crate::rocks::outside::{Closed, Secondary, Writable, check_not_in_use};
use crate::rocks::plan::Plan;
use crate::source::Repaired;
use crate::{Config, Handle, OpenError};

/// A database that another program made, as a replica.
///
/// A family that needs its program's code, such as a merge operator or a comparator, is refused
/// unless it is left out. Where the [`Config`] gives no hash key or no settings for a family, those
/// in the state are kept, so looking at a stopped service's database does not undo its set-up.
pub struct Directory(Plugin);

impl Directory {
    /// Says whether the database could be opened or followed, and creates nothing.
    /// A database that is in use is [`OpenError::InUse`], and can only be followed.
    pub fn check(path: impl AsRef<Path>, config: &Config) -> Result<(), OpenError> {
        plan_closed(path.as_ref(), config.clone(), Way::Read).map(drop)
    }

    /// As [`Directory::check`], and also finds missing or damaged files, at the cost of an open.
    pub fn check_files(path: impl AsRef<Path>, config: &Config) -> Result<(), OpenError> {
        Closed::open(&plan_closed(path.as_ref(), config.clone(), Way::Read)?.site).map(drop)
    }

    /// Opens a database that is not in use, and changes no file in it. A family is indexed when it is first asked for.
    pub fn open(path: impl AsRef<Path>, config: Config) -> Result<Self, OpenError> {
        let plan = plan_closed(path.as_ref(), config, Way::Read)?;
        let (closed, database) = Closed::open(&plan.site)?;
        plan.start(database, closed).map(Self)
    }

    /// Opens a database that is not in use, to be repaired, and keeps its program out meanwhile.
    /// Repairs go into new files, and the program's own logs and tables stay as they are.
    pub fn open_writable(path: impl AsRef<Path>, config: Config) -> Result<Self, OpenError> {
        let plan = plan_closed(path.as_ref(), config, Way::Repair)?;
        let (writable, found) = Writable::open(&plan)?;
        let writable = Arc::new(writable);
        let model = plan.config.family_model.clone();
        let repaired = Repaired::new(Arc::clone(&writable), found, model);
        plan.start(writable, repaired).map(Self)
    }

    /// Follows a database that another process may have open, from its WAL, and changes no file in it.
    /// A write made without the WAL is seen once it has been flushed.
    pub fn follow(path: impl AsRef<Path>, config: Config) -> Result<Self, OpenError> {
        let plan = Plan::new(path.as_ref(), config, Way::Follow)?;
        plan.create_state_dir()?;
        let secondary = Secondary::new(&plan.state_dir);
        let database = secondary.open_first(&plan.site)?;
        plan.start(database, secondary).map(Self)
    }

    /// What to give to a server or a job.
    pub fn handle(&self) -> &Handle {
        &self.0.handle
    }
}

impl Deref for Directory {
    type Target = Handle;

    fn deref(&self) -> &Handle {
        self.handle()
    }
}

store_through_handle!(impl Store for Directory);

fn plan_closed(path: &Path, config: Config, way: Way) -> Result<Plan, OpenError> {
    let plan = Plan::new(path, config, way)?;
    check_not_in_use(&plan.site.path).map(|()| plan)
}
