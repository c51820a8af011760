//! Keeps RocksDB replicas in agreement.
//!
//! rocksync hooks a database's writes so that each column family always has an up-to-date linear
//! sketch. Two replicas exchange sketches, learn exactly which rows differ and repair them, at a
//! cost that follows the difference and not the data.
//!
//! It is not replication: it finds and mends what yours has missed. It puts nothing into your
//! database, and keeps its own state in a directory beside it.
//!
//! ```
//! use rocksync::{Config, Db, Policy, rocksdb};
//!
//! # fn main() -> Result<(), Box<dyn std::error::Error>> {
//! # let dir = tempfile::tempdir()?;
//! # let (here, there) = (dir.path().join("here"), dir.path().join("there"));
//! let db = Db::attach(rocksdb::DB::open_default(here)?, Config::default())?;
//! let peer = Db::attach(rocksdb::DB::open_default(there)?, Config::default())?;
//! peer.put(b"ada", b"analyst")?;
//!
//! let report = db.diff(&peer, |row| println!("{:?}: {:?}", row.kind, row.key))?;
//! assert_eq!(report.differences(), 1);
//!
//! db.repair_from(&peer, Policy::Mirror)?;
//! assert_eq!(db.get(b"ada")?.as_deref(), Some(&b"analyst"[..]));
//! # Ok(())
//! # }
//! ```
//!
//! | to | use |
//! | --- | --- |
//! | hook your service's writes | [`Db`] |
//! | leave its write calls as they are | [`Follower`] |
//! | open another program's database | [`Directory`] |
//! | compare, repair, export | [`Handle`], or [`diff`], [`sync`] and [`export`] for all options |

mod batch;
mod config;
mod cursor;
mod database;
mod db;
mod directory;
mod engine;
mod error;
mod family_config;
mod files;
mod follower;
#[cfg(feature = "fuzz")]
#[doc(hidden)]
pub mod fuzzing;
mod gauges;
mod handle;
mod held;
mod history;
mod hook;
mod lease;
mod options;
mod plugin;
mod rescans;
mod shared;
mod site;
mod state;
mod updater;
mod verify;
mod view;

pub use config::Config;
pub use db::{Db, Transaction, Writer};
pub use directory::Directory;
pub use engine::Engine;
pub use error::OpenError;
pub use family_config::{FamilyConfig, Layout};
pub use follower::Follower;
pub use handle::Handle;
pub use rocksdb;
pub use rocksync_protocol as protocol;
#[doc(no_inline)]
pub use rocksync_protocol::{
    DiffOptions, DiffReport, Difference, DifferenceKind, Error, ExportOptions, Policy, Readiness,
    Replica, SketchFile, Stamp, Status, SyncOptions, SyncReport, diff, diff_file, export, sync,
};
pub use rocksync_sketch as sketch;
pub use verify::Verification;
