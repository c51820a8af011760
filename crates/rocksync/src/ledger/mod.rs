//! The state directory: a private RocksDB that holds the ledger, the kept sketches and the checkpoint.

mod commit;
mod entry;
pub(crate) mod keys;
mod ledger;
mod records;
mod sketch_log;

pub(crate) use commit::Commit;
pub(crate) use entry::{Known, push_version, read_version};
pub(crate) use ledger::{Ledger, LedgerReader, LedgerSnapshot};
pub(crate) use records::{Checkpoint, FamilyRecord, Pass, Step, Stored};
pub(crate) use sketch_log::SketchLog;
