//! The user's database as the updater sees it, with its kind erased.

mod opened;
mod readers;
mod row_write;
mod snapshot_gate;
mod tally;
mod versions;

use std::ops::ControlFlow;
use std::sync::Arc;

use rocksdb::ReadOptions;
use rocksync_protocol::Outcome;

pub(crate) use self::opened::{Copies, Opened};
pub(crate) use self::row_write::{Erase, RowWrite};
use crate::error::Trouble;
use crate::rocks::files::Logs;

/// A family that is dropped and made again keeps its name, but not its id.
#[derive(Clone, Debug)]
pub(crate) struct FamilyRef {
    pub(crate) id: u32,
    pub(crate) name: String,
}

pub(crate) type RowVisitor<'a> = &'a mut dyn FnMut(&[u8], &[u8]) -> ControlFlow<()>;
pub(crate) type KeyVisitor<'a> = &'a mut dyn FnMut(&[u8]) -> ControlFlow<()>;
pub(crate) type ValueVisitor<'a> = &'a mut dyn FnMut(usize, Option<&[u8]>);
pub(crate) type BoxedReader<'a> = Box<dyn Reader + 'a>;

/// What became of a [`RowWrite`].
#[derive(Clone)]
pub(crate) struct Written {
    pub(crate) outcome: Outcome,
    /// How many sequence numbers it took.
    pub(crate) sequences: u32,
}

impl Written {
    pub(crate) fn all(rows: &[RowWrite<'_>], outcome: Result<(), String>) -> Vec<Self> {
        let outcome = outcome.map_or_else(Outcome::Failed, |()| Outcome::Applied);
        let written = |row: &RowWrite<'_>| Self {
            outcome: outcome.clone(),
            sequences: row.sequences(),
        };
        rows.iter().map(written).collect()
    }
}

/// How a flush has ended.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Flush {
    Done,
    /// The database's background work has been cancelled.
    Cancelled,
    Failed,
}

impl From<Result<(), rocksdb::Error>> for Flush {
    fn from(outcome: Result<(), rocksdb::Error>) -> Self {
        match outcome.map_err(|error| error.kind()) {
            Ok(()) => Self::Done,
            Err(rocksdb::ErrorKind::ShutdownInProgress) => Self::Cancelled,
            Err(_) => Self::Failed,
        }
    }
}

pub(crate) trait Database: Send + Sync {
    fn sequence(&self) -> u64;
    fn has(&self, family: &FamilyRef) -> bool;
    fn reader(&self) -> Result<BoxedReader<'_>, Trouble>;
    /// Its logs, with every logged write so far in their files.
    fn logs(&self) -> Logs;
    /// How each of these rows must be erased, if its program may yet single-delete it.
    fn erasures(&self, family: &FamilyRef, keys: &[&[u8]]) -> Result<Vec<Erase>, Trouble>;
    fn write_rows(&self, family: &FamilyRef, rows: &[RowWrite<'_>]) -> Vec<Written>;

    /// Waits for what [`Database::reader`] would wait for.
    fn prepare_reader(&self) -> Result<(), Trouble> {
        Ok(())
    }

    /// A reader of what `options` show, which holds on to files instead of a snapshot.
    fn pin_files(
        &self,
        _families: &[&FamilyRef],
        _options: &dyn Fn() -> ReadOptions,
        _sequence: u64,
    ) -> Option<BoxedReader<'_>> {
        None
    }

    /// Flushes these families, or all of them together where flushes are atomic.
    fn flush(&self, _families: &[&FamilyRef]) -> Result<(), rocksdb::Error> {
        Ok(())
    }

    /// Whether reads use this table file. `None` if there is no telling.
    fn uses_table(&self, _number: u64) -> Option<bool> {
        None
    }

    fn has_timestamps(&self, _family: &str) -> bool {
        false
    }
}

/// Reads one state of the database. A family that has been dropped reads as empty.
pub(crate) trait Reader: Send + Sync {
    fn sequence(&self) -> u64;
    /// Shows `visit` each key's position in `keys`, and its value.
    fn read(
        &self,
        family: &FamilyRef,
        keys: &[&[u8]],
        visit: ValueVisitor<'_>,
    ) -> Result<(), Trouble>;
    /// Visits rows in the family's own order. One with wide columns is an error.
    fn scan(
        &self,
        family: &FamilyRef,
        from: Option<&[u8]>,
        visit: RowVisitor<'_>,
    ) -> Result<(), Trouble>;
    /// Visits the keys from `from` up to but not including `until`.
    fn keys(
        &self,
        family: &FamilyRef,
        from: &[u8],
        until: &[u8],
        visit: KeyVisitor<'_>,
    ) -> Result<(), Trouble>;

    /// Options that read from its snapshot, if it has one.
    fn snapshot_options(&self) -> Option<ReadOptions> {
        None
    }

    /// Whether a new read would show later writes, as once a secondary instance has caught up.
    fn has_moved(&self) -> bool {
        false
    }

    /// Makes sure that later writes do not show, for a reader that would put that off.
    fn settle(&self) -> Result<(), Trouble> {
        Ok(())
    }
}

self_cell::self_cell! {
    /// A reader that keeps its database open.
    pub(crate) struct Snapshot {
        owner: Arc<dyn Database>,
        #[covariant]
        dependent: BoxedReader,
    }
}

impl Snapshot {
    pub(crate) fn take(database: Arc<dyn Database>) -> Result<Arc<Self>, Trouble> {
        Self::try_new(database, |database| database.reader()).map(Arc::new)
    }

    /// The same state of these families, in a form that keeps no row from being compacted away.
    /// `None` if this one is in that form.
    pub(crate) fn loosened(&self, families: &[&FamilyRef]) -> Option<Arc<Self>> {
        let rows = self.rows();
        rows.snapshot_options()?;
        let loosened = Self::try_new(Arc::clone(self.borrow_owner()), |database| {
            let options = || rows.snapshot_options().unwrap_or_default();
            (database.pin_files(families, &options, rows.sequence())).ok_or(())
        });
        loosened.ok().map(Arc::new)
    }

    pub(crate) fn database(&self) -> &dyn Database {
        &**self.borrow_owner()
    }

    pub(crate) fn rows(&self) -> &dyn Reader {
        &**self.borrow_dependent()
    }
}
