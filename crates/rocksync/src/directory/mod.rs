//! Opening another program's database by its path, with that program's own options.

mod secondary;
mod writable;

use std::ops::Deref;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use rocksdb::{Cache, ColumnFamilyDescriptor, DBWithThreadMode, Env, MultiThreaded, Options};
use rocksync_protocol::Store;

pub(crate) use self::secondary::Secondary;
pub(crate) use self::writable::Writable;
use crate::database::Opened;
use crate::files::{self, Manifest, OptionsFile, WalDir};
use crate::handle::store_through_handle;
use crate::history::Seal;
use crate::lease::Lease;
use crate::plugin::{Plan, Plugin};
use crate::shared::Mode;
use crate::{Config, Handle, OpenError};

const CACHE_BYTES: usize = 32 << 20;

type Rocks = DBWithThreadMode<MultiThreaded>;

/// A database that another program made, as a replica.
///
/// One that needs its program's code, such as a merge operator or a comparator, is refused
/// untouched. Where the [`Config`] gives no hash key or no settings for a family, those in the state
/// are kept, so looking at a stopped service's database does not undo its set-up.
pub struct Directory(Plugin);

impl Directory {
    /// Says whether the database could be opened or followed, and creates nothing.
    /// A database that is in use is [`OpenError::InUse`], and can only be followed.
    pub fn check(path: impl AsRef<Path>, config: &Config) -> Result<(), OpenError> {
        plan_closed(path.as_ref(), config.clone()).map(drop)
    }

    /// As [`Directory::check`], and also finds missing or damaged files, at the cost of an open.
    pub fn check_files(path: impl AsRef<Path>, config: &Config) -> Result<(), OpenError> {
        open_read_only(&plan_closed(path.as_ref(), config.clone())?.path).map(drop)
    }

    /// Opens a database that is not in use, and changes no file in it. A family is indexed when it is first asked for.
    pub fn open(path: impl AsRef<Path>, config: Config) -> Result<Self, OpenError> {
        let plan = plan_closed(path.as_ref(), config)?;
        let manifest = Manifest::open(&plan.path)
            .map_err(not_a_database(path.as_ref()))?
            .number;
        let found = seal(&plan)?;
        let rocks = open_read_only(&plan.path)?;
        plan.start(
            Opened::still(&Arc::new(rocks)),
            Mode::ReadOnly { found, manifest },
        )
        .map(Self)
    }

    /// Opens a database that is not in use, to be repaired. Its program can open it afterwards as before.
    pub fn open_writable(path: impl AsRef<Path>, config: Config) -> Result<Self, OpenError> {
        let vouched = config.wal_dirs.clone();
        let plan = plan_closed(path.as_ref(), config)?;
        plan.options.check_owns_logs(&vouched)?;
        let found = seal(&plan)?;
        let writable = Arc::new(Writable::open(&plan)?);
        let database = Opened::live(&writable.rocks);
        plan.start(
            database,
            Mode::Writable {
                found,
                database: Lease::new(writable),
            },
        )
        .map(Self)
    }

    /// Follows a database that another process may have open, from its WAL, and changes no file in it.
    /// A write made without the WAL is seen once it has been flushed.
    pub fn follow(path: impl AsRef<Path>, config: Config) -> Result<Self, OpenError> {
        let plan = Plan::new(path.as_ref(), config)?;
        let secondary = Secondary::new(&plan.path, &plan.state_dir);
        let database = secondary.open_first()?;
        plan.start(database, Mode::Secondary(secondary)).map(Self)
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

fn plan_closed(path: &Path, config: Config) -> Result<Plan, OpenError> {
    let plan = Plan::new(path, config)?;
    plan.options.check_loadable()?;
    if files::is_locked(&plan.path).map_err(OpenError::io(plan.path.join("LOCK")))? {
        return Err(OpenError::InUse {
            path: path.to_owned(),
        });
    }
    Ok(plan)
}

fn open_read_only(path: &Path) -> Result<Rocks, OpenError> {
    let (options, families) = load_options(path)?;
    Rocks::open_cf_descriptors_read_only(&options, path, families, false).map_err(cannot_open(path))
}

fn seal(plan: &Plan) -> Result<Seal, OpenError> {
    Seal::of_closed(&plan.path, &WalDir(plan.options.wal_dir())).map_err(not_a_database(&plan.path))
}

/// The options with which the database's program last opened it.
fn load_options(path: &Path) -> Result<(Options, Vec<ColumnFamilyDescriptor>), OpenError> {
    load_options_from(path, path)
}

/// The options for the database at `path`, from the newest OPTIONS file in `dir`.
fn load_options_from(
    path: &Path,
    dir: &Path,
) -> Result<(Options, Vec<ColumnFamilyDescriptor>), OpenError> {
    // RocksDB silently drops what it cannot load, so that is checked first.
    let file = OptionsFile::newest(path)?;
    file.check_loadable()?;
    if file.ttl_families().next().is_some() {
        register_ttl_classes(path).map_err(cannot_open(path))?;
    }
    let env = Env::new().map_err(cannot_open(path))?;
    let (mut options, mut families) =
        Options::load_latest(dir, env, true, Cache::new_lru_cache(CACHE_BYTES))
            .map_err(cannot_open(path))?;
    options.create_if_missing(false);
    options.create_missing_column_families(false);
    options.set_error_if_exists(false);

    let names = Manifest::read(path).map_err(not_a_database(path))?.families;
    families.retain(|family| names.values().any(|name| name == family.name()));
    match names
        .values()
        .find(|name| families.iter().all(|family| family.name() != *name))
    {
        Some(name) => {
            let reason = format!(
                "it says nothing of family {name:?}; open the database once with its own program"
            );
            Err(OpenError::Refused {
                path: path.to_owned(),
                setting: "its OPTIONS file",
                reason,
            })
        }
        None => Ok((options, families)),
    }
}

/// RocksDB can load a TTL database's merge operator only once the process has opened such a
/// database, so this opens one in memory.
fn register_ttl_classes(existing: &Path) -> Result<(), rocksdb::Error> {
    let mut options = Options::default();
    options.set_env(&Env::mem_env()?);
    options.create_if_missing(true);
    options.set_error_if_exists(true);
    // The crate makes the directory on disk too, so it is given one that is there.
    Rocks::open_with_ttl(&options, existing, Duration::ZERO).map(drop)
}

fn cannot_open(path: &Path) -> impl FnOnce(rocksdb::Error) -> OpenError {
    move |cause| OpenError::Rocks {
        path: path.to_owned(),
        cause,
    }
}

fn not_a_database(path: &Path) -> impl FnOnce(std::io::Error) -> OpenError {
    move |error| OpenError::NotADatabase {
        path: path.to_owned(),
        reason: error.to_string(),
    }
}
