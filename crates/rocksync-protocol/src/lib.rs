//! Exchanges and repairs between replicas.

mod error;
mod hasher;
mod status;
mod store;
mod version;

pub use error::Error;
pub use hasher::RowHasher;
pub use status::{FamilyStatus, Readiness, Status};
pub use store::{Entry, FamilyView, Outcome, RowRepair, Store, Value, View, ViewRequest};
pub use version::{Stamp, Version, Versioning};
