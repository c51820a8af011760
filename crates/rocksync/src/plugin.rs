//! What the hook, the handles and the updater share, and the life of the updater's thread.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize};
use std::sync::{Arc, Weak};
use std::thread::JoinHandle;

use arc_swap::ArcSwapOption;
use crossbeam::channel::{self, Sender};
use parking_lot::Mutex;
use rocksync_protocol::{Error, FamilyStatus, Status};

use crate::database::{Database, Snapshot};
use crate::directory::{Secondary, Writable};
use crate::error::Trouble;
use crate::files::{OptionsFile, WalDir};
use crate::held::{HeldViews, Hold};
use crate::history::Seal;
use crate::hook::{Clock, Journal, Queue};
use crate::lease::Lease;
use crate::updater::{Command, Reply, Request, Updater};
use crate::view::Pins;
use crate::{Config, Handle, Layout, OpenError};

/// How rocksync came by the database. `found` is what its files were just before it was opened.
pub(crate) enum Mode {
    Hook,
    Follow,
    /// It takes no lock, but a program that opens the database starts a new MANIFEST.
    ReadOnly {
        found: Seal,
        manifest: u64,
    },
    Writable {
        found: Seal,
        database: Lease<Writable>,
    },
    Secondary(Secondary),
}

impl Mode {
    pub(crate) fn is_embedded(&self) -> bool {
        matches!(self, Self::Hook | Self::Follow)
    }

    /// A command keeps the settings that the database's own service left in the state.
    pub(crate) fn adopts_settings(&self) -> bool {
        !self.is_embedded()
    }

    /// Where nobody else writes, a family is built only when it is asked for, and never scrubbed.
    pub(crate) fn works_on_demand(&self) -> bool {
        matches!(self, Self::ReadOnly { .. } | Self::Writable { .. })
    }
}

/// A point between writes.
pub(crate) struct Cut {
    pub(crate) number: u64,
    pub(crate) snapshot: Arc<Snapshot>,
    /// The journal's files below this number hold the stamps of the writes before the cut.
    pub(crate) journal_end: u64,
    pub(crate) hold: Option<Hold>,
}

#[derive(Clone, Default)]
pub(crate) struct Published {
    pub(crate) cursor: u64,
    pub(crate) families: Vec<FamilyStatus>,
    pub(crate) warnings: Vec<String>,
}

pub(crate) struct Shared {
    pub(crate) config: Config,
    pub(crate) mode: Mode,
    pub(crate) path: PathBuf,
    pub(crate) state_dir: PathBuf,
    pub(crate) wal: WalDir,
    pub(crate) keeps_logs: bool,
    pub(crate) ttl_families: BTreeSet<String>,
    pub(crate) database: Lease<dyn Database>,

    pub(crate) queue: Queue,
    pub(crate) clock: Clock,
    pub(crate) journal: Journal,
    pub(crate) stamps_writes: bool,

    /// Layouts that were changed after attaching.
    pub(crate) layouts: Mutex<BTreeMap<String, Layout>>,
    pub(crate) held: HeldViews,
    pub(crate) rows_scanned: AtomicU64,
    /// How many calls are adding or removing table files.
    pub(crate) file_changes: AtomicUsize,
    commands: Sender<Command>,
    cuts: AtomicU64,
    had_log_gap: AtomicBool,
    published: ArcSwapOption<Published>,
    views: Mutex<Vec<Weak<Lease<Pins>>>>,
}

impl Shared {
    pub(crate) fn send(&self, command: Command) {
        // Once the updater is gone, a request's reply is dropped with it, which tells its sender.
        let _ = self.commands.send(command);
    }

    /// Makes a request of the updater, and waits for the answer.
    pub(crate) fn ask<T>(&self, request: impl FnOnce(Reply<T>) -> Request) -> Result<T, Error> {
        let (reply, answer) = channel::bounded(1);
        self.send(Command::Request(request(reply)));
        answer.recv().unwrap_or_else(|_| Err(closed()))
    }

    /// The number that the next cut will have.
    pub(crate) fn next_cut(&self) -> u64 {
        self.cuts.load(SeqCst) + 1
    }

    pub(crate) fn cut(&self, hold: Option<Hold>) -> Result<(), Trouble> {
        let mut closed = self.queue.close();
        // Taken under the queue's lock, so that whoever revokes it and then discards the cuts finds this one.
        let database = self
            .database
            .get()
            .ok_or_else(|| Trouble::Passing(self::closed().to_string()))?;
        // Numbered before its snapshot, so a request that saw a lower number came before the snapshot.
        let number = self.cuts.fetch_add(1, SeqCst) + 1;
        closed.seal(Cut {
            number,
            snapshot: Snapshot::take(database),
            journal_end: self.journal.rotate(),
            hold,
        });
        Ok(())
    }

    /// Throws away the sealed segments, whose writes the WAL or a rescan must then find.
    pub(crate) fn discard_cuts(&self) {
        while self.queue.pop().is_some() {}
    }

    pub(crate) fn check_options(&self) -> Result<(), OpenError> {
        check_options(&OptionsFile::newest(&self.path)?, &self.config)
    }

    pub(crate) fn check_writable(&self) -> Result<(), Error> {
        let remedy = match self.mode {
            Mode::Hook | Mode::Writable { .. } => return Ok(()),
            Mode::Follow => {
                "with no hook, a repair could overwrite a newer write; attach with the hook to repair"
            }
            Mode::ReadOnly { .. } => "it was opened for reading; open it for writing to repair",
            Mode::Secondary(_) => {
                "it follows another program's database; stop that program and repair the directory"
            }
        };
        Err(Error::ReadOnly(remedy.into()))
    }

    pub(crate) fn is_changing_files(&self) -> bool {
        self.file_changes.load(SeqCst) > 0
    }

    pub(crate) fn note_log_gap(&self) {
        self.had_log_gap.store(true, Relaxed);
    }

    pub(crate) fn had_log_gap(&self) -> bool {
        self.had_log_gap.load(Relaxed)
    }

    pub(crate) fn publish(&self, published: Published) {
        self.published.store(Some(Arc::new(published)));
    }

    pub(crate) fn published(&self) -> Option<Arc<Published>> {
        self.published.load_full()
    }

    pub(crate) fn status(&self) -> Status {
        let Published {
            cursor,
            families,
            warnings,
        } = self
            .published()
            .map(Arc::unwrap_or_clone)
            .unwrap_or_default();
        let mut status = Status::default();
        (status.families, status.warnings) = (families, warnings);
        status.lag = self
            .database
            .get()
            .map_or(0, |database| database.sequence().saturating_sub(cursor));
        status.queue_bytes = self.queue.cost() as u64;
        status.rows_scanned = self.rows_scanned.load(Relaxed);
        status
    }

    pub(crate) fn lease(&self, pins: Pins) -> Arc<Lease<Pins>> {
        let (lease, mut views) = (Arc::new(Lease::new(Arc::new(pins))), self.views.lock());
        views.retain(|view| view.strong_count() > 0);
        views.push(Arc::downgrade(&lease));
        lease
    }

    pub(crate) fn revoke_views(&self) {
        let views = std::mem::take(&mut *self.views.lock());
        views
            .iter()
            .filter_map(Weak::upgrade)
            .for_each(|view| view.revoke());
    }
}

pub(crate) fn closed() -> Error {
    Error::Store("the database has been closed; attach to it again".into())
}

pub(crate) fn check_options(options: &OptionsFile, config: &Config) -> Result<(), OpenError> {
    options.check_safe(|name| config.given_for(name).is_none_or(|family| !family.left_out))
}

/// A database's settings, checked before anything is opened or created.
pub(crate) struct Plan {
    pub(crate) path: PathBuf,
    pub(crate) state_dir: PathBuf,
    pub(crate) options: OptionsFile,
    config: Config,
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
        let Self {
            path,
            state_dir,
            options,
            config,
        } = self;
        let (commands, receiver) = channel::unbounded();
        let shared = Arc::new(Shared {
            wal: WalDir(options.wal_dir()),
            keeps_logs: options.keeps_logs(),
            ttl_families: options.ttl_families().map(str::to_owned).collect(),
            database: Lease::new(database),
            queue: Queue::new(config.queue_bytes),
            clock: Clock::default(),
            journal: Journal::new(&state_dir),
            stamps_writes: config.keeps_versions(),
            layouts: Mutex::default(),
            held: HeldViews::default(),
            rows_scanned: AtomicU64::new(0),
            file_changes: AtomicUsize::new(0),
            commands,
            cuts: AtomicU64::new(0),
            had_log_gap: AtomicBool::new(false),
            published: ArcSwapOption::empty(),
            views: Mutex::default(),
            config,
            mode,
            path,
            state_dir,
        });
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
