//! Creating and dropping families. In multi-threaded mode `rocksdb`'s own methods serve, through `Deref`.

use std::sync::Arc;

use rocksdb::{
    DBWithThreadMode, Error, OptimisticTransactionDB, Options, SingleThreaded, TransactionDB,
};

use super::Db;
use crate::Engine;
use crate::open::plugin::wait_until_sole;
use crate::rocks::database::Opened;

impl<E: Engine> Db<E> {
    /// Lends the database out mutably, which takes stopping the updater for the while.
    fn exclusively<T>(&mut self, change: impl FnOnce(&mut E) -> T) -> T {
        let site = self.shared().attachment.site();
        let rocks = &mut self.rocks;
        self.plugin.without_database(|| {
            loop {
                wait_until_sole(rocks);
                if let Some(sole) = Arc::get_mut(rocks) {
                    return (change(sole), Opened::live(rocks, &site));
                }
            }
        })
    }
}

macro_rules! single_threaded_families {
    ($kind:ident) => {
        /// Each is `rocksdb`'s method of the same name. An exchange that is under way ends with "not ready".
        #[allow(missing_docs)]
        impl Db<$kind<SingleThreaded>> {
            pub fn create_cf<N: AsRef<str>>(
                &mut self,
                name: N,
                options: &Options,
            ) -> Result<(), Error> {
                self.exclusively(|rocks| rocks.create_cf(name, options))
            }

            pub fn drop_cf(&mut self, name: &str) -> Result<(), Error> {
                self.exclusively(|rocks| rocks.drop_cf(name))
            }
        }
    };
}

single_threaded_families!(DBWithThreadMode);
single_threaded_families!(OptimisticTransactionDB);
single_threaded_families!(TransactionDB);
