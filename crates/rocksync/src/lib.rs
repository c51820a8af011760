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

mod config;
mod error;
#[cfg(feature = "fuzz")]
#[doc(hidden)]
pub mod fuzzing;
mod history;
mod hook;
mod lease;
mod ledger;
mod open;
mod partitions;
mod report;
mod rocks;
mod source;
mod spill;
mod stamps;
mod system;
mod updater;
mod view;

use rocksync_sketch::cursor;

pub use config::{Config, FamilyConfig, KeyOrder, Layout, Partitions};
pub use error::OpenError;
pub use open::{Db, Directory, Follower, Handle, Transaction, Writer};
pub use rocks::engine::Engine;
pub use rocksdb;
pub use rocksync_protocol as protocol;
#[doc(no_inline)]
pub use rocksync_protocol::{
    DiffOptions, DiffReport, Difference, DifferenceKind, Error, ExportOptions, Policy, Readiness,
    Replica, Selection, SketchFile, Stamp, Status, SyncOptions, SyncReport, diff, diff_file,
    export, sync,
};
pub use rocksync_sketch as sketch;
pub use view::verify::Verification;
