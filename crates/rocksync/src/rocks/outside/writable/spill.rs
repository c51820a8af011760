//! Makes table files of the log's rows on another thread, while repairs go on into the log.
//!
//! The thread changes no file of the database's, so a spill that is never finished has no effect.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io;
use std::path::PathBuf;
use std::sync::Arc;
use std::thread::JoinHandle;

use super::logged_keys::LoggedKeys;
use super::tables::{self, Rows};
use crate::rocks::batch::{self, Records};
use crate::rocks::database::FamilyRef;
use crate::rocks::files::{self, LogReader, OptionsFile, Table};
use crate::rocks::options::{self, Order};
use crate::system;

/// One for the tables of erasures, and one for those of puts.
pub(super) const SEQUENCES: u64 = 2;

/// Which rows can move to table files.
#[derive(Clone, Default)]
pub(super) struct Movable {
    /// The families whose rows can, with their names and orders.
    pub(super) families: BTreeMap<u32, (String, Order)>,
    pub(super) logged_keys: Arc<LoggedKeys>,
}

impl Movable {
    pub(super) fn holds(&self, family: u32, key: &[u8]) -> bool {
        (self.families.get(&family))
            .is_some_and(|(_, order)| !self.logged_keys.holds(family, key, *order))
    }
}

/// The greatest key of each family among some rows, bytewise. A repair in order of key stays above them.
#[derive(Clone, Default)]
pub(super) struct Ceilings(BTreeMap<u32, Vec<u8>>);

impl Ceilings {
    pub(super) fn reach(&self, family: u32, key: &[u8]) -> bool {
        self.0
            .get(&family)
            .is_some_and(|ceiling| key <= &ceiling[..])
    }

    pub(super) fn raise(&mut self, family: u32, key: &[u8]) {
        if !self.reach(family, key) {
            self.0.insert(family, key.to_vec());
        }
    }
}

/// The rows to move: those that can, in the first `log_len` bytes of a log.
pub(super) struct Batch {
    pub(super) log_file: Arc<File>,
    pub(super) log_path: PathBuf,
    pub(super) log_number: u64,
    pub(super) log_len: u64,
    pub(super) movable: Movable,
    pub(super) ceilings: Ceilings,
    pub(super) options: OptionsFile,
    /// The last of the sequence numbers that are set aside for it.
    pub(super) last_sequence: u64,
    pub(super) scratch: PathBuf,
}

/// Each family's tables and their files, the oldest first.
pub(super) type Made = BTreeMap<u32, Vec<(Table, PathBuf)>>;

impl Batch {
    fn make_tables(&self) -> io::Result<Made> {
        files::unless_gone(fs::remove_dir_all(&self.scratch))?;
        let mut made = Made::new();
        for (id, rows) in self.read()? {
            let name = self.movable.families[&id].0.clone();
            let options =
                options::for_new_tables(&self.options, &name).map_err(io::Error::other)?;
            let family = FamilyRef { id, name };
            let layers = (self.last_sequence + 1 - SEQUENCES..).zip(rows.layers());
            for (sequence, layer) in layers.filter(|(_, layer)| !layer.is_empty()) {
                let dir = self.scratch.join(format!("{id}-{sequence}"));
                let table = tables::make(&dir, &options, &family, &layer, sequence)?;
                made.entry(id).or_default().push(table);
            }
        }
        // A power cut must not leave the tables without the rows that stay.
        self.log_file.sync_data().map(|()| made)
    }

    fn read(&self) -> io::Result<BTreeMap<u32, Rows>> {
        let mut families: BTreeMap<u32, Rows> = BTreeMap::new();
        let mut log = LogReader::open(&self.log_path, self.log_number)?;
        while log.offset() < self.log_len {
            let cut_short = || files::damaged(&self.log_path, "is cut short");
            let batch = log.next_record()?.ok_or_else(cut_short)?;
            for record in Records::new(batch::split(&batch).1).flatten() {
                if self.movable.holds(record.family, record.key) {
                    families.entry(record.family).or_default().add(record);
                }
            }
        }
        Ok(families)
    }
}

/// Dropping it waits for its thread, and removes its files.
pub(super) struct Spill {
    pub(super) batch: Arc<Batch>,
    /// What its rows cost in memory.
    pub(super) cost: u64,
    thread: Option<JoinHandle<io::Result<Made>>>,
}

impl Spill {
    pub(super) fn start(batch: Batch, cost: u64) -> io::Result<Self> {
        let batch = Arc::new(batch);
        let own = Arc::clone(&batch);
        let thread = system::spawn("rocksync-tables", move || own.make_tables())?;
        Ok(Self {
            batch,
            cost,
            thread: Some(thread),
        })
    }

    pub(super) fn is_made(&self) -> bool {
        self.thread.as_ref().is_none_or(JoinHandle::is_finished)
    }

    pub(super) fn wait(&mut self) -> io::Result<Made> {
        let outcome = self.thread.take().and_then(|thread| thread.join().ok());
        outcome.unwrap_or_else(|| Err(io::Error::other("making table files panicked")))
    }
}

impl Drop for Spill {
    fn drop(&mut self) {
        let _ = self.wait();
        // The next spill removes what stays.
        let _ = fs::remove_dir_all(&self.batch.scratch);
    }
}
