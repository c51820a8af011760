//! The hook: a handle with `rocksdb`'s own methods.

mod compactions;
mod families;
mod tables;
mod transaction;
mod writer;
mod writes;

use std::fmt;
use std::ops::Deref;
use std::sync::Arc;

use rocksync_protocol::{
    DiffReport, Difference, Error, Policy, Replica, SketchFile, Status, Store, SyncReport,
};

pub use self::transaction::Transaction;
pub use self::writer::Writer;
use crate::open::handle::store_through_handle;
use crate::open::plugin::{Plugin, wait_until_sole};
use crate::rocks::compat;
use crate::rocks::database::Opened;
use crate::rocks::options::Way;
use crate::rocks::plan::Plan;
use crate::source::Embedded;
use crate::updater::Shared;
use crate::view::{Command, HandChange, Request};
use crate::{Config, Engine, Handle, OpenError, Verification};

/// A service's RocksDB, with a sketch of each column family kept up to date.
///
/// It has `rocksdb`'s write methods, and dereferences to the database for reads, iterators and all
/// else. A write made through that reference is noticed too, from the WAL, but is not stamped and
/// is not guarded from a repair of the same row at the same instant. So let your own
/// functions take a [`Writer`], and not `&DB`.
///
/// Dropping it stops the updater, flushes the memtables and closes the database.
pub struct Db<E: Engine = rocksdb::DB> {
    // Dropped in this order, so that the database has closed before the plugin records its files.
    rocks: Arc<E>,
    plugin: Plugin,
}

impl<E: Engine> Db<E> {
    /// Hooks `rocks`. It returns at once: rows that are there already are indexed in the background.
    ///
    /// Only a wrong setting is an error. Trouble with the state shows in [`Db::status`], and never fails a write.
    pub fn attach(rocks: E, config: Config) -> Result<Self, OpenError> {
        compat::check_engine(&rocks)?;
        let plan = Plan::new(rocks.directory(), config, Way::Hook)?;
        let rocks = Arc::new(rocks);
        let database = Opened::live(&rocks, &plan.site);
        Ok(Self {
            plugin: plan.start(database, Embedded)?,
            rocks,
        })
    }

    /// The rest of rocksync's methods, and what to give to a server or a job.
    pub fn handle(&self) -> &Handle {
        &self.plugin.handle
    }

    /// See [`Handle::export`].
    pub fn export(&self, family: &str) -> Result<SketchFile, Error> {
        self.handle().export(family)
    }

    /// See [`Handle::diff`].
    pub fn diff(
        &self,
        peer: &dyn Replica,
        on_row: impl FnMut(Difference),
    ) -> Result<DiffReport, Error> {
        self.handle().diff(peer, on_row)
    }

    /// See [`Handle::repair_from`].
    pub fn repair_from(&self, peer: &dyn Replica, policy: Policy) -> Result<SyncReport, Error> {
        self.handle().repair_from(peer, policy)
    }

    /// See [`Handle::status`].
    pub fn status(&self) -> Result<Status, Error> {
        self.handle().status()
    }

    /// See [`Handle::drain`].
    pub fn drain(&self) -> Result<(), Error> {
        self.handle().drain()
    }

    /// See [`Handle::verify`].
    pub fn verify(&self, families: &[&str]) -> Result<Vec<Verification>, Error> {
        self.handle().verify(families)
    }

    /// See [`Handle::scrub`].
    pub fn scrub(&self, families: &[&str]) -> Result<u64, Error> {
        self.handle().scrub(families)
    }

    /// Has the updater fold in every write so far, and note `change`. Says whether it has.
    fn catch_up(&self, change: Option<HandChange>) -> bool {
        const PATIENCE: std::time::Duration = std::time::Duration::from_secs(2);
        let (reply, answer) = crossbeam::channel::bounded(1);
        self.shared()
            .desk
            .send(Command::Request(Request::CatchUp { change, reply }));
        // One that is slow still sees this before any later request, and one that is degraded has the MANIFEST.
        matches!(answer.recv_timeout(PATIENCE), Ok(Ok(())))
    }

    #[inline]
    fn shared(&self) -> &Shared {
        &self.plugin.handle.shared
    }
}

impl<E: Engine> Deref for Db<E> {
    type Target = E;

    #[inline]
    fn deref(&self) -> &E {
        &self.rocks
    }
}

impl<E: Engine> Drop for Db<E> {
    fn drop(&mut self) {
        self.plugin.detach();
        wait_until_sole(&self.rocks);
    }
}

impl<E: Engine> fmt::Debug for Db<E> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Db").field(&self.rocks.directory()).finish()
    }
}

store_through_handle!(impl<E: Engine> Store for Db<E>);
