use rocksdb::{
    AsColumnFamilyRef, ColumnFamily, DBWithThreadMode, Error, OptimisticTransactionDB, ThreadMode,
    WriteOptions,
};

use super::Db;
use crate::Engine;
use crate::rocks::batch::{DEFAULT_FAMILY, Effect, Record, family_id};
use crate::rocks::compat::BatchArg;
#[allow(unused_imports)]
use crate::rocks::compat::OptimisticDbBefore23 as _;

pub(super) const DEFAULT: Option<&ColumnFamily> = None;

#[inline]
fn record<'a>(
    family: Option<&impl AsColumnFamilyRef>,
    key: &'a [u8],
    effect: Effect<'a>,
) -> Record<'a> {
    Record {
        family: family.map_or(DEFAULT_FAMILY, family_id),
        key,
        effect,
    }
}

/// Each is `rocksdb`'s method of the same name, and fails exactly when that does.
#[allow(missing_docs)]
impl<E: Engine> Db<E> {
    pub fn put<K: AsRef<[u8]>, V: AsRef<[u8]>>(&self, key: K, value: V) -> Result<(), Error> {
        self.put_opt(key, value, &WriteOptions::default())
    }

    pub fn put_opt<K: AsRef<[u8]>, V: AsRef<[u8]>>(
        &self,
        key: K,
        value: V,
        options: &WriteOptions,
    ) -> Result<(), Error> {
        self.hooked_put(DEFAULT, key.as_ref(), value.as_ref(), options)
    }

    pub fn put_cf<K: AsRef<[u8]>, V: AsRef<[u8]>>(
        &self,
        cf: &impl AsColumnFamilyRef,
        key: K,
        value: V,
    ) -> Result<(), Error> {
        self.put_cf_opt(cf, key, value, &WriteOptions::default())
    }

    pub fn put_cf_opt<K: AsRef<[u8]>, V: AsRef<[u8]>>(
        &self,
        cf: &impl AsColumnFamilyRef,
        key: K,
        value: V,
        options: &WriteOptions,
    ) -> Result<(), Error> {
        self.hooked_put(Some(cf), key.as_ref(), value.as_ref(), options)
    }

    pub fn merge<K: AsRef<[u8]>, V: AsRef<[u8]>>(&self, key: K, value: V) -> Result<(), Error> {
        self.merge_opt(key, value, &WriteOptions::default())
    }

    pub fn merge_opt<K: AsRef<[u8]>, V: AsRef<[u8]>>(
        &self,
        key: K,
        value: V,
        options: &WriteOptions,
    ) -> Result<(), Error> {
        self.hooked_merge(DEFAULT, key.as_ref(), value.as_ref(), options)
    }

    pub fn merge_cf<K: AsRef<[u8]>, V: AsRef<[u8]>>(
        &self,
        cf: &impl AsColumnFamilyRef,
        key: K,
        value: V,
    ) -> Result<(), Error> {
        self.merge_cf_opt(cf, key, value, &WriteOptions::default())
    }

    pub fn merge_cf_opt<K: AsRef<[u8]>, V: AsRef<[u8]>>(
        &self,
        cf: &impl AsColumnFamilyRef,
        key: K,
        value: V,
        options: &WriteOptions,
    ) -> Result<(), Error> {
        self.hooked_merge(Some(cf), key.as_ref(), value.as_ref(), options)
    }

    pub fn delete<K: AsRef<[u8]>>(&self, key: K) -> Result<(), Error> {
        self.delete_opt(key, &WriteOptions::default())
    }

    pub fn delete_opt<K: AsRef<[u8]>>(&self, key: K, options: &WriteOptions) -> Result<(), Error> {
        self.hooked_delete(DEFAULT, key.as_ref(), options)
    }

    pub fn delete_cf<K: AsRef<[u8]>>(
        &self,
        cf: &impl AsColumnFamilyRef,
        key: K,
    ) -> Result<(), Error> {
        self.delete_cf_opt(cf, key, &WriteOptions::default())
    }

    pub fn delete_cf_opt<K: AsRef<[u8]>>(
        &self,
        cf: &impl AsColumnFamilyRef,
        key: K,
        options: &WriteOptions,
    ) -> Result<(), Error> {
        self.hooked_delete(Some(cf), key.as_ref(), options)
    }

    pub fn write(&self, batch: BatchArg<'_, E::Batch>) -> Result<(), Error> {
        self.write_opt(batch, &WriteOptions::default())
    }

    pub fn write_opt(
        &self,
        batch: BatchArg<'_, E::Batch>,
        options: &WriteOptions,
    ) -> Result<(), Error> {
        let pending = self
            .shared()
            .hook
            .begin_batch(E::batch_bytes(&batch), false);
        let replaced = (self.shared().hook.single_deletes).replace_in(E::batch_bytes(&batch));
        pending.finish(match replaced {
            Some(bytes) => self.rocks.write_bytes(&bytes, options),
            None => self.rocks.write_batch(batch, options),
        })
    }

    pub fn write_without_wal(&self, batch: BatchArg<'_, E::Batch>) -> Result<(), Error> {
        let mut options = WriteOptions::default();
        options.disable_wal(true);
        self.write_opt(batch, &options)
    }

    pub(super) fn hooked_put(
        &self,
        family: Option<&impl AsColumnFamilyRef>,
        key: &[u8],
        value: &[u8],
        options: &WriteOptions,
    ) -> Result<(), Error> {
        let pending = self
            .shared()
            .hook
            .begin_record(record(family, key, Effect::Put(value)));
        pending.finish(self.rocks.put_row(family, key, value, options))
    }

    pub(super) fn hooked_merge(
        &self,
        family: Option<&impl AsColumnFamilyRef>,
        key: &[u8],
        value: &[u8],
        options: &WriteOptions,
    ) -> Result<(), Error> {
        let pending = self
            .shared()
            .hook
            .begin_record(record(family, key, Effect::Opaque));
        pending.finish(self.rocks.merge_row(family, key, value, options))
    }

    pub(super) fn hooked_delete(
        &self,
        family: Option<&impl AsColumnFamilyRef>,
        key: &[u8],
        options: &WriteOptions,
    ) -> Result<(), Error> {
        let pending = self
            .shared()
            .hook
            .begin_record(record(family, key, Effect::Delete));
        pending.finish(self.rocks.delete_row(family, key, options))
    }
}

macro_rules! range_deletes {
    ($kind:ident) => {
        /// Each is `rocksdb`'s method of the same name.
        #[allow(missing_docs)]
        impl<T: ThreadMode> Db<$kind<T>>
        where
            $kind<T>: Engine,
        {
            pub fn delete_range_cf<K: AsRef<[u8]>>(
                &self,
                cf: &impl AsColumnFamilyRef,
                from: K,
                to: K,
            ) -> Result<(), Error> {
                self.delete_range_cf_opt(cf, from, to, &WriteOptions::default())
            }

            pub fn delete_range_cf_opt<K: AsRef<[u8]>>(
                &self,
                cf: &impl AsColumnFamilyRef,
                from: K,
                to: K,
                options: &WriteOptions,
            ) -> Result<(), Error> {
                let (from, to) = (from.as_ref(), to.as_ref());
                let pending = self.shared().hook.begin_record(record(
                    Some(cf),
                    from,
                    Effect::DeleteUntil(to),
                ));
                pending.finish(self.rocks.delete_range_cf_opt(cf, from, to, options))
            }
        }
    };
}

range_deletes!(DBWithThreadMode);
range_deletes!(OptimisticTransactionDB);
