//! Exchanges and repairs between replicas.

mod compare;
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
mod policy;
mod repair;
mod replica;
mod report;
mod responder;
mod status;
mod store;
mod version;
mod wire;

pub use compare::{CompareReport, compare};
pub use drive::{diff, status, sync};
pub use error::{Error, ErrorKind};
pub use exchange::{Exchange, Step};
pub use file::{diff_file, export};
pub use hasher::RowHasher;
pub use limits::{MAX_KEY_LEN, MAX_MESSAGE_LEN, MAX_VALUE_LEN, PROTOCOL_VERSION};
pub use memory::{MemoryConfig, MemoryStore};
pub use options::{Cancel, DiffOptions, ExportOptions, SyncOptions};
pub use policy::{Merge, Policy};
pub use replica::{Connection, Replica};
pub use report::{
    Action, DiffReport, Difference, DifferenceKind, Progress, RowReport, Skip, SyncReport,
};
pub use responder::{Access, Responder};
pub use rocksync_sketch::{Side, SketchFile};
pub use status::{FamilyStatus, Readiness, Status};
pub use store::{Entry, FamilyView, Outcome, RowRepair, Store, Value, View, ViewRequest};
pub use version::{Stamp, Version, Versioning};
