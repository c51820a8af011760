//! Manual compactions, which must free the space that they would without rocksync.

use rocksdb::{
    AsColumnFamilyRef, CompactOptions, DBWithThreadMode, OptimisticTransactionDB, ThreadMode,
};

use super::Db;
use crate::Engine;

impl<E: Engine> Db<E> {
    /// A snapshot from before the last deletes would keep their rows, and one from before the
    /// compaction its old files. So the updater moves on at both ends.
    fn compacting(&self, compact: impl FnOnce()) {
        self.catch_up(None);
        compact();
        self.catch_up(None);
    }
}

macro_rules! compactions {
    ($kind:ident) => {
        /// Each is `rocksdb`'s method of the same name.
        #[allow(missing_docs)]
        impl<T: ThreadMode> Db<$kind<T>>
        where
            $kind<T>: Engine,
        {
            pub fn compact_range<S: AsRef<[u8]>, E: AsRef<[u8]>>(
                &self,
                start: Option<S>,
                end: Option<E>,
            ) {
                self.compacting(|| self.rocks.compact_range(start, end));
            }

            pub fn compact_range_opt<S: AsRef<[u8]>, E: AsRef<[u8]>>(
                &self,
                start: Option<S>,
                end: Option<E>,
                options: &CompactOptions,
            ) {
                self.compacting(|| self.rocks.compact_range_opt(start, end, options));
            }

            pub fn compact_range_cf<S: AsRef<[u8]>, E: AsRef<[u8]>>(
                &self,
                cf: &impl AsColumnFamilyRef,
                start: Option<S>,
                end: Option<E>,
            ) {
                self.compacting(|| self.rocks.compact_range_cf(cf, start, end));
            }

            pub fn compact_range_cf_opt<S: AsRef<[u8]>, E: AsRef<[u8]>>(
                &self,
                cf: &impl AsColumnFamilyRef,
                start: Option<S>,
                end: Option<E>,
                options: &CompactOptions,
            ) {
                self.compacting(|| self.rocks.compact_range_cf_opt(cf, start, end, options));
            }
        }
    };
}

compactions!(DBWithThreadMode);
compactions!(OptimisticTransactionDB);
