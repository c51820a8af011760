//! An instance of RocksDB as a [`Database`].

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use rocksdb::{ErrorKind, ReadOptions};

use super::readers::{Files, Pinned, read_options};
use super::snapshot_gate::SnapshotGate;
use super::tally::{MOST_SKIPPED, Tallier, Tally};
use super::versions::Versions;
use super::{BoxedReader, Database, Erase, FamilyRef, RowWrite, Written};
use crate::Engine;
use crate::error::Trouble;
use crate::rocks::batch::{self, DEFAULT_FAMILY, UNNAMED_FAMILY};
use crate::rocks::compat::{Snapshot, Trailers};
use crate::rocks::files::{Logs, WalDir};
use crate::rocks::options::Way;
use crate::rocks::site::Site;

pub(crate) struct Opened<E> {
    rocks: Arc<E>,
    wal: WalDir,
    nature: Nature,
    /// A TTL database's iterators hide what tells a key from its trailer. It takes no wide columns.
    shows_kinds: bool,
}

enum Nature {
    /// The service's own.
    Live {
        gate: Box<SnapshotGate>,
        flushes_atomically: bool,
        /// A recycled log that has no batch of its own reads as damaged. Under two-phase commit it
        /// outlives the next open, and the open after that fails.
        writes_after_flush: bool,
        /// For where only a snapshot tells the sequence number, and none can be taken.
        last_sequence: AtomicU64,
    },
    /// Read-only and secondary instances take no snapshots, and need none: they move only when told to.
    Still { copies: Option<Copies> },
}

/// Our copies of a followed program's logs.
pub(crate) struct Copies {
    pub(crate) dir: WalDir,
    /// The last write in them. An instance can tell of less once they are flushed, since a single
    /// delete that cancels its put leaves no trace in a table.
    pub(crate) sequence: u64,
}

impl<E: Engine> Opened<E> {
    pub(crate) fn live(rocks: &Arc<E>, site: &Site) -> Arc<dyn Database> {
        Arc::new(Self {
            rocks: Arc::clone(rocks),
            wal: site.wal.clone(),
            nature: Nature::Live {
                gate: Box::new(SnapshotGate::new(&site.path)),
                flushes_atomically: site.options.database.is_on("atomic_flush"),
                writes_after_flush: site.options.database.is_on("recycle_log_file_num"),
                last_sequence: AtomicU64::new(0),
            },
            shows_kinds: !(site.options.traits("default", Way::Hook))
                .is_some_and(|own| own.has_ttl),
        })
    }

    pub(crate) fn still(rocks: &Arc<E>, site: &Site, copies: Option<Copies>) -> Arc<dyn Database> {
        Arc::new(Self {
            rocks: Arc::clone(rocks),
            wal: site.wal.clone(),
            nature: Nature::Still { copies },
            shows_kinds: true,
        })
    }

    fn snapshot(&self) -> Result<Option<Snapshot<'_, E>>, Trouble> {
        match &self.nature {
            Nature::Live { gate, .. } => gate.pass(|| Some(Snapshot::take(&*self.rocks))),
            Nature::Still { .. } => Ok(None),
        }
    }
}

/// `Some(None)` is the default family.
pub(super) fn handle<'a, E: Engine>(
    rocks: &'a E,
    family: &FamilyRef,
) -> Option<Option<E::Family<'a>>> {
    if family.id == DEFAULT_FAMILY {
        return Some(None);
    }
    rocks
        .family(&family.name)
        .filter(|handle| match batch::family_id(handle) {
            UNNAMED_FAMILY => !has_timestamps(rocks, &family.name),
            id => id == family.id,
        })
        .map(Some)
}

fn has_timestamps<E: Engine>(rocks: &E, family: &str) -> bool {
    let options = read_options();
    let read = match rocks.family(family) {
        Some(handle) => rocks.get_cf_opt(&handle, b"", &options),
        None if family == "default" => rocks.get_opt(b"", &options),
        None => Ok(None),
    };
    read.is_err_and(|error| {
        error.kind() == ErrorKind::InvalidArgument && error.as_ref().contains("timestamp")
    })
}

pub(super) fn versions<'a, E: Engine>(
    rocks: &'a E,
    family: &FamilyRef,
    options: impl Fn() -> ReadOptions,
    shows_kinds: bool,
) -> Option<Versions<'a, E>> {
    let handle = handle(rocks, family)?;
    let iterate = |options| rocks.iterate(handle.as_ref(), options);
    Some(Versions::new(iterate, options, shows_kinds))
}

impl<E: Engine> Database for Opened<E> {
    fn sequence(&self) -> u64 {
        match (self.rocks.sequence(), &self.nature) {
            (None, Nature::Live { last_sequence, .. }) => {
                if let Ok(Some(snapshot)) = self.snapshot() {
                    last_sequence.fetch_max(snapshot.sequence().unwrap_or(0), Relaxed);
                }
                last_sequence.load(Relaxed)
            }
            (
                sequence,
                Nature::Still {
                    copies: Some(copies),
                    ..
                },
            ) => sequence.unwrap_or(0).max(copies.sequence),
            (sequence, _) => sequence.unwrap_or(0),
        }
    }

    fn has(&self, family: &FamilyRef) -> bool {
        handle(&*self.rocks, family).is_some()
    }

    fn prepare_reader(&self) -> Result<(), Trouble> {
        match &self.nature {
            Nature::Live { gate, .. } => gate.pass(|| ()),
            Nature::Still { .. } => Ok(()),
        }
    }

    fn reader(&self) -> Result<BoxedReader<'_>, Trouble> {
        let snapshot = self.snapshot()?;
        let sequence = match &snapshot {
            Some(snapshot) => snapshot.sequence().ok_or_else(|| {
                Trouble::Passing(
                    "writes leave no gap in which to place a snapshot; move to rocksdb 0.25".into(),
                )
            })?,
            None => self.sequence(),
        };
        Ok(Box::new(Pinned {
            rocks: &*self.rocks,
            snapshot: snapshot.map(|snapshot| snapshot.inner),
            sequence,
            shows_kinds: self.shows_kinds,
        }))
    }

    fn pin_files(
        &self,
        families: &[&FamilyRef],
        options: &dyn Fn() -> ReadOptions,
        sequence: u64,
    ) -> Option<BoxedReader<'_>> {
        let pinned = |family: &&FamilyRef| {
            let rows = versions(&*self.rocks, family, options, self.shows_kinds)?;
            Some((family.id, rows))
        };
        Some(Box::new(Files::new(
            families.iter().filter_map(pinned),
            sequence,
        )))
    }

    fn logs(&self) -> Logs {
        let mut logs = Logs::default();
        match &self.nature {
            Nature::Live { .. } => self.rocks.flush_log(),
            Nature::Still { copies } => copies.iter().for_each(|own| logs.add_dir(&own.dir.0)),
        }
        logs.add_wal(&self.wal);
        logs
    }

    fn flush(&self, families: &[&FamilyRef]) -> Result<(), rocksdb::Error> {
        let Nature::Live {
            flushes_atomically,
            writes_after_flush,
            ..
        } = self.nature
        else {
            return Ok(());
        };
        match flushes_atomically {
            true => self.rocks.flush_atomically()?,
            false => (families.iter())
                .filter_map(|family| handle(&*self.rocks, family))
                .try_for_each(|handle| self.rocks.flush_family(handle.as_ref()))?,
        }
        if writes_after_flush {
            let mut synced = rocksdb::WriteOptions::default();
            synced.set_sync(true);
            self.rocks.write_bytes(&batch::header(0, 0), &synced)?;
        }
        Ok(())
    }

    fn uses_table(&self, number: u64) -> Option<bool> {
        let name = format!("/{number:06}.sst");
        Some(self.rocks.tables()?.iter().any(|table| table.name == name))
    }

    fn has_timestamps(&self, family: &str) -> bool {
        has_timestamps(&*self.rocks, family)
    }

    fn erasures(&self, family: &FamilyRef, keys: &[&[u8]]) -> Result<Vec<Erase>, Trouble> {
        let shown = versions(&*self.rocks, family, read_options, self.shows_kinds);
        let (Some(mut versions), Some(handle)) = (shown, handle(&*self.rocks, family)) else {
            return Ok(vec![Erase::Plainly; keys.len()]);
        };
        let mut options = read_options();
        options.set_max_skippable_internal_keys(MOST_SKIPPED);
        let is_own = matches!(self.nature, Nature::Still { .. });
        let mut tallier = Tallier::new(self.rocks.iterate(handle.as_ref(), options), is_own);
        let can_erase = self.shows_kinds && Trailers::of_crate() != Trailers::Hidden;
        let get = |key| match &handle {
            Some(handle) => self.rocks.get_pinned_cf_opt(handle, key, &read_options()),
            None => self.rocks.get_pinned_opt(key, &read_options()),
        };
        let erasure = |key| {
            let tally = tallier.tally(key);
            match (tally.erasure(), tally) {
                (Some(Erase::Single), _) if !can_erase => Ok(Erase::Plainly),
                (Some(erase), _) => Ok(erase),
                // A seek could pass over as many deleted rows as the step back met.
                (None, Tally::Unknown) if get(key)?.is_none() => Ok(Erase::Needless),
                (None, _) => versions.erasure(key, tally),
            }
        };
        let erasures: Result<Vec<_>, _> = keys.iter().rev().copied().map(erasure).collect();
        let erasures = erasures.map_err(Trouble::of_family(family))?;
        Ok(erasures.into_iter().rev().collect())
    }

    fn write_rows(&self, family: &FamilyRef, rows: &[RowWrite<'_>]) -> Vec<Written> {
        let Some(handle) = handle(&*self.rocks, family) else {
            return Written::all(rows, Err("its family was dropped".into()));
        };
        let write = |can: fn(Erase) -> bool| {
            let rows: Vec<_> = rows.iter().map(|row| row.limited(can)).collect();
            let outcomes = self.rocks.write_rows(handle.as_ref(), family.id, &rows)?;
            let written = |(row, outcome): (&RowWrite<'_>, _)| Written {
                outcome,
                sequences: row.sequences(),
            };
            Ok(rows.iter().zip(outcomes).map(written).collect())
        };
        write(E::can_erase)
            .or_else(|error: rocksdb::Error| match error.kind() {
                // A row cache rules out range deletes, and no file says that there is one.
                ErrorKind::NotSupported => {
                    write(|erase| erase != Erase::Range && E::can_erase(erase))
                }
                _ => Err(error),
            })
            .unwrap_or_else(|error| Written::all(rows, Err(error.into_string())))
    }
}
