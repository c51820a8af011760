//! The two ways to hold one state of an instance: by a snapshot, or by its files.

use std::collections::BTreeMap;

use parking_lot::Mutex;
use rocksdb::{ReadOptions, SnapshotWithThreadMode};

use super::opened::{handle, versions};
use super::versions::{Kind, Versions};
use super::{FamilyRef, KeyVisitor, Reader, RowVisitor, ValueVisitor};
use crate::Engine;
use crate::error::Trouble;
use crate::rocks::compat;

pub(super) fn read_options() -> ReadOptions {
    let mut options = ReadOptions::default();
    // The block cache is for the service's own reads.
    options.fill_cache(false);
    options.set_total_order_seek(true);
    options
}

pub(super) struct Pinned<'a, E: Engine> {
    pub(super) rocks: &'a E,
    /// `None` for an instance that stands still.
    pub(super) snapshot: Option<SnapshotWithThreadMode<'a, E>>,
    pub(super) sequence: u64,
    pub(super) shows_kinds: bool,
}

impl<E: Engine> Pinned<'_, E> {
    fn options(&self) -> ReadOptions {
        self.snapshot_options().unwrap_or_else(read_options)
    }
}

impl<E: Engine> Reader for Pinned<'_, E> {
    fn sequence(&self) -> u64 {
        self.sequence
    }

    fn has_moved(&self) -> bool {
        self.snapshot.is_none() && self.rocks.sequence() > Some(self.sequence)
    }

    fn snapshot_options(&self) -> Option<ReadOptions> {
        let mut options = read_options();
        options.set_snapshot(self.snapshot.as_ref()?);
        Some(options)
    }

    fn read(
        &self,
        family: &FamilyRef,
        keys: &[&[u8]],
        visit: ValueVisitor<'_>,
    ) -> Result<(), Trouble> {
        let handle = handle(self.rocks, family);
        let mut options = self.options();
        // An instance that stands still is our own, and a repair reads neighbours.
        options.fill_cache(self.snapshot.is_none());
        // One at a time, since a batched read holds all of its values in memory at once.
        for (position, key) in keys.iter().enumerate() {
            let value = match &handle {
                Some(Some(handle)) => self.rocks.get_pinned_cf_opt(handle, key, &options),
                Some(None) => self.rocks.get_pinned_opt(key, &options),
                None => Ok(None),
            };
            visit(
                position,
                value.map_err(Trouble::of_family(family))?.as_deref(),
            );
        }
        Ok(())
    }

    fn scan(
        &self,
        family: &FamilyRef,
        from: Option<&[u8]>,
        visit: RowVisitor<'_>,
    ) -> Result<(), Trouble> {
        if from.is_none() && compat::has_hidden_wide_columns(self.rocks, family.id)? {
            return Err(Trouble::of_wide_columns(family));
        }
        versions(self.rocks, family, || self.options(), self.shows_kinds)
            .map_or(Ok(()), |mut rows| scan(&mut rows, family, from, visit))
    }

    fn keys(
        &self,
        family: &FamilyRef,
        from: &[u8],
        until: &[u8],
        visit: KeyVisitor<'_>,
    ) -> Result<(), Trouble> {
        let options = || {
            let mut options = self.options();
            options.set_iterate_upper_bound(until);
            options
        };
        versions(self.rocks, family, options, self.shows_kinds).map_or(Ok(()), |mut rows| {
            keys(&mut rows, family, from, None, visit)
        })
    }
}

/// An iterator for each family. It keeps files from being deleted, but unlike a snapshot it does
/// not make a compaction copy old rows into new files.
pub(super) struct Files<'a, E: Engine> {
    families: Mutex<BTreeMap<u32, Versions<'a, E>>>,
    sequence: u64,
}

impl<'a, E: Engine> Files<'a, E> {
    pub(super) fn new(
        families: impl Iterator<Item = (u32, Versions<'a, E>)>,
        sequence: u64,
    ) -> Self {
        Self {
            families: Mutex::new(families.collect()),
            sequence,
        }
    }
}

impl<E: Engine> Reader for Files<'_, E> {
    fn sequence(&self) -> u64 {
        self.sequence
    }

    fn read(
        &self,
        family: &FamilyRef,
        keys: &[&[u8]],
        visit: ValueVisitor<'_>,
    ) -> Result<(), Trouble> {
        let mut families = self.families.lock();
        for (position, key) in keys.iter().enumerate() {
            let mut value = None;
            if let Some(rows) = families.get_mut(&family.id) {
                rows.0.seek(key);
                rows.0.status().map_err(Trouble::of_family(family))?;
                value = rows.0.value().filter(|_| rows.is_at_row(key));
            }
            visit(position, value);
        }
        Ok(())
    }

    fn scan(
        &self,
        family: &FamilyRef,
        from: Option<&[u8]>,
        visit: RowVisitor<'_>,
    ) -> Result<(), Trouble> {
        (self.families.lock().get_mut(&family.id))
            .map_or(Ok(()), |rows| scan(rows, family, from, visit))
    }

    fn keys(
        &self,
        family: &FamilyRef,
        from: &[u8],
        until: &[u8],
        visit: KeyVisitor<'_>,
    ) -> Result<(), Trouble> {
        let mut families = self.families.lock();
        let Some(rows) = families.get_mut(&family.id) else {
            return Ok(());
        };
        // Only RocksDB knows the order, so it is asked for the first key past the range.
        rows.0.seek(until);
        rows.0.status().map_err(Trouble::of_family(family))?;
        let end = rows.current().map(|(key, _)| key.to_vec());
        keys(rows, family, from, end.as_deref(), visit)
    }
}

fn scan<E: Engine>(
    rows: &mut Versions<'_, E>,
    family: &FamilyRef,
    from: Option<&[u8]>,
    visit: RowVisitor<'_>,
) -> Result<(), Trouble> {
    rows.start_scan(from);
    while let Some((key, value, kind)) = rows.row().map_err(Trouble::of_family(family))? {
        match kind {
            Kind::Delete => {}
            Kind::WideColumns => return Err(Trouble::of_wide_columns(family)),
            _ if visit(key, value).is_break() => break,
            _ => {}
        }
        rows.0.next();
    }
    Ok(())
}

fn keys<E: Engine>(
    rows: &mut Versions<'_, E>,
    family: &FamilyRef,
    from: &[u8],
    end: Option<&[u8]>,
    visit: KeyVisitor<'_>,
) -> Result<(), Trouble> {
    rows.0.seek(from);
    while let Some((key, is_row)) = rows.current()
        && Some(key) != end
        && (!is_row || visit(key).is_continue())
    {
        rows.0.next();
    }
    rows.0.status().map_err(Trouble::of_family(family))
}
