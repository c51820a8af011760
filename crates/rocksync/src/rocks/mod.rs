//! All that reads or writes a RocksDB: through the `rocksdb` crate, or its files.

pub(crate) mod batch;
pub(crate) mod compat;
pub(crate) mod database;
pub(crate) mod engine;
pub(crate) mod files;
pub(crate) mod options;
pub(crate) mod outside;
pub(crate) mod own;
pub(crate) mod plan;
pub(crate) mod site;
