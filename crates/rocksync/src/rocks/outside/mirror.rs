//! Our own copy of a followed program's live logs, which is all the WAL that a secondary instance sees.
//!
//! RocksDB's secondary spins for ever on a recycled log, and takes damage for a write that is still
//! under way. The copy has only whole records, each checked, in the plain format.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io;
use std::path::PathBuf;

use crate::rocks::database::Copies;
use crate::rocks::files::{self, LogReader, LogWriter, Replay, WalDir, log_path};

struct Tail {
    /// It stays readable after the program has deleted the file.
    original: LogReader,
    copy: LogWriter,
}

impl Tail {
    /// A log whose rows are flushed can be renamed and written over at any time, which looks like damage.
    fn unless_recycled<T: Default>(&self, read: io::Result<T>) -> io::Result<T> {
        match read {
            Err(_) if self.original.is_recycled() && !self.original.path().exists() => {
                Ok(T::default())
            }
            read => read,
        }
    }

    fn has_record(&mut self) -> io::Result<bool> {
        let read = self.original.has_record();
        self.unless_recycled(read)
    }

    fn next_record(&mut self) -> io::Result<Option<Vec<u8>>> {
        let read = self.original.next_record();
        self.unless_recycled(read)
    }
}

pub(super) struct Mirror {
    pub(super) dir: WalDir,
    /// How many records have been copied.
    pub(super) records: u64,
    tails: BTreeMap<u64, Tail>,
    /// The log that was copied from last. Those before it are complete.
    current: u64,
    replay: Replay,
}

impl Mirror {
    pub(super) fn new(dir: PathBuf) -> io::Result<Self> {
        files::unless_gone(fs::remove_dir_all(&dir))?;
        fs::create_dir_all(&dir)?;
        Ok(Self {
            dir: WalDir(dir),
            records: 0,
            tails: BTreeMap::new(),
            current: 0,
            replay: Replay::default(),
        })
    }

    pub(super) fn copies(&self) -> Copies {
        Copies {
            dir: self.dir.clone(),
            sequence: self.replay.reached(),
        }
    }

    /// Makes each copy as long as its original, with zeros. A read-only open holds it to the length
    /// that the MANIFEST gives. A secondary would take the zeros for read.
    pub(super) fn pad(&self) -> io::Result<()> {
        for tail in self.tails.values() {
            if let Some(original) = files::unless_gone(tail.original.path().metadata())? {
                tail.copy.pad(original.len())?;
            }
        }
        Ok(())
    }

    /// Whether another file has taken the name of one of the logs.
    pub(super) fn is_replaced(&self) -> bool {
        self.tails.values().any(|tail| tail.original.is_replaced())
    }

    /// Drops the logs below `oldest`.
    pub(super) fn retire(&mut self, oldest: u64) -> io::Result<()> {
        let mut retired = self.tails.extract_if(..oldest, |_, _| true);
        retired.try_for_each(|(number, _)| fs::remove_file(log_path(&self.dir.0, number)))
    }

    /// Copies what is new in `wal`, from log `oldest` on.
    pub(super) fn refresh(&mut self, wal: &WalDir, oldest: u64) -> io::Result<()> {
        for (number, path) in wal.live()? {
            if number >= oldest
                && !self.tails.contains_key(&number)
                && let Some(original) = files::unless_gone(LogReader::open(&path, number))?
            {
                let copy = LogWriter::new(File::create(log_path(&self.dir.0, number))?, 0);
                self.tails.insert(number, Tail { original, copy });
            }
        }
        // A log is complete once a later one has a record. One that was made ahead of need proves nothing.
        let mut newest = self.current;
        for (number, tail) in self.tails.range_mut(self.current..).rev() {
            if *number > newest && tail.has_record()? {
                newest = *number;
            }
        }
        for (number, tail) in self.tails.range_mut(self.current..=newest) {
            while let Some(batch) = tail.next_record()? {
                self.replay.take(&batch, &tail.original)?;
                tail.copy.push(&batch)?;
                self.records += 1;
            }
            tail.copy.flush()?;
            if *number < newest {
                self.replay.end(&mut tail.original)?;
            }
        }
        self.current = newest;
        Ok(())
    }
}

impl Drop for Mirror {
    fn drop(&mut self) {
        // What is left goes when the next mirror is made.
        let _ = fs::remove_dir_all(&self.dir.0);
    }
}
