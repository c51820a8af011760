//! What callers, stores and transports deal in.

pub(crate) mod cancel;
pub(crate) mod compare_report;
pub(crate) mod error;
pub(crate) mod hasher;
pub(crate) mod key_set;
pub(crate) mod limits;
pub(crate) mod options;
pub(crate) mod partitions;
pub(crate) mod policy;
pub(crate) mod replica;
pub(crate) mod report;
pub(crate) mod selection;
pub(crate) mod status;
pub(crate) mod store;
pub(crate) mod version;
