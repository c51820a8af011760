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

mod cancel;
mod compare;
mod counters;
mod drive;
mod error;
mod exchange;
mod file;
mod hasher;
mod key_check;
mod limits;
mod link;
mod memory;
mod options;
mod parallel;
mod patch;
mod policy;
mod repair;
mod replica;
mod report;
mod responder;
mod status;
mod store;
mod version;
mod wire;

pub use cancel::Cancel;
pub use compare::{CompareReport, compare};
pub use counters::register_metrics;
pub use drive::{diff, status, sync};
pub use error::{Error, ErrorKind};
pub use exchange::{Exchange, Step};
pub use file::{diff_file, export};
pub use hasher::RowHasher;
pub use limits::{MAX_KEY_LEN, MAX_MESSAGE_LEN, MAX_VALUE_LEN, PROTOCOL_VERSION};
pub use memory::{MemoryConfig, MemoryStore};
pub use options::{DiffOptions, ExportOptions, SyncOptions};
pub use patch::{ApplyOptions, PatchRow, Patched, apply};
pub use policy::{Merge, Policy};
pub use replica::{Connection, Replica};
pub use report::{
    Action, Change, DiffReport, Difference, DifferenceKind, Progress, RowReport, Skip, SyncReport,
};
pub use responder::{Access, Responder};
pub use rocksync_sketch::{Side, SketchFile};
pub use status::{FamilyStatus, Readiness, Status};
pub use store::{Entry, FamilyView, Outcome, RowRepair, Store, Value, View, ViewRequest};
pub use version::{Stamp, Version, Versioning};
