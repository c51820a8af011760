//! One face for the kinds of database that `rocksdb` offers, which share method names but no trait.

use std::path::Path;

use rocksdb::{
    AsColumnFamilyRef, BoundColumnFamily, ColumnFamily, DBAccess, DBRawIteratorWithThreadMode,
    DBWithThreadMode, Error, FlushOptions, LiveFile, MultiThreaded, OptimisticTransactionDB,
    ReadOptions, SingleThreaded, TransactionDB, TransactionOptions, WriteBatch,
    WriteBatchWithTransaction, WriteOptions,
};
use rocksync_protocol::Outcome;

#[allow(unused_imports)]
use crate::rocks::compat::TransactionDbBefore25 as _;
use crate::rocks::compat::{BatchArg, batch_arg};
use crate::rocks::database::{Erase, RowWrite};

/// A kind of database that rocksync attaches to: `DBWithThreadMode` (which `DB` is),
/// `OptimisticTransactionDB` or `TransactionDB`, in either thread mode.
pub trait Engine: sealed::Rocks {}

impl<R: sealed::Rocks> Engine for R {}

pub(crate) mod sealed {
    use super::*;

    /// Where a family is optional, `None` is the default family, which may have no handle.
    pub trait Rocks: DBAccess + Send + Sync + Sized + 'static {
        type Family<'a>: AsColumnFamilyRef;
        type Batch;
        const HAS_READABLE_LOG: bool;

        fn directory(&self) -> &Path;
        fn family(&self, name: &str) -> Option<Self::Family<'_>>;
        /// `None` where only a snapshot tells it.
        fn sequence(&self) -> Option<u64>;
        fn tables(&self) -> Option<Vec<LiveFile>>;
        /// Under `manual_wal_flush` recent records are still in memory. One that stays there is a gap.
        fn flush_log(&self);
        fn flush_family(&self, family: Option<&Self::Family<'_>>) -> Result<(), Error>;
        /// Flushes every family at once, in a database with `atomic_flush`.
        fn flush_atomically(&self) -> Result<(), Error>;
        fn iterate(
            &self,
            family: Option<&Self::Family<'_>>,
            options: ReadOptions,
        ) -> DBRawIteratorWithThreadMode<'_, Self>;
        fn can_erase(erase: Erase) -> bool;
        /// Writes the rows at once, and waits for no row lock.
        fn write_rows(
            &self,
            family: Option<&Self::Family<'_>>,
            id: u32,
            rows: &[RowWrite<'_>],
        ) -> Result<Vec<Outcome>, Error>;

        fn put_row(
            &self,
            family: Option<&impl AsColumnFamilyRef>,
            key: &[u8],
            value: &[u8],
            options: &WriteOptions,
        ) -> Result<(), Error>;
        fn merge_row(
            &self,
            family: Option<&impl AsColumnFamilyRef>,
            key: &[u8],
            value: &[u8],
            options: &WriteOptions,
        ) -> Result<(), Error>;
        fn delete_row(
            &self,
            family: Option<&impl AsColumnFamilyRef>,
            key: &[u8],
            options: &WriteOptions,
        ) -> Result<(), Error>;
        fn batch_bytes(batch: &Self::Batch) -> &[u8];
        fn write_bytes(&self, batch: &[u8], options: &WriteOptions) -> Result<(), Error>;
        fn write_batch(
            &self,
            batch: BatchArg<'_, Self::Batch>,
            options: &WriteOptions,
        ) -> Result<(), Error>;
    }
}

/// The methods that differ between databases with and without row locks.
macro_rules! locking {
    (false) => {
        fn sequence(&self) -> Option<u64> {
            Some(self.latest_sequence_number())
        }

        fn tables(&self) -> Option<Vec<LiveFile>> {
            self.live_files().ok()
        }

        fn flush_log(&self) {
            let _ = self.flush_wal(false);
        }

        fn write_rows(
            &self,
            _: Option<&Self::Family<'_>>,
            id: u32,
            rows: &[RowWrite<'_>],
        ) -> Result<Vec<Outcome>, Error> {
            self.write_bytes(&RowWrite::batch(0, id, rows), &WriteOptions::default())
                .map(|()| vec![Outcome::Applied; rows.len()])
        }
    };
    (true) => {
        fn sequence(&self) -> Option<u64> {
            None
        }

        fn tables(&self) -> Option<Vec<LiveFile>> {
            None
        }

        fn flush_log(&self) {}

        fn write_rows(
            &self,
            family: Option<&Self::Family<'_>>,
            _: u32,
            rows: &[RowWrite<'_>],
        ) -> Result<Vec<Outcome>, Error> {
            let mut options = TransactionOptions::default();
            options.set_lock_timeout(0);
            let transaction = self.transaction_opt(&WriteOptions::default(), &options);
            let write = |row: &RowWrite<'_>| match (family, row.value) {
                _ if row.sequences() == 0 => Ok(()),
                (Some(family), Some(value)) => transaction.put_cf(family, row.key, value),
                (Some(family), None) => transaction.delete_cf(family, row.key),
                (None, Some(value)) => transaction.put(row.key, value),
                (None, None) => transaction.delete(row.key),
            };
            // A row that a live transaction has locked is about to be newer.
            let outcomes = rows
                .iter()
                .map(write)
                .map(|written| written.map_or(Outcome::Newer, |()| Outcome::Applied))
                .collect();
            transaction.commit().map(|()| outcomes)
        }
    };
}

macro_rules! engine {
    ($kind:ident, $batch:ty, locking = $locking:tt, erases = $erases:pat) => {
        engine!(
            $kind<SingleThreaded>,
            &'a ColumnFamily,
            $batch,
            $locking,
            $erases
        );
        engine!(
            $kind<MultiThreaded>,
            std::sync::Arc<BoundColumnFamily<'a>>,
            $batch,
            $locking,
            $erases
        );
    };
    ($rocks:ty, $family:ty, $batch:ty, $locking:tt, $erases:pat) => {
        impl sealed::Rocks for $rocks {
            type Family<'a> = $family;
            type Batch = $batch;
            const HAS_READABLE_LOG: bool = !$locking;

            locking!($locking);

            fn directory(&self) -> &Path {
                self.path()
            }

            fn family(&self, name: &str) -> Option<Self::Family<'_>> {
                self.cf_handle(name)
            }

            fn flush_family(&self, family: Option<&Self::Family<'_>>) -> Result<(), Error> {
                family.map_or_else(|| self.flush(), |family| self.flush_cf(family))
            }

            fn flush_atomically(&self) -> Result<(), Error> {
                // To RocksDB, no family means all, those for which we have no handle too.
                self.flush_cfs_opt(&[] as &[&ColumnFamily], &FlushOptions::default())
            }

            fn can_erase(erase: Erase) -> bool {
                matches!(erase, $erases)
            }

            fn write_bytes(&self, batch: &[u8], options: &WriteOptions) -> Result<(), Error> {
                self.write_opt(batch_arg!(<$batch>::from_data(batch)), options)
            }

            fn iterate(
                &self,
                family: Option<&Self::Family<'_>>,
                options: ReadOptions,
            ) -> DBRawIteratorWithThreadMode<'_, Self> {
                match family {
                    Some(family) => self.raw_iterator_cf_opt(family, options),
                    None => self.raw_iterator_opt(options),
                }
            }

            #[inline]
            fn put_row(
                &self,
                family: Option<&impl AsColumnFamilyRef>,
                key: &[u8],
                value: &[u8],
                options: &WriteOptions,
            ) -> Result<(), Error> {
                family.map_or_else(
                    || self.put_opt(key, value, options),
                    |family| self.put_cf_opt(family, key, value, options),
                )
            }

            #[inline]
            fn merge_row(
                &self,
                family: Option<&impl AsColumnFamilyRef>,
                key: &[u8],
                value: &[u8],
                options: &WriteOptions,
            ) -> Result<(), Error> {
                family.map_or_else(
                    || self.merge_opt(key, value, options),
                    |family| self.merge_cf_opt(family, key, value, options),
                )
            }

            #[inline]
            fn delete_row(
                &self,
                family: Option<&impl AsColumnFamilyRef>,
                key: &[u8],
                options: &WriteOptions,
            ) -> Result<(), Error> {
                family.map_or_else(
                    || self.delete_opt(key, options),
                    |family| self.delete_cf_opt(family, key, options),
                )
            }

            #[inline]
            fn batch_bytes(batch: &Self::Batch) -> &[u8] {
                batch.data()
            }

            #[inline]
            fn write_batch(
                &self,
                batch: BatchArg<'_, Self::Batch>,
                options: &WriteOptions,
            ) -> Result<(), Error> {
                self.write_opt(batch, options)
            }
        }
    };
}

engine!(
    DBWithThreadMode,
    WriteBatch,
    locking = false,
    erases = Erase::Single | Erase::Range
);
// An optimistic transaction would not see a conflict with a range delete.
engine!(
    OptimisticTransactionDB,
    WriteBatchWithTransaction<true>,
    locking = false,
    erases = Erase::Single
);
engine!(
    TransactionDB,
    WriteBatchWithTransaction<true>,
    locking = true,
    erases = Erase::Plainly
);
