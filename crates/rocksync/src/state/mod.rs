//! The state directory: a private RocksDB that holds the ledger, the kept sketches and the checkpoint.

mod commit;
mod entry;
pub(crate) mod keys;
mod ledger;
mod records;
mod sketch_log;

use std::path::Path;
use std::{fs, io};

pub(crate) use commit::Commit;
pub(crate) use entry::{Known, push_version, read_version};
pub(crate) use ledger::{Ledger, LedgerReader, LedgerSnapshot};
pub(crate) use records::{Checkpoint, FamilyRecord, Pass, Step, Stored};
pub(crate) use sketch_log::SketchLog;

/// Makes the state directory, for its owner alone: it holds the database's keys and the hash key.
pub(crate) fn create_dir(dir: &Path) -> io::Result<()> {
    dir.parent().map_or(Ok(()), fs::create_dir_all)?;
    let mut builder = fs::DirBuilder::new();
    #[cfg(unix)]
    std::os::unix::fs::DirBuilderExt::mode(&mut builder, 0o700);
    builder.recursive(true).create(dir)
}
