//! Exchanges and repairs between replicas.

mod error;
mod hasher;
mod limits;
mod memory;
mod options;
mod pending;
mod policy;
mod replica;
mod report;
mod status;
mod store;
mod version;

pub use error::{Error, ErrorKind};
pub use hasher::RowHasher;
pub use limits::{MAX_KEY_LEN, MAX_MESSAGE_LEN, MAX_VALUE_LEN, PROTOCOL_VERSION};
pub use memory::{MemoryConfig, MemoryStore};
pub use options::{Cancel, DiffOptions, ExportOptions, SyncOptions};
pub use pending::{Access, Responder, SketchFile, diff, diff_file, export, status, sync};
pub use policy::{Merge, Policy};
pub use replica::{Connection, Replica};
pub use report::{
    Action, DiffReport, Difference, DifferenceKind, Progress, RowReport, Skip, SyncReport,
};
pub use rocksync_sketch::Side;
pub use status::{FamilyStatus, Readiness, Status};
pub use store::{Entry, FamilyView, Outcome, RowRepair, Store, Value, View, ViewRequest};
pub use version::{Stamp, Version, Versioning};
