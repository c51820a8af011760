//! Adding and removing whole table files, which changes rows with no write. Those are read again afterwards.

use std::path::Path;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use rocksdb::{
    AsColumnFamilyRef, DBWithThreadMode, Error, IngestExternalFileOptions, OptimisticTransactionDB,
    ThreadMode,
};

use super::Db;
use crate::Engine;
use crate::rocks::batch::{DEFAULT_FAMILY, family_id};
use crate::view::{HandChange, HandStage};

impl<E: Engine> Db<E> {
    fn change_files(
        &self,
        family: u32,
        change: impl FnOnce() -> Result<(), Error>,
    ) -> Result<(), Error> {
        static CHANGES: AtomicU64 = AtomicU64::new(0);
        let number = CHANGES.fetch_add(1, SeqCst);
        let tell = |stage| {
            self.catch_up(Some(HandChange {
                family,
                number,
                stage,
            }))
        };
        let shared = self.shared();
        // The state is marked first, in case of a crash.
        shared.file_changes.fetch_add(1, SeqCst);
        let was_heard = tell(HandStage::Coming);
        let outcome = change();
        shared.file_changes.fetch_sub(1, SeqCst);
        tell(if was_heard {
            HandStage::Done
        } else {
            HandStage::DoneUnheard
        });
        outcome
    }
}

macro_rules! table_changes {
    ($kind:ident) => {
        /// Each is `rocksdb`'s method of the same name. The family is not ready until it has been scanned
        /// again: only in the ranges of those files, if it has [split keys](crate::Partitions::split_at).
        #[allow(missing_docs)]
        impl<T: ThreadMode> Db<$kind<T>>
        where
            $kind<T>: Engine,
        {
            pub fn delete_file_in_range<K: AsRef<[u8]>>(
                &self,
                from: K,
                to: K,
            ) -> Result<(), Error> {
                self.change_files(DEFAULT_FAMILY, || self.rocks.delete_file_in_range(from, to))
            }

            pub fn delete_file_in_range_cf<K: AsRef<[u8]>>(
                &self,
                cf: &impl AsColumnFamilyRef,
                from: K,
                to: K,
            ) -> Result<(), Error> {
                self.change_files(family_id(cf), || {
                    self.rocks.delete_file_in_range_cf(cf, from, to)
                })
            }

            pub fn ingest_external_file_opts<P: AsRef<Path>>(
                &self,
                options: &IngestExternalFileOptions,
                paths: Vec<P>,
            ) -> Result<(), Error> {
                self.change_files(DEFAULT_FAMILY, || {
                    self.rocks.ingest_external_file_opts(options, paths)
                })
            }

            pub fn ingest_external_file_cf_opts<P: AsRef<Path>>(
                &self,
                cf: &impl AsColumnFamilyRef,
                options: &IngestExternalFileOptions,
                paths: Vec<P>,
            ) -> Result<(), Error> {
                self.change_files(family_id(cf), || {
                    self.rocks.ingest_external_file_cf_opts(cf, options, paths)
                })
            }
        }
    };
}

table_changes!(DBWithThreadMode);
table_changes!(OptimisticTransactionDB);
