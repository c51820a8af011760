//! The database's settings, and a family's.

mod family;
pub(crate) mod partitions;

use std::collections::BTreeMap;
use std::fmt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use rocksync_sketch::Registry;

pub use self::family::{FamilyConfig, Layout};
pub use self::partitions::Partitions;
use crate::OpenError;

const MIB: usize = 1 << 20;

type RepairListener = dyn Fn(&str, &[u8], Option<&[u8]>) + Send + Sync;

/// How a comparator orders keys: see [`Config::comparator`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum KeyOrder {
    /// As RocksDB's default comparator does.
    Bytewise,
    /// The reverse of that.
    ReverseBytewise,
}

/// How rocksync keeps a database's sketches. The default suits most services.
#[derive(Clone)]
#[must_use]
pub struct Config {
    pub(crate) state_dir: Option<PathBuf>,
    pub(crate) wal_dirs: Vec<PathBuf>,
    pub(crate) stated_orders: BTreeMap<String, KeyOrder>,
    pub(crate) allows_unknown_options: bool,
    pub(crate) may_single_delete: bool,
    pub(crate) family_model: Option<PathBuf>,
    pub(crate) hash_key: Option<[u8; 32]>,
    pub(crate) registry: Registry,
    pub(crate) other_families: Option<FamilyConfig>,
    pub(crate) families: BTreeMap<String, FamilyConfig>,
    scan_rate: Option<u64>,
    pub(crate) scrub_interval: Option<Duration>,
    pub(crate) ready_timeout: Duration,
    pub(crate) linger: Duration,
    pub(crate) queue_bytes: usize,
    pub(crate) cache_bytes: usize,
    pub(crate) direct_reads: bool,
    threads: Option<usize>,
    pub(crate) kept_log_bytes: u64,
    pub(crate) migrates_state: bool,
    pub(crate) on_repair: Option<Arc<RepairListener>>,
}

impl Default for Config {
    fn default() -> Self {
        Self {
            state_dir: None,
            wal_dirs: Vec::new(),
            stated_orders: BTreeMap::new(),
            allows_unknown_options: false,
            may_single_delete: true,
            family_model: None,
            hash_key: None,
            registry: Registry::default(),
            other_families: None,
            families: BTreeMap::new(),
            scan_rate: None,
            scrub_interval: Some(Duration::from_secs(24 * 3600)),
            ready_timeout: Duration::from_secs(60),
            linger: Duration::from_secs(5),
            queue_bytes: 64 * MIB,
            cache_bytes: 32 * MIB,
            direct_reads: false,
            threads: None,
            kept_log_bytes: 1 << 30,
            migrates_state: false,
            on_repair: None,
        }
    }
}

impl Config {
    /// Where the state is kept. For a database `DB` the default is `DB.rocksync`, beside it.
    pub fn state_dir(self, dir: impl Into<PathBuf>) -> Self {
        Self {
            state_dir: Some(dir.into()),
            ..self
        }
    }

    /// Says where the logs are of a [`Directory`](crate::Directory) whose OPTIONS file names a
    /// `wal_dir`: in that one, or for a copy in the database's own directory.
    ///
    /// A copy names the original's. So a repair needs this, and so does reading unless the info log
    /// shows that the database is the original.
    pub fn wal_dir(mut self, dir: impl Into<PathBuf>) -> Self {
        self.wal_dirs.push(dir.into());
        self
    }

    /// States the order of the comparator `name`, so that a [`Directory`](crate::Directory) that uses
    /// it can be opened. Opening fails if the table files contradict that.
    pub fn comparator(mut self, name: impl Into<String>, order: KeyOrder) -> Self {
        self.stated_orders.insert(name.into(), order);
        self
    }

    /// Promises that the program never single-deletes. Repairs are then ordinary puts and deletes, as
    /// tailing iterators and some readers of the WAL need. Default: off.
    pub fn no_single_deletes(self, promise: bool) -> Self {
        Self {
            may_single_delete: !promise,
            ..self
        }
    }

    /// Lets a [`Directory`](crate::Directory) be repaired though its OPTIONS file has options that
    /// rocksync does not know, as a fork of RocksDB writes. Default: off.
    pub fn allow_unknown_options(self, allow: bool) -> Self {
        Self {
            allows_unknown_options: allow,
            ..self
        }
    }

    /// Gives a family that a repair creates in a [`Directory`](crate::Directory) the comparator,
    /// merge operator and number of levels that it has in the database at `db`.
    pub fn create_families_like(self, db: impl Into<PathBuf>) -> Self {
        Self {
            family_model: Some(db.into()),
            ..self
        }
    }

    /// The key under which rows are hashed, which replicas must share. The default is public;
    /// a secret one keeps those who choose row contents from crafting collisions.
    pub fn hash_key(self, key: [u8; 32]) -> Self {
        Self {
            hash_key: Some(key),
            ..self
        }
    }

    /// The schemes that families and peers can name.
    pub fn registry(self, registry: Registry) -> Self {
        Self { registry, ..self }
    }

    /// The settings of one family, which need not exist yet.
    pub fn family(mut self, name: impl Into<String>, family: FamilyConfig) -> Self {
        self.families.insert(name.into(), family);
        self
    }

    /// The settings of every family that [`Config::family`] does not name.
    pub fn other_families(self, family: FamilyConfig) -> Self {
        Self {
            other_families: Some(family),
            ..self
        }
    }

    /// How many bytes of rows a second all rebuilds and scrubs may read together.
    /// Default: 256 MiB, and no limit for a database whose program is stopped.
    pub fn scan_rate(self, bytes_per_second: u64) -> Self {
        Self {
            scan_rate: Some(bytes_per_second),
            ..self
        }
    }

    /// The pause between scrubs of a family, or `None` for no scrub. Default: one day.
    pub fn scrub_interval(self, interval: Option<Duration>) -> Self {
        Self {
            scrub_interval: interval,
            ..self
        }
    }

    /// How long an export or an exchange waits for readiness before it says "not ready". Default: one minute.
    pub fn ready_timeout(self, timeout: Duration) -> Self {
        Self {
            ready_timeout: timeout,
            ..self
        }
    }

    /// How long a write may wait to reach the ledger while nobody asks for a view. Default: five seconds.
    pub fn linger(self, linger: Duration) -> Self {
        Self { linger, ..self }
    }

    /// The memory for writes that the updater has not taken yet. More are spilled to the state's disk, and
    /// writers wait only once the backlog is 16 times this. From 64 KiB to 1 GiB. Default: 64 MiB.
    pub fn queue_bytes(self, bytes: usize) -> Self {
        Self {
            queue_bytes: bytes,
            ..self
        }
    }

    /// The memory for the ledger's Bloom filters. Default: 32 MiB.
    pub fn cache_bytes(self, bytes: usize) -> Self {
        Self {
            cache_bytes: bytes,
            ..self
        }
    }

    /// Reads the ledger past the operating system's page cache. Default: off.
    pub fn direct_reads(self, direct: bool) -> Self {
        Self {
            direct_reads: direct,
            ..self
        }
    }

    /// How many threads may work on the ledger at once, from 1 to 64.
    /// Default: 1, and 2 for a database whose program is stopped.
    pub fn threads(self, threads: usize) -> Self {
        Self {
            threads: Some(threads),
            ..self
        }
    }

    /// How many bytes of WAL files rocksync may keep after RocksDB has deleted them, so that a crash
    /// or a flush costs no rescan. Zero keeps none. Default: 1 GiB.
    pub fn kept_log_bytes(self, bytes: u64) -> Self {
        Self {
            kept_log_bytes: bytes,
            ..self
        }
    }

    /// Lets a [`Directory`](crate::Directory) migrate a state of an earlier format, which a service on the
    /// earlier release can then no longer use. Without it, a migrated copy is used. Default: off.
    pub fn migrate_state(self, migrate: bool) -> Self {
        Self {
            migrates_state: migrate,
            ..self
        }
    }

    /// Calls `listener` with the family, key and new value of each row that a repair has written
    /// or deleted, on the thread that runs the repair.
    pub fn on_repair(
        self,
        listener: impl Fn(&str, &[u8], Option<&[u8]>) + Send + Sync + 'static,
    ) -> Self {
        Self {
            on_repair: Some(Arc::new(listener)),
            ..self
        }
    }

    pub(crate) fn scan_rate_or_default(&self, is_stopped: bool) -> u64 {
        (self.scan_rate).unwrap_or(if is_stopped {
            u64::MAX
        } else {
            256 * MIB as u64
        })
    }

    pub(crate) fn threads_or_default(&self, is_stopped: bool) -> usize {
        self.threads.unwrap_or(if is_stopped { 2 } else { 1 })
    }

    /// The settings given for a family, if any were.
    pub(crate) fn given_for(&self, name: &str) -> Option<&FamilyConfig> {
        self.families.get(name).or(self.other_families.as_ref())
    }

    pub(crate) fn covers(&self, name: &str) -> bool {
        self.given_for(name).is_none_or(|family| !family.left_out)
    }

    pub(crate) fn keeps_versions(&self) -> bool {
        self.all_given().any(FamilyConfig::keeps_versions)
    }

    fn all_given(&self) -> impl Iterator<Item = &FamilyConfig> {
        self.families.values().chain(&self.other_families)
    }

    /// Checks every setting, and gives the state directory of the database at `db`.
    pub(crate) fn check(&self, db: &Path) -> Result<PathBuf, OpenError> {
        let wrong = |setting, reason: &str| {
            Err(OpenError::Config {
                setting,
                reason: reason.to_owned(),
            })
        };
        if self.scan_rate == Some(0) {
            return wrong(
                "scan_rate",
                "at zero no rebuild would finish; give a rate above it",
            );
        }
        if self.linger < Duration::from_millis(1) {
            return wrong("linger", "give a millisecond or more");
        }
        if !(MIB / 16..=1024 * MIB).contains(&self.queue_bytes) {
            return wrong("queue_bytes", "give a size from 64 KiB to 1 GiB");
        }
        if !(1..=64).contains(&self.threads.unwrap_or(1)) {
            return wrong("threads", "give a number from 1 to 64");
        }
        for family in self.all_given() {
            let refusal = |error: rocksync_sketch::Error| OpenError::Config {
                setting: "scheme",
                reason: error.to_string(),
            };
            family
                .layout
                .empty_sketch(&self.registry)
                .map_err(refusal)?;
            if let Some(Err(reason)) = family.partitions.as_ref().map(Partitions::check) {
                return wrong("partitions", &reason);
            }
        }

        let state_dir = match &self.state_dir {
            Some(dir) => std::path::absolute(dir).map_err(OpenError::io(dir))?,
            None => {
                let mut beside = db.as_os_str().to_owned();
                beside.push(".rocksync");
                beside.into()
            }
        };
        let existing = state_dir
            .ancestors()
            .find_map(|dir| dir.canonicalize().ok());
        if existing.is_some_and(|dir| dir.starts_with(db)) {
            return wrong(
                "state_dir",
                "it is inside the database's directory; name a place outside it",
            );
        }
        if state_dir.join("CURRENT").exists() {
            return wrong(
                "state_dir",
                "it holds a database; name a directory of its own",
            );
        }
        Ok(state_dir)
    }
}

/// Leaves out the hash key, which may be a secret.
impl fmt::Debug for Config {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Config")
            .field("state_dir", &self.state_dir)
            .field("families", &self.families)
            .field("other_families", &self.other_families)
            .finish_non_exhaustive()
    }
}
