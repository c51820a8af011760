//! Starting and stopping the updater.

use std::sync::Arc;
use std::thread::JoinHandle;

use crate::history::Keeping;
use crate::rocks::database::Database;
use crate::rocks::options::{Refusal, Way};
use crate::rocks::plan::Plan;
use crate::source::Source;
use crate::updater::{Shared, Spiller, Updater};
use crate::view::Command;
use crate::{Handle, OpenError};

impl Plan {
    pub(crate) fn start(
        self,
        database: Arc<dyn Database>,
        source: impl Source + 'static,
    ) -> Result<Plugin, OpenError> {
        // Only RocksDB knows which comparators have timestamps.
        let mut covered =
            (self.site.options.families.keys()).filter(|name| self.config.covers(name));
        if let Some(name) = covered.find(|name| database.has_timestamps(name)) {
            return Err(Refusal::of_timestamps(name).at(&self.site.path));
        }
        if !self.way.is_embedded() {
            // The updater reports a state that cannot be made.
            let _ = self.create_state_dir();
        }
        let (shared, receiver) = Shared::new(self, database, Box::new(source));
        if shared.way.is_embedded() {
            shared
                .kept_logs
                .start(shared.attachment.site(), Keeping::Links);
        }
        let shared = Arc::new(shared);
        let mut plugin = Plugin {
            handle: Handle::new(Arc::clone(&shared)),
            thread: None,
            spiller: None,
            to_seal: None,
        };
        plugin
            .resume(Updater::new(Arc::clone(&shared), receiver))
            .map_err(OpenError::io(&shared.attachment.path))?;
        Ok(plugin)
    }
}

/// Owns the updater's thread. Dropping it seals the state, which is best done once the database has closed.
pub(crate) struct Plugin {
    pub(crate) handle: Handle,
    thread: Option<JoinHandle<Updater>>,
    spiller: Option<Spiller>,
    to_seal: Option<Box<dyn FnOnce() + Send + Sync>>,
}

impl Plugin {
    fn resume(&mut self, updater: Updater) -> std::io::Result<()> {
        let shared = &self.handle.shared;
        // Marks where the queue begins, before any write can enter it. A secondary must catch up first.
        if shared.way != Way::Follow {
            let _ = shared.cut(None);
        }
        self.thread = Some(crate::system::spawn("rocksync", move || updater.run())?);
        if shared.way == Way::Hook {
            self.spiller = Some(Spiller::start(shared)?);
        }
        Ok(())
    }

    fn stop(&mut self) -> Option<Updater> {
        self.spiller = None;
        let thread = self.thread.take()?;
        self.handle.shared.desk.send(Command::Stop);
        thread.join().ok()
    }

    /// Lets go of the database while `change` runs, which gives it back. Open views end.
    pub(crate) fn without_database<T>(
        &mut self,
        change: impl FnOnce() -> (T, Arc<dyn Database>),
    ) -> T {
        let mut updater = self.stop();
        if let Some(updater) = &mut updater {
            updater.release_database(false);
        }
        self.handle.shared.attachment.database.revoke();
        self.handle.shared.hook.discard_cuts();
        let (outcome, database) = change();
        self.handle.shared.attachment.database.replace(database);
        if let Some(Err(error)) = updater.map(|updater| self.resume(updater)) {
            tracing::error!(%error, "the updater cannot be started again; reopen the database");
        }
        outcome
    }

    /// Stops the updater, and takes the database back from it and from views.
    pub(crate) fn detach(&mut self) {
        if let Some(mut updater) = self.stop() {
            updater.release_database(true);
            self.to_seal = Some(updater.into_sealer());
        }
        let shared = &self.handle.shared;
        shared.kept_logs.stop();
        shared.attachment.close();
        shared.held.release_all();
        shared.hook.discard_cuts();
    }
}

impl Drop for Plugin {
    fn drop(&mut self) {
        self.detach();
        if let Some(seal) = self.to_seal.take() {
            seal();
        }
        self.handle.shared.hand_over_state();
    }
}

/// Waits for the calls that are still using a database which has been taken back from views and handles.
pub(crate) fn wait_until_sole<T>(owned: &Arc<T>) {
    while Arc::strong_count(owned) > 1 {
        std::thread::sleep(std::time::Duration::from_millis(1));
    }
}
