//! All that differs among `rocksdb` 0.22 to 0.25, and the `rust-rocksdb` fork.
//!
//! No `cfg` tells a dependency's version. But a type's own method wins over a trait's, so each
//! trait here is called only where the crate lacks that method.

use std::path::Path;
use std::sync::LazyLock;

use rocksdb::{
    AsColumnFamilyRef, DB, DBAccess, DBRawIteratorWithThreadMode, Error, FlushOptions,
    OptimisticTransactionDB, Options, ReadOptions, SnapshotWithThreadMode, ThreadMode,
    TransactionDB, WriteBatchWithTransaction, WriteOptions,
};

use crate::error::Trouble;
use crate::rocks::batch::{self, Effect, Record};
use crate::rocks::files::Manifest;
use crate::rocks::options::Refusal;
use crate::{Engine, OpenError};

/// A batch as the crate's `write` takes it, which [`batch_arg`] makes.
#[cfg(not(rust_rocksdb))]
pub(crate) type BatchArg<'a, B> = B;
#[cfg(rust_rocksdb)]
pub(crate) type BatchArg<'a, B> = &'a B;

macro_rules! batch_arg {
    ($batch:expr) => {
        cfg_select! {
            rust_rocksdb => &$batch,
            _ => $batch,
        }
    };
}
pub(crate) use batch_arg;

/// Whether the crate has what 0.25 added.
fn is_current() -> bool {
    static IS_CURRENT: LazyLock<bool> =
        LazyLock::new(|| Options::default().get_options_from_string("").is_ok());
    *IS_CURRENT
}

/// Refuses a database that would need one of the calls that end in [`refused_already`].
fn require_current(db: &Path, cause: &str, remedy: &str) -> Result<(), OpenError> {
    let refusal = Refusal {
        setting: "the version of the rocksdb crate",
        reason: format!("before 0.25 {cause}; move to 0.25, or {remedy}"),
    };
    is_current().then_some(()).ok_or_else(|| refusal.at(db))
}

pub(crate) fn check_engine<E: Engine>(rocks: &E) -> Result<(), OpenError> {
    match rocks.sequence() {
        Some(_) => Ok(()),
        None => require_current(
            rocks.directory(),
            "a TransactionDB can neither flush nor tell its sequence number",
            "use an OptimisticTransactionDB",
        ),
    }
}

pub(crate) fn check_opening_by_path(db: &Path) -> Result<(), OpenError> {
    require_current(
        db,
        "it cannot set the options that another program's files need",
        "run `rocksync serve` on the directory and use its URL",
    )
}

/// The crate has no public way to make an error, but gives one for a path with a NUL.
fn refused_already() -> Result<(), Error> {
    DB::list_cf(&Options::default(), "\0").map(drop)
}

/// A snapshot, and the last write that it holds.
pub(crate) struct Snapshot<'a, E: Engine> {
    pub(crate) inner: SnapshotWithThreadMode<'a, E>,
    /// The database's sequence number, if that was the same before and after it was taken.
    steady_at: Option<u64>,
}

impl<'a, E: Engine> Snapshot<'a, E> {
    pub(crate) fn take(rocks: &'a E) -> Self {
        // An attempt takes about as long as one write.
        const ATTEMPTS: usize = 10_000;
        let attempt = || {
            let before = rocks.sequence();
            let inner = SnapshotWithThreadMode::new(rocks);
            let steady_at = before.filter(|_| before == rocks.sequence());
            Self { inner, steady_at }
        };
        let mut attempts = std::iter::repeat_with(attempt).take(ATTEMPTS);
        (attempts.find(|taken| is_current() || taken.steady_at.is_some())).unwrap_or_else(attempt)
    }

    /// It follows RocksDB's pointer, so the snapshot must be known not to be a null one.
    pub(crate) fn sequence(&self) -> Option<u64> {
        #[allow(clippy::useless_conversion, reason = "the fork gives an `Option`")]
        Option::from(self.inner.sequence_number()).or(self.steady_at)
    }
}

/// How an iterator can show the trailer of each key, which tells the kind of its record.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Trailers {
    /// Not at all, as in 0.22.
    Hidden,
    /// With nothing to tell a key that has one from a longer key that has none.
    Unmarked,
    /// With [`key_end`] pointing at it.
    Marked,
}

impl Trailers {
    pub(crate) fn of_crate() -> Self {
        static TRAILERS: LazyLock<Trailers> = LazyLock::new(|| {
            let outcome = &ReadOptions::default().set_iter_start_ts(Vec::new());
            if <dyn std::any::Any>::is::<Lacking>(outcome) {
                Trailers::Hidden
            } else if is_current() && !cfg!(rust_rocksdb) {
                Trailers::Marked
            } else {
                // The fork has `timestamp`, but an empty one points nowhere.
                Trailers::Unmarked
            }
        });
        *TRAILERS
    }
}

/// Given an empty lower bound for timestamps, an iterator gives its keys with their trailers.
pub(crate) fn show_trailers(mut options: ReadOptions) -> ReadOptions {
    options.set_iter_start_ts(Vec::new());
    options
}

/// Where the current key ends, which is where its empty timestamp starts.
#[inline]
pub(crate) fn key_end<D: DBAccess>(rows: &DBRawIteratorWithThreadMode<'_, D>) -> Option<*const u8> {
    rows.timestamp().map(<[u8]>::as_ptr)
}

/// Where no iterator shows wide columns, the MANIFEST does for the first and last row of each table.
pub(crate) fn has_hidden_wide_columns<E: Engine>(rocks: &E, family: u32) -> Result<bool, Trouble> {
    if Trailers::of_crate() != Trailers::Hidden {
        return Ok(false);
    }
    let manifest = Manifest::read(rocks.directory()).map_err(Trouble::of_database)?;
    let mut tables = manifest.live.values();
    Ok(tables.any(|table| table.family == family && table.ends_in_wide_columns))
}

#[allow(dead_code)]
struct Lacking;

#[allow(dead_code)]
trait ReadOptionsBefore23 {
    fn set_iter_start_ts(&mut self, _: Vec<u8>) -> Lacking {
        Lacking
    }
}

impl ReadOptionsBefore23 for ReadOptions {}

#[allow(dead_code)]
trait IteratorBefore25 {
    fn timestamp(&self) -> Option<&[u8]> {
        None
    }
}

impl<D: DBAccess> IteratorBefore25 for DBRawIteratorWithThreadMode<'_, D> {}

#[allow(dead_code)]
trait SnapshotBefore25 {
    fn sequence_number(&self) -> Option<u64> {
        None
    }
}

impl<D: DBAccess> SnapshotBefore25 for SnapshotWithThreadMode<'_, D> {}

/// Only a database that is opened by its path needs these.
#[allow(dead_code)]
pub(crate) trait OptionsBefore25 {
    fn get_options_from_string(&mut self, _: impl AsRef<str>) -> Result<Options, Error> {
        refused_already().map(|()| Options::default())
    }

    fn set_track_and_verify_wals_in_manifest(&mut self, _: bool) {}
}

impl OptionsBefore25 for Options {}

#[allow(dead_code)]
pub(crate) trait TransactionDbBefore25 {
    fn flush(&self) -> Result<(), Error> {
        refused_already()
    }

    fn flush_cf(&self, _: &impl AsColumnFamilyRef) -> Result<(), Error> {
        refused_already()
    }

    fn flush_cfs_opt(&self, _: &[&impl AsColumnFamilyRef], _: &FlushOptions) -> Result<(), Error> {
        refused_already()
    }
}

impl<T: ThreadMode> TransactionDbBefore25 for TransactionDB<T> {}

#[allow(dead_code)]
pub(crate) trait OptimisticDbBefore23 {
    fn delete_range_cf_opt(
        &self,
        family: &impl AsColumnFamilyRef,
        from: &[u8],
        until: &[u8],
        options: &WriteOptions,
    ) -> Result<(), Error>;
}

impl<T: ThreadMode> OptimisticDbBefore23 for OptimisticTransactionDB<T> {
    /// RocksDB answers "not implemented" to a range delete in a batch, the only way in that there is.
    fn delete_range_cf_opt(
        &self,
        family: &impl AsColumnFamilyRef,
        from: &[u8],
        until: &[u8],
        options: &WriteOptions,
    ) -> Result<(), Error> {
        let record = Record {
            family: batch::family_id(family),
            key: from,
            effect: Effect::DeleteUntil(until),
        };
        let mut bytes = batch::header(0, 1);
        record.push_to(&mut bytes);
        let batch = WriteBatchWithTransaction::from_data(&bytes);
        self.write_opt(batch_arg!(batch), options)
    }
}
