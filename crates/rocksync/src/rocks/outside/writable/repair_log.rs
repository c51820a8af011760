//! The WAL file that holds repairs. It is numbered above every other, so it is replayed last.

use std::fs::File;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use crate::cursor::push_slice;
use crate::rocks::batch::{self, Record, Records};
use crate::rocks::files::{LogReader, LogWriter, Owner};

/// The log data in its first batch, by which a later run knows it.
const MARK: &[u8] = b"rocksync repair";

fn first_batch(sequence: u64) -> Vec<u8> {
    let mut batch = batch::header(sequence, 0);
    batch.push(batch::LOG_DATA);
    push_slice(&mut batch, MARK);
    batch
}

pub(crate) struct RepairLog {
    path: PathBuf,
    pub(super) number: u64,
    pub(super) writer: LogWriter,
    /// For another thread to sync.
    pub(super) file: Arc<File>,
}

impl RepairLog {
    pub(crate) fn is_one(path: &Path, number: u64) -> io::Result<bool> {
        let first = LogReader::open(path, number)?
            .next_record()?
            .unwrap_or_default();
        Ok(batch::start(&first).is_some_and(|sequence| first == first_batch(sequence)))
    }

    /// After a torn log, recovery goes on only at exactly the sequence number that it expects. So
    /// the first batch is an empty one with that number, as RocksDB's own is after a crash.
    pub(super) fn create(
        owner: &Owner,
        path: PathBuf,
        number: u64,
        expected: u64,
    ) -> io::Result<Self> {
        Self::write(owner, path, number, |writer| {
            writer.push(&first_batch(expected))
        })
    }

    /// Replaces a log by one that has, of its first `len` bytes, only the records that `keep` accepts.
    /// That also leaves a torn end behind, and any backup that shares the file by a hard link.
    pub(super) fn rewrite(
        owner: &Owner,
        path: PathBuf,
        number: u64,
        len: u64,
        mut keep: impl FnMut(Record<'_>) -> bool,
    ) -> io::Result<Self> {
        let mut old = LogReader::open(&path, number)?;
        Self::write(owner, path, number, |writer| {
            writer.push(&old.next_record()?.unwrap_or_default())?;
            while let Some(batch) = old.next_record()? {
                if old.offset() > len {
                    writer.push(&batch)?;
                    continue;
                }
                let mut kept = Vec::new();
                let mut count = 0;
                for record in Records::new(batch::split(&batch).1)
                    .flatten()
                    .filter(|record| keep(*record))
                {
                    record.push_to(&mut kept);
                    count += 1;
                }
                if let (Some(start), 1..) = (batch::start(&batch), count) {
                    writer.push(&[batch::header(start, count), kept].concat())?;
                }
            }
            Ok(())
        })
    }

    fn write(
        owner: &Owner,
        path: PathBuf,
        number: u64,
        fill: impl FnOnce(&mut LogWriter) -> io::Result<()>,
    ) -> io::Result<Self> {
        let new = owner.create(path.clone())?;
        let mut writer = LogWriter::new(new.file.try_clone()?, 0);
        fill(&mut writer)?;
        writer.flush()?;
        Ok(Self {
            file: Arc::new(new.install()?),
            path,
            number,
            writer,
        })
    }

    pub(super) fn path(&self) -> &Path {
        &self.path
    }
}
