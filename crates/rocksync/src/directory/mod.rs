//! Opening another program's database by its path.

mod closed;
mod mirror;
mod secondary;
mod whole;
mod writable;

use std::ops::Deref;
use std::path::Path;
use std::sync::Arc;

use rocksdb::{ColumnFamilyDescriptor, DBPath, DBWithThreadMode, MultiThreaded, Options};
use rocksync_protocol::Store;

pub(crate) use self::closed::Closed;
pub(crate) use self::secondary::Secondary;
pub(crate) use self::writable::Writable;
use crate::files::{self, Manifest, OptionsFile};
use crate::handle::store_through_handle;
use crate::lease::Lease;
use crate::options::{self, Refusal, Way};
use crate::plugin::{Plan, Plugin};
use crate::shared::Mode;
use crate::site::Site;
use crate::{Config, Handle, OpenError};

type Rocks = DBWithThreadMode<MultiThreaded>;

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
        closed::open(&plan_closed(path.as_ref(), config.clone(), Way::Read)?.site).map(drop)
    }

    /// Opens a database that is not in use, and changes no file in it. A family is indexed when it is first asked for.
    pub fn open(path: impl AsRef<Path>, config: Config) -> Result<Self, OpenError> {
        let plan = plan_closed(path.as_ref(), config, Way::Read)?;
        let (closed, database) = Closed::open(&plan.site)?;
        plan.start(database, Mode::ReadOnly(closed)).map(Self)
    }

    /// Opens a database that is not in use, to be repaired, and keeps its program out meanwhile.
    /// Repairs go into new files, and the program's own logs and tables stay as they are.
    pub fn open_writable(path: impl AsRef<Path>, config: Config) -> Result<Self, OpenError> {
        let plan = plan_closed(path.as_ref(), config, Way::Repair)?;
        let (writable, found) = Writable::open(&plan)?;
        let writable = Arc::new(writable);
        let mode = Mode::Writable {
            found,
            database: Lease::new(Arc::clone(&writable)),
        };
        plan.start(writable, mode).map(Self)
    }

    /// Follows a database that another process may have open, from its WAL, and changes no file in it.
    /// A write made without the WAL is seen once it has been flushed.
    pub fn follow(path: impl AsRef<Path>, config: Config) -> Result<Self, OpenError> {
        let plan = Plan::new(path.as_ref(), config, Way::Follow)?;
        plan.create_state_dir()?;
        let secondary = Secondary::new(&plan.state_dir);
        let database = secondary.open_first(&plan.site)?;
        plan.start(database, Mode::Secondary(Box::new(secondary)))
            .map(Self)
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

fn check_not_in_use(db: &Path) -> Result<(), OpenError> {
    match files::is_locked(db).map_err(OpenError::io(db.join("LOCK")))? {
        true => Err(OpenError::InUse {
            path: db.to_owned(),
        }),
        false => Ok(()),
    }
}

/// The options with which to read the families that `manifest` lists.
fn load_options(
    site: &Site,
    manifest: &Manifest,
    way: Way,
) -> Result<(Options, Vec<ColumnFamilyDescriptor>), OpenError> {
    let path = &site.path;
    let file = OptionsFile::newest(path).map_err(unreadable(path))?;
    if let Some(name) = manifest
        .family_names()
        .find(|name| file.traits(name, way).is_none())
    {
        let refusal = Refusal {
            setting: "its OPTIONS file",
            reason: format!(
                "it says nothing of family {name:?}; open the database once with its own program"
            ),
        };
        return Err(refusal.at(path));
    }
    let (mut options, families) =
        options::for_reading(&file, manifest, way).map_err(cannot_open(path))?;
    let dirs: Result<Vec<_>, _> = (site.table_dirs.iter())
        .map(|dir| DBPath::new(dir, u64::MAX))
        .collect();
    options.set_db_paths(&dirs.map_err(cannot_open(path))?);
    options.set_wal_dir(&site.wal.0);
    whole::check_tables(site, manifest, &families)?;
    Ok((options, families))
}

fn cannot_open(path: &Path) -> impl FnOnce(rocksdb::Error) -> OpenError {
    move |cause| match cause.as_ref().contains("Too many open files") {
        true => Refusal {
            setting: "the limit on open files",
            reason: format!(
                "every table file is kept open ({cause}); raise the limit, as with `ulimit -n`"
            ),
        }
        .at(path),
        false => OpenError::Rocks {
            path: path.to_owned(),
            cause,
        },
    }
}

fn unreadable(path: &Path) -> impl FnOnce(std::io::Error) -> OpenError {
    move |cause| match cause.kind() {
        std::io::ErrorKind::InvalidData => OpenError::Damaged {
            path: path.to_owned(),
            cause,
        },
        std::io::ErrorKind::PermissionDenied => OpenError::io(path)(cause),
        _ => OpenError::NotADatabase {
            path: path.to_owned(),
            reason: cause.to_string(),
        },
    }
}
