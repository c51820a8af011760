//! The state on disk: for each family a ledger, which maps every key to its fingerprint and version.
//!
//! A ledger is a stack of runs, each of pages of entries in order of key hash. A small RocksDB
//! lists the runs, and holds the kept sketches and the checkpoint, so that all change at once.

mod commit;
mod entry;
mod filter;
mod keys;
mod lookup;
mod merge;
mod migration;
mod page;
mod records;
mod run;
mod run_writer;
mod sketch_log;
mod splits;
mod stack;
mod store;
#[cfg(test)]
mod tests;

pub(crate) use commit::Commit;
pub(crate) use entry::{Entries, Held, Known};
pub(crate) use lookup::Wanted;
pub(crate) use migration::OldState;
pub(crate) use records::{Checkpoint, FamilyRecord, Pass, Step, Stored};
pub(crate) use run_writer::RunWriter;
pub(crate) use sketch_log::SketchLog;
pub(crate) use splits::Splits;
pub(crate) use stack::{Ledger, SLICE_ENTRIES};
pub(crate) use store::Store;
