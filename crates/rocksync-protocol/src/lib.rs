//! Finds and repairs the rows in which two replicas differ, at a cost that follows the size of the
//! difference.
//!
//! This crate knows no database, socket or async runtime. A [`Store`] supplies the rows: the
//! `rocksync` crate makes one of a RocksDB. A [`Replica`] is a store, or a transport's client of
//! one, with a [`Responder`] at the other end. [`diff`] and [`sync`] block until they are done, and
//! an [`Exchange`] is the same work as a state machine that takes bytes and gives bytes.
//!
//! ```
//! use rocksync_protocol::{DiffOptions, MemoryConfig, MemoryStore, SyncOptions, diff, sync};
//!
//! let primary = MemoryStore::new(MemoryConfig::default())?;
//! let copy = MemoryStore::new(MemoryConfig::default())?;
//! primary.put("users", "ada", "1815")?;
//! copy.put("users", "ada", "1851")?;
//!
//! let found = diff(&primary, &copy, &DiffOptions::default(), |row| println!("{row:?}"))?;
//! assert_eq!(found.changed, 1);
//!
//! sync(&primary, &copy, &SyncOptions::default(), |_| {})?;
//! assert_eq!(copy.rows("users"), primary.rows("users"));
//! # Ok::<(), rocksync_protocol::Error>(())
//! ```

mod census;
mod drive;
mod exchange;
mod file;
mod memory;
mod model;
mod parallel;
mod patch;
mod repair;
mod responder;
mod search;
mod wire;

pub use census::{Census, CensusStep};
pub use drive::{PeerVersion, compare, diff, register_metrics, status, sync};
pub use exchange::{Exchange, Step};
pub use file::{diff_file, export};
pub use memory::{MemoryConfig, MemoryStore};
pub use model::cancel::Cancel;
pub use model::compare_report::CompareReport;
pub use model::error::{Error, ErrorKind};
pub use model::hasher::RowHasher;
pub use model::limits::{
    MAX_KEY_LEN, MAX_MESSAGE_LEN, MAX_PARTITIONS, MAX_RANGES, MAX_VALUE_LEN, PROTOCOL_VERSION,
};
pub use model::options::{DiffOptions, ExportOptions, SyncOptions};
pub use model::partitions::PartitionFunction;
pub use model::policy::{Merge, Policy};
pub use model::replica::{Connection, Replica};
pub use model::report::{
    Action, Change, DiffReport, Difference, DifferenceKind, Progress, RowReport, Skip, SyncReport,
};
pub use model::selection::{Selection, SelectionBuilder};
pub use model::status::{FamilyStatus, Readiness, Status};
pub use model::store::{Entry, FamilyView, Outcome, RowRepair, Store, Value, View, ViewRequest};
pub use model::version::{Stamp, Version, Versioning};
pub use patch::{ApplyOptions, PatchRow, Patched, apply};
pub use responder::{Access, Responder};
pub use rocksync_sketch::{Side, SketchFile};
