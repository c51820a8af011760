use std::ops::Deref;

use rocksdb::{
    Error, OptimisticTransactionDB, OptimisticTransactionOptions, ThreadMode, TransactionDB,
    TransactionOptions, WriteOptions,
};

use super::Db;
use crate::Engine;
use crate::updater::Shared;

/// A transaction whose writes count at commit, and never on rollback. It dereferences to `rocksdb`'s.
pub struct Transaction<'db, E> {
    inner: rocksdb::Transaction<'db, E>,
    shared: &'db Shared,
}

impl<E> Transaction<'_, E> {
    /// `rocksdb`'s method of the same name.
    pub fn commit(self) -> Result<(), Error> {
        let pending = self
            .shared
            .hook
            .begin_batch(self.inner.get_writebatch().data(), true);
        pending.finish(self.inner.commit())
    }
}

impl<'db, E> Deref for Transaction<'db, E> {
    type Target = rocksdb::Transaction<'db, E>;

    fn deref(&self) -> &Self::Target {
        &self.inner
    }
}

macro_rules! transactions {
    ($kind:ident, $options:ty) => {
        /// Each is `rocksdb`'s method of the same name.
        #[allow(missing_docs)]
        impl<T: ThreadMode> Db<$kind<T>>
        where
            $kind<T>: Engine,
        {
            pub fn transaction(&self) -> Transaction<'_, $kind<T>> {
                Transaction {
                    inner: self.rocks.transaction(),
                    shared: self.shared(),
                }
            }

            pub fn transaction_opt(
                &self,
                write_options: &WriteOptions,
                options: &$options,
            ) -> Transaction<'_, $kind<T>> {
                Transaction {
                    inner: self.rocks.transaction_opt(write_options, options),
                    shared: self.shared(),
                }
            }
        }
    };
}

transactions!(OptimisticTransactionDB, OptimisticTransactionOptions);
transactions!(TransactionDB, TransactionOptions);

impl<T: ThreadMode> Db<TransactionDB<T>>
where
    TransactionDB<T>: Engine,
{
    /// `rocksdb`'s method of the same name.
    pub fn prepared_transactions(&self) -> Vec<Transaction<'_, TransactionDB<T>>> {
        let hooked = |inner| Transaction {
            inner,
            shared: self.shared(),
        };
        self.rocks
            .prepared_transactions()
            .into_iter()
            .map(hooked)
            .collect()
    }
}
