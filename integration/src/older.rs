//! What the tests use of `rocksdb` 0.25, for the versions before it. A type's own method wins over a trait's.

use rocksync::rocksdb::{AsColumnFamilyRef, WriteBatchWithTransaction};

/// Single deletes, which a service on such a version can only be sent as bytes.
pub trait SingleDeletes {
    /// In the default family.
    fn single_delete(&mut self, key: impl AsRef<[u8]>);
    /// In any family.
    fn single_delete_cf(&mut self, family: &impl AsColumnFamilyRef, key: impl AsRef<[u8]>);
}

impl<const TRANSACTION: bool> SingleDeletes for WriteBatchWithTransaction<TRANSACTION> {
    fn single_delete(&mut self, key: impl AsRef<[u8]>) {
        as_single_delete(self, |batch| batch.delete(key));
    }

    fn single_delete_cf(&mut self, family: &impl AsColumnFamilyRef, key: impl AsRef<[u8]>) {
        as_single_delete(self, |batch| batch.delete_cf(family, key));
    }
}

fn as_single_delete<const TRANSACTION: bool>(
    batch: &mut WriteBatchWithTransaction<TRANSACTION>,
    delete: impl FnOnce(&mut WriteBatchWithTransaction<TRANSACTION>),
) {
    let tag = batch.data().len();
    delete(batch);
    let mut bytes = batch.data().to_vec();
    bytes[tag] = if bytes[tag] == 0x00 { 0x07 } else { 0x08 };
    *batch = WriteBatchWithTransaction::from_data(&bytes);
}
