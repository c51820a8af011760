//! The user's database as the updater sees it, with its kind erased.

use std::ops::ControlFlow;
use std::sync::Arc;

use rocksdb::{DBWALIterator, ReadOptions, SnapshotWithThreadMode};
use rocksync_protocol::{Outcome, RowRepair};

use crate::Engine;
use crate::batch::{self, DEFAULT_FAMILY};
use crate::error::Trouble;

/// A family that is dropped and made again keeps its name, but not its id.
#[derive(Clone, Debug)]
pub(crate) struct FamilyRef {
    pub(crate) id: u32,
    pub(crate) name: String,
}

pub(crate) type RowVisitor<'a> = &'a mut dyn FnMut(&[u8], &[u8]) -> ControlFlow<()>;
pub(crate) type ValueVisitor<'a> = &'a mut dyn FnMut(usize, Option<&[u8]>);

pub(crate) trait Database: Send + Sync {
    fn sequence(&self) -> u64;
    fn has(&self, family: &FamilyRef) -> bool;
    fn reader(&self) -> Box<dyn Reader + '_>;
    fn log_after(&self, sequence: u64) -> Option<DBWALIterator>;
    fn flush(&self, family: &FamilyRef) -> Result<(), rocksdb::Error>;
    fn write_rows(&self, family: &FamilyRef, rows: &[&RowRepair]) -> Vec<Outcome>;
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
    /// Visits rows in the family's own order, from `from` up to but not including `until`.
    fn scan(
        &self,
        family: &FamilyRef,
        from: Option<&[u8]>,
        until: Option<&[u8]>,
        visit: RowVisitor<'_>,
    ) -> Result<(), Trouble>;
}

type BoxedReader<'a> = Box<dyn Reader + 'a>;

self_cell::self_cell! {
    /// A reader that keeps its database open.
    pub(crate) struct Snapshot {
        owner: Arc<dyn Database>,
        #[covariant]
        dependent: BoxedReader,
    }
}

impl Snapshot {
    pub(crate) fn take(database: Arc<dyn Database>) -> Arc<Self> {
        Arc::new(Self::new(database, |database| database.reader()))
    }

    pub(crate) fn database(&self) -> &dyn Database {
        &**self.borrow_owner()
    }

    pub(crate) fn rows(&self) -> &dyn Reader {
        &**self.borrow_dependent()
    }
}

pub(crate) struct Opened<E> {
    rocks: Arc<E>,
    /// Read-only and secondary instances take no snapshots, and need none: they move only when told to.
    stands_still: bool,
}

impl<E: Engine> Opened<E> {
    pub(crate) fn live(rocks: &Arc<E>) -> Arc<dyn Database> {
        Arc::new(Self {
            rocks: Arc::clone(rocks),
            stands_still: false,
        })
    }

    pub(crate) fn still(rocks: &Arc<E>) -> Arc<dyn Database> {
        Arc::new(Self {
            rocks: Arc::clone(rocks),
            stands_still: true,
        })
    }
}

/// `Some(None)` is the default family.
fn handle<'a, E: Engine>(rocks: &'a E, family: &FamilyRef) -> Option<Option<E::Family<'a>>> {
    if family.id == DEFAULT_FAMILY {
        return Some(None);
    }
    rocks
        .family(&family.name)
        .filter(|handle| batch::family_id(handle) == family.id)
        .map(Some)
}

impl<E: Engine> Database for Opened<E> {
    fn sequence(&self) -> u64 {
        self.rocks.sequence()
    }

    fn has(&self, family: &FamilyRef) -> bool {
        handle(&*self.rocks, family).is_some()
    }

    fn reader(&self) -> Box<dyn Reader + '_> {
        let snapshot = (!self.stands_still).then(|| SnapshotWithThreadMode::new(&*self.rocks));
        let sequence = snapshot
            .as_ref()
            .map_or_else(|| self.sequence(), SnapshotWithThreadMode::sequence_number);
        Box::new(Pinned {
            rocks: &*self.rocks,
            snapshot,
            sequence,
        })
    }

    fn log_after(&self, sequence: u64) -> Option<DBWALIterator> {
        self.rocks.log_after(sequence)
    }

    fn flush(&self, family: &FamilyRef) -> Result<(), rocksdb::Error> {
        handle(&*self.rocks, family)
            .map_or(Ok(()), |handle| self.rocks.flush_family(handle.as_ref()))
    }

    fn write_rows(&self, family: &FamilyRef, rows: &[&RowRepair]) -> Vec<Outcome> {
        let written = match handle(&*self.rocks, family) {
            Some(handle) => self
                .rocks
                .write_rows(handle.as_ref(), rows)
                .map_err(rocksdb::Error::into_string),
            None => Err("its family was dropped".to_owned()),
        };
        written.unwrap_or_else(|cause| vec![Outcome::Failed(cause); rows.len()])
    }
}

struct Pinned<'a, E: Engine> {
    rocks: &'a E,
    snapshot: Option<SnapshotWithThreadMode<'a, E>>,
    sequence: u64,
}

impl<E: Engine> Pinned<'_, E> {
    fn options(&self) -> ReadOptions {
        let mut options = ReadOptions::default();
        // The block cache is for the service's own reads.
        options.fill_cache(false);
        options.set_total_order_seek(true);
        if let Some(snapshot) = &self.snapshot {
            options.set_snapshot(snapshot);
        }
        options
    }
}

impl<E: Engine> Reader for Pinned<'_, E> {
    fn sequence(&self) -> u64 {
        self.sequence
    }

    fn read(
        &self,
        family: &FamilyRef,
        keys: &[&[u8]],
        visit: ValueVisitor<'_>,
    ) -> Result<(), Trouble> {
        let (handle, options) = (handle(self.rocks, family), self.options());
        // One at a time, since a batched read holds all of its values in memory at once.
        for (position, key) in keys.iter().enumerate() {
            let value = match &handle {
                Some(Some(handle)) => self.rocks.get_pinned_cf_opt(handle, key, &options),
                Some(None) => self.rocks.get_pinned_opt(key, &options),
                None => Ok(None),
            };
            visit(position, value.map_err(Trouble::of_database)?.as_deref());
        }
        Ok(())
    }

    fn scan(
        &self,
        family: &FamilyRef,
        from: Option<&[u8]>,
        until: Option<&[u8]>,
        visit: RowVisitor<'_>,
    ) -> Result<(), Trouble> {
        let Some(handle) = handle(self.rocks, family) else {
            return Ok(());
        };
        let mut options = self.options();
        if let Some(until) = until {
            options.set_iterate_upper_bound(until);
        }
        let mut rows = self.rocks.iterate(handle.as_ref(), options);
        match from {
            Some(from) => rows.seek(from),
            None => rows.seek_to_first(),
        }
        while let Some((key, value)) = rows.item()
            && visit(key, value).is_continue()
        {
            rows.next();
        }
        rows.status().map_err(Trouble::of_database)
    }
}
