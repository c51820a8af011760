//! Starting and stopping the updater.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::thread::JoinHandle;

use crate::database::Database;
use crate::files::OptionsFile;
use crate::shared::{Mode, Shared};
use crate::updater::{Command, Updater};
use crate::{Config, Handle, OpenError};

pub(crate) fn check_options(options: &OptionsFile, config: &Config) -> Result<(), OpenError> {
    options.check_safe(|name| config.given_for(name).is_none_or(|family| !family.left_out))
}

/// A database's settings, checked before anything is opened or created.
pub(crate) struct Plan {
    pub(crate) path: PathBuf,
    pub(crate) state_dir: PathBuf,
    pub(crate) options: OptionsFile,
    pub(crate) config: Config,
}

impl Plan {
    pub(crate) fn new(path: &Path, config: Config) -> Result<Self, OpenError> {
        let not_a_database = |reason: String| OpenError::NotADatabase {
            path: path.to_owned(),
            reason,
        };
        let path = path
            .canonicalize()
            .map_err(|error| not_a_database(error.to_string()))?;
        if !path.join("CURRENT").is_file() {
            return Err(not_a_database(
                if path.is_dir() {
                    "it has no such file"
                } else {
                    "it is not a directory"
                }
                .into(),
            ));
        }
        let options = OptionsFile::newest(&path)?;
        check_options(&options, &config)?;
        Ok(Self {
            state_dir: config.check(&path)?,
            path,
            options,
            config,
        })
    }

    pub(crate) fn start(
        self,
        database: Arc<dyn Database>,
        mode: Mode,
    ) -> Result<Plugin, OpenError> {
        let (shared, receiver) = Shared::new(self, database, mode);
        let shared = Arc::new(shared);
        let mut plugin = Plugin {
            handle: Handle::new(Arc::clone(&shared)),
            thread: None,
            to_seal: None,
        };
        plugin
            .resume(Updater::new(Arc::clone(&shared), receiver))
            .map_err(OpenError::io(&shared.path))?;
        Ok(plugin)
    }
}

/// Owns the updater's thread. Dropping it seals the state, which is best done once the database has closed.
pub(crate) struct Plugin {
    pub(crate) handle: Handle,
    thread: Option<JoinHandle<Updater>>,
    to_seal: Option<Box<dyn FnOnce() + Send + Sync>>,
}

impl Plugin {
    fn resume(&mut self, updater: Updater) -> std::io::Result<()> {
        let shared = &self.handle.shared;
        // Marks where the queue begins, before any write can enter it. A secondary must catch up first.
        if !matches!(shared.mode, Mode::Secondary(_)) && shared.check_options().is_ok() {
            let _ = shared.cut(None);
        }
        self.thread = Some(
            std::thread::Builder::new()
                .name("rocksync".into())
                .spawn(move || updater.run())?,
        );
        Ok(())
    }

    fn stop(&mut self) -> Option<Updater> {
        let thread = self.thread.take()?;
        self.handle.shared.send(Command::Stop);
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
        self.handle.shared.database.revoke();
        self.handle.shared.discard_cuts();
        let (outcome, database) = change();
        self.handle.shared.database.replace(database);
        if let Some(Err(error)) = updater.map(|updater| self.resume(updater)) {
            tracing::error!(%error, "the updater cannot be started again; reopen the database");
        }
        outcome
    }

    /// Stops the updater, and takes the database back from it and from views.
    pub(crate) fn detach(&mut self) {
        if let Some(mut updater) = self.stop() {
            self.to_seal = updater
                .release_database(true)
                .then(|| updater.into_sealer());
        }
        let shared = &self.handle.shared;
        shared.database.revoke();
        if let Mode::Writable { database, .. } = &shared.mode {
            database.revoke();
        }
        if let Mode::Secondary(secondary) = &shared.mode {
            secondary.close();
        }
        shared.held.release_all();
        shared.discard_cuts();
    }
}

impl Drop for Plugin {
    fn drop(&mut self) {
        self.detach();
        if let Some(seal) = self.to_seal.take() {
            seal();
        }
    }
}

/// Waits for the calls that are still using a database which has been taken back from views and handles.
pub(crate) fn wait_until_sole<T>(owned: &Arc<T>) {
    while Arc::strong_count(owned) > 1 {
        std::thread::sleep(std::time::Duration::from_millis(1));
    }
}
