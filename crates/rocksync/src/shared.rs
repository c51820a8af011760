//! What the hook, the handles and the updater share.

use std::collections::{BTreeMap, BTreeSet};
use std::path::PathBuf;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize};
use std::sync::{Arc, Weak};
use std::time::Duration;

use arc_swap::{ArcSwap, ArcSwapOption};
use crossbeam::channel::{self, Receiver, Sender};
use parking_lot::Mutex;
use rocksync_protocol::{Cancel, Error, FamilyStatus, Status};

use crate::error::Trouble;
use crate::gauges::Gauges;
use crate::history::{Keeping, KeptLogs};
use crate::hook::{self, Due};
use crate::lease::Lease;
use crate::ledger::OldState;
use crate::rescans::Rescans;
use crate::rocks::database::{Database, Snapshot};
use crate::rocks::files::{Owner, Seal};
use crate::rocks::options::Way;
use crate::rocks::outside::{Closed, Secondary, Writable};
use crate::rocks::plan::Plan;
use crate::rocks::site::Site;
use crate::updater::{Command, Reply, Request};
use crate::view::Pins;
use crate::view::held::{HeldViews, Hold};
use crate::{Config, Layout};

const CANCEL_POLL: Duration = Duration::from_millis(50);

/// How rocksync came by the database. `found` is what its files were just before it was opened.
pub(crate) enum Mode {
    Hook,
    Follow,
    ReadOnly(Closed),
    Writable {
        found: Seal,
        database: Lease<Writable>,
    },
    Secondary(Box<Secondary>),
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
        matches!(self, Self::ReadOnly(_) | Self::Writable { .. })
    }
}

pub(crate) type Hook = hook::Hook<Hold>;
pub(crate) type Cut = hook::Cut<Hold>;
pub(crate) type Reservation<'a> = hook::Reservation<'a, Hold>;

#[derive(Clone, Default)]
pub(crate) struct Published {
    pub(crate) cursor: u64,
    pub(crate) families: Vec<FamilyStatus>,
    pub(crate) warnings: Vec<String>,
}

pub(crate) struct Shared {
    pub(crate) config: Config,
    pub(crate) mode: Mode,
    pub(crate) way: Way,
    pub(crate) path: PathBuf,
    /// The path as it was given, links and all.
    given: PathBuf,
    site: ArcSwap<Site>,
    pub(crate) state_dir: PathBuf,
    pub(crate) database: Lease<dyn Database>,

    pub(crate) kept_logs: KeptLogs,
    pub(crate) hook: Hook,
    /// Tells the spiller to work, or to end.
    pub(crate) spills: (Sender<bool>, Receiver<bool>),

    /// Layouts that were changed after attaching.
    pub(crate) layouts: Mutex<BTreeMap<String, Layout>>,
    pub(crate) held: HeldViews,
    pub(crate) rows_scanned: AtomicU64,
    pub(crate) rescans: Rescans,
    pub(crate) gauges: Gauges,
    /// The families in which a reader has met damage, until the state records that.
    pub(crate) unreadable: Mutex<BTreeSet<u32>>,
    /// How many calls are adding or removing table files.
    pub(crate) file_changes: AtomicUsize,
    commands: Sender<Command>,
    had_log_gap: AtomicBool,
    published: ArcSwapOption<Published>,
    views: Mutex<Vec<Weak<Lease<Pins>>>>,
}

impl Shared {
    /// Also gives the end at which the updater takes its commands.
    pub(crate) fn new(
        plan: Plan,
        database: Arc<dyn Database>,
        mode: Mode,
    ) -> (Self, Receiver<Command>) {
        let Plan {
            given,
            site,
            state_dir,
            way,
            config,
        } = plan;
        let (commands, receiver) = channel::unbounded();
        let spills = channel::bounded(1);
        let (updater, spiller) = (commands.clone(), spills.0.clone());
        // Each fails only if there is nobody to wake, or it is awake.
        let wake = move |due| {
            let _ = updater.send(Command::Wake);
            if due == Due::Spiller {
                let _ = spiller.try_send(true);
            }
        };
        let shared = Self {
            database: Lease::new(database),
            hook: Hook::new(&state_dir, &config, wake),
            spills,
            kept_logs: KeptLogs::new(&state_dir, config.kept_log_bytes),
            layouts: Mutex::default(),
            held: HeldViews::default(),
            rows_scanned: AtomicU64::new(0),
            rescans: Rescans::default(),
            gauges: Gauges::new(&site.path),
            unreadable: Mutex::default(),
            file_changes: AtomicUsize::new(0),
            commands,
            had_log_gap: AtomicBool::new(false),
            published: ArcSwapOption::empty(),
            views: Mutex::default(),
            config,
            mode,
            way,
            path: site.path.clone(),
            given,
            site: ArcSwap::new(site),
            state_dir,
        };
        (shared, receiver)
    }

    pub(crate) fn send(&self, command: Command) {
        // Once the updater is gone, a request's reply is dropped with it, which tells its sender.
        let _ = self.commands.send(command);
    }

    /// Makes a request of the updater, and waits for the answer.
    pub(crate) fn ask<T>(&self, request: impl FnOnce(Reply<T>) -> Request) -> Result<T, Error> {
        self.ask_until(&Cancel::default(), request)
    }

    /// The same, for a caller who may leave.
    pub(crate) fn ask_until<T>(
        &self,
        cancel: &Cancel,
        request: impl FnOnce(Reply<T>) -> Request,
    ) -> Result<T, Error> {
        let (reply, answer) = channel::bounded(1);
        self.send(Command::Request(request(reply)));
        loop {
            match answer.recv_timeout(CANCEL_POLL) {
                Ok(answer) => return answer,
                Err(error) if error.is_disconnected() => return Err(closed()),
                Err(_) if cancel.is_cancelled() => return Err(Error::Cancelled),
                Err(_) => {}
            }
        }
    }

    pub(crate) fn cut(&self, hold: Option<Hold>) -> Result<(), Trouble> {
        let database =
            || (self.database.get()).ok_or_else(|| Trouble::Passing(closed().to_string()));
        database()?.prepare_reader()?;
        let is_held = hold.is_some();
        // It runs under the queue's lock, so that whoever revokes the database and then discards the cuts finds this one.
        let take = || {
            let snapshot = Snapshot::take(database()?)?;
            if is_held {
                snapshot.rows().settle()?;
            }
            Ok(snapshot)
        };
        self.hook.cut(take, hold)
    }

    pub(crate) fn old_state(&self) -> OldState {
        match self.mode.is_embedded() || self.config.migrates_state {
            true => OldState::Migrate,
            false => OldState::Copy,
        }
    }

    pub(crate) fn site(&self) -> Arc<Site> {
        self.site.load_full()
    }

    /// Makes sure that the path still leads to the database that was indexed.
    pub(crate) fn check_site(&self) -> Result<(), Trouble> {
        let site = self.site();
        if !site.stands() {
            return Err(Trouble::Replaced);
        }
        let passing = |cause: String| Err(Trouble::Passing(cause));
        match &self.mode {
            Mode::Hook | Mode::Follow => Ok(()),
            _ if !self.given.canonicalize().is_ok_and(|path| path == self.path) => passing(format!(
                "{} no longer leads to {}; start again",
                self.given.display(),
                self.path.display()
            )),
            Mode::ReadOnly(closed) if !closed.is_untouched(&site) => passing(
                "another program has opened the database since rocksync did; start again, and use --follow while that program runs".into(),
            ),
            Mode::Writable { database, .. } if database.get().is_some_and(|own| !own.is_untouched()) => {
                Err(Trouble::Replaced)
            }
            _ => Ok(()),
        }
    }

    /// Judges the database afresh where its program, or the whole of it, can have changed under us.
    pub(crate) fn revisit_site(&self) -> Result<(), Trouble> {
        let visit = || Site::visit(&self.path, &self.config, self.way);
        match &self.mode {
            Mode::Secondary(secondary) => {
                secondary.close();
                self.site.store(Arc::new(visit()?));
                self.kept_logs.start(self.site(), Keeping::Descriptors);
            }
            Mode::ReadOnly(closed) if !self.site().stands() => {
                let site = visit()?;
                self.database.replace(closed.reopen(&site)?);
                self.site.store(Arc::new(site));
            }
            _ => {}
        }
        self.check_site()
    }

    /// Where root works on somebody else's database, that user must still be able to use the state.
    pub(crate) fn hand_over_state(&self) {
        if !self.mode.is_embedded() {
            Owner::hand_over_state(&self.state_dir);
        }
    }

    pub(crate) fn check_writable(&self) -> Result<(), Error> {
        let remedy = match self.mode {
            Mode::Hook | Mode::Writable { .. } => return Ok(()),
            Mode::Follow => {
                "with no hook, a repair could overwrite a newer write; attach with the hook to repair"
            }
            Mode::ReadOnly(_) => "it was opened for reading; open it for writing to repair",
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
        status.queue_bytes = self.hook.queue.cost() as u64;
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
