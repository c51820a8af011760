//! One set of write methods for a database with the hook and one without.

use rocksdb::{AsColumnFamilyRef, Error, WriteOptions};

use super::Db;
use super::writes::DEFAULT;
use crate::Engine;
use crate::rocks::compat::BatchArg;
use crate::rocks::engine::sealed::Rocks;

/// A database to write to, hooked or plain.
///
/// A function that takes `&DB` accepts a [`Db`] too, through `Deref`, and its writes then bypass
/// the hook. One that takes `&impl Writer` writes through the hook wherever there is one.
///
/// ```
/// use rocksync::{Config, Db, Writer, rocksdb};
///
/// fn greet(db: &impl Writer<Rocks = rocksdb::DB>) -> Result<(), rocksdb::Error> {
///     let name = db.rocks().get(b"name")?.unwrap_or_default();
///     db.put(b"greeting", [&b"hello "[..], &name].concat())
/// }
///
/// # let dir = tempfile::tempdir()?;
/// let plain = rocksdb::DB::open_default(dir.path().join("db"))?;
/// greet(&plain)?;
/// let hooked = Db::attach(plain, Config::default())?;
/// greet(&hooked)?;
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
pub trait Writer: sealed::Sealed {
    /// The kind of database.
    type Rocks: Engine;

    /// The database itself, for reads.
    fn rocks(&self) -> &Self::Rocks;

    #[doc(hidden)]
    fn hook(&self) -> Option<&Db<Self::Rocks>>;

    /// `rocksdb`'s method of the same name, as are those below.
    fn put(&self, key: impl AsRef<[u8]>, value: impl AsRef<[u8]>) -> Result<(), Error> {
        self.put_opt(key, value, &WriteOptions::default())
    }

    /// Puts a row in the default family.
    fn put_opt(
        &self,
        key: impl AsRef<[u8]>,
        value: impl AsRef<[u8]>,
        options: &WriteOptions,
    ) -> Result<(), Error> {
        put(self, DEFAULT, key.as_ref(), value.as_ref(), options)
    }

    /// Puts a row in a family.
    fn put_cf(
        &self,
        cf: &impl AsColumnFamilyRef,
        key: impl AsRef<[u8]>,
        value: impl AsRef<[u8]>,
    ) -> Result<(), Error> {
        self.put_cf_opt(cf, key, value, &WriteOptions::default())
    }

    /// Puts a row in a family.
    fn put_cf_opt(
        &self,
        cf: &impl AsColumnFamilyRef,
        key: impl AsRef<[u8]>,
        value: impl AsRef<[u8]>,
        options: &WriteOptions,
    ) -> Result<(), Error> {
        put(self, Some(cf), key.as_ref(), value.as_ref(), options)
    }

    /// Merges into a row of the default family.
    fn merge(&self, key: impl AsRef<[u8]>, value: impl AsRef<[u8]>) -> Result<(), Error> {
        self.merge_opt(key, value, &WriteOptions::default())
    }

    /// Merges into a row of the default family.
    fn merge_opt(
        &self,
        key: impl AsRef<[u8]>,
        value: impl AsRef<[u8]>,
        options: &WriteOptions,
    ) -> Result<(), Error> {
        merge(self, DEFAULT, key.as_ref(), value.as_ref(), options)
    }

    /// Merges into a row of a family.
    fn merge_cf(
        &self,
        cf: &impl AsColumnFamilyRef,
        key: impl AsRef<[u8]>,
        value: impl AsRef<[u8]>,
    ) -> Result<(), Error> {
        self.merge_cf_opt(cf, key, value, &WriteOptions::default())
    }

    /// Merges into a row of a family.
    fn merge_cf_opt(
        &self,
        cf: &impl AsColumnFamilyRef,
        key: impl AsRef<[u8]>,
        value: impl AsRef<[u8]>,
        options: &WriteOptions,
    ) -> Result<(), Error> {
        merge(self, Some(cf), key.as_ref(), value.as_ref(), options)
    }

    /// Deletes a row of the default family.
    fn delete(&self, key: impl AsRef<[u8]>) -> Result<(), Error> {
        self.delete_opt(key, &WriteOptions::default())
    }

    /// Deletes a row of the default family.
    fn delete_opt(&self, key: impl AsRef<[u8]>, options: &WriteOptions) -> Result<(), Error> {
        delete(self, DEFAULT, key.as_ref(), options)
    }

    /// Deletes a row of a family.
    fn delete_cf(&self, cf: &impl AsColumnFamilyRef, key: impl AsRef<[u8]>) -> Result<(), Error> {
        self.delete_cf_opt(cf, key, &WriteOptions::default())
    }

    /// Deletes a row of a family.
    fn delete_cf_opt(
        &self,
        cf: &impl AsColumnFamilyRef,
        key: impl AsRef<[u8]>,
        options: &WriteOptions,
    ) -> Result<(), Error> {
        delete(self, Some(cf), key.as_ref(), options)
    }

    /// Writes a batch, which can hold range deletes and single deletes too.
    fn write(&self, batch: BatchArg<'_, <Self::Rocks as Rocks>::Batch>) -> Result<(), Error> {
        self.write_opt(batch, &WriteOptions::default())
    }

    /// Writes a batch.
    fn write_opt(
        &self,
        batch: BatchArg<'_, <Self::Rocks as Rocks>::Batch>,
        options: &WriteOptions,
    ) -> Result<(), Error> {
        match self.hook() {
            Some(db) => Db::write_opt(db, batch, options),
            None => self.rocks().write_batch(batch, options),
        }
    }
}

fn put(
    to: &(impl Writer + ?Sized),
    cf: Option<&impl AsColumnFamilyRef>,
    key: &[u8],
    value: &[u8],
    options: &WriteOptions,
) -> Result<(), Error> {
    match to.hook() {
        Some(db) => db.hooked_put(cf, key, value, options),
        None => to.rocks().put_row(cf, key, value, options),
    }
}

fn merge(
    to: &(impl Writer + ?Sized),
    cf: Option<&impl AsColumnFamilyRef>,
    key: &[u8],
    value: &[u8],
    options: &WriteOptions,
) -> Result<(), Error> {
    match to.hook() {
        Some(db) => db.hooked_merge(cf, key, value, options),
        None => to.rocks().merge_row(cf, key, value, options),
    }
}

fn delete(
    to: &(impl Writer + ?Sized),
    cf: Option<&impl AsColumnFamilyRef>,
    key: &[u8],
    options: &WriteOptions,
) -> Result<(), Error> {
    match to.hook() {
        Some(db) => db.hooked_delete(cf, key, options),
        None => to.rocks().delete_row(cf, key, options),
    }
}

mod sealed {
    pub trait Sealed {}
}

impl<E: Engine> sealed::Sealed for E {}

impl<E: Engine> Writer for E {
    type Rocks = E;

    fn rocks(&self) -> &E {
        self
    }

    fn hook(&self) -> Option<&Db<E>> {
        None
    }
}

impl<E: Engine> sealed::Sealed for Db<E> {}

impl<E: Engine> Writer for Db<E> {
    type Rocks = E;

    fn rocks(&self) -> &E {
        self
    }

    fn hook(&self) -> Option<&Self> {
        Some(self)
    }
}
