//! The parts of a running plugin that its threads and its handles share.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use crossbeam::channel::{self, Receiver, Sender};
use parking_lot::Mutex;
use rocksync_protocol::Status;

use crate::error::Trouble;
use crate::history::KeptLogs;
use crate::hook::{self, Due};
use crate::ledger::OldState;
use crate::report::Report;
use crate::rocks::database::{Database, Snapshot};
use crate::rocks::files::Owner;
use crate::rocks::options::Way;
use crate::rocks::plan::Plan;
use crate::source::{Attachment, Source, closed};
use crate::view::held::{HeldViews, Hold};
use crate::view::{Command, Desk, Leases};
use crate::{Config, Layout};

pub(super) type Cut = hook::Cut<Hold>;
pub(super) type Reservation<'a> = hook::Reservation<'a, Hold>;

pub(crate) struct Shared {
    pub(crate) config: Arc<Config>,
    pub(crate) way: Way,
    pub(crate) attachment: Attachment,
    pub(crate) kept_logs: KeptLogs,
    pub(crate) hook: hook::Hook<Hold>,
    pub(crate) desk: Arc<Desk>,
    pub(crate) report: Arc<Report>,
    pub(crate) held: HeldViews,
    /// How many calls are adding or removing table files.
    pub(crate) file_changes: AtomicUsize,
    pub(super) state_dir: PathBuf,
    pub(super) leases: Leases,
    /// Tells the spiller to work, or to end.
    pub(super) spills: (Sender<bool>, Receiver<bool>),
    /// Layouts that were changed after attaching.
    pub(super) layouts: Mutex<BTreeMap<String, Layout>>,
}

impl Shared {
    /// Also gives the end at which the updater takes its commands.
    pub(crate) fn new(
        plan: Plan,
        database: Arc<dyn Database>,
        source: Box<dyn Source>,
    ) -> (Self, Receiver<Command>) {
        let (commands, receiver) = channel::unbounded();
        let desk = Arc::new(Desk::new(plan.way, commands));
        let spills = channel::bounded(1);
        let updater = Arc::clone(&desk);
        let spiller = spills.0.clone();
        let wake = move |due| {
            updater.send(Command::Wake);
            if due == Due::Spiller {
                // It fails only if the spiller is awake.
                let _ = spiller.try_send(true);
            }
        };
        let default = plan.site.options.traits("default", plan.way);
        let has_ttl = default.is_some_and(|traits| traits.has_ttl);
        let shared = Self {
            attachment: Attachment::new(&plan, database, source),
            hook: hook::Hook::new(&plan.state_dir, &plan.config, has_ttl, wake),
            kept_logs: KeptLogs::new(&plan.state_dir, plan.config.kept_log_bytes),
            desk,
            report: Arc::new(Report::new(&plan.site.path)),
            held: HeldViews::default(),
            file_changes: AtomicUsize::new(0),
            leases: Leases::default(),
            spills,
            layouts: Mutex::default(),
            config: Arc::new(plan.config),
            way: plan.way,
            state_dir: plan.state_dir,
        };
        (shared, receiver)
    }

    pub(crate) fn cut(&self, hold: Option<Hold>) -> Result<(), Trouble> {
        let database = || {
            (self.attachment.database.get()).ok_or_else(|| Trouble::Passing(closed().to_string()))
        };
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
        match self.way.is_embedded() || self.config.migrates_state {
            true => OldState::Migrate,
            false => OldState::Copy,
        }
    }

    /// Where root works on somebody else's database, that user must still be able to use the state.
    pub(crate) fn hand_over_state(&self) {
        if !self.way.is_embedded() {
            Owner::hand_over_state(&self.state_dir);
        }
    }

    pub(super) fn threads(&self) -> usize {
        self.config.threads_or_default(self.way.works_on_demand())
    }

    pub(super) fn scan_rate(&self) -> u64 {
        self.config.scan_rate_or_default(self.way.works_on_demand())
    }

    pub(super) fn is_changing_files(&self) -> bool {
        self.file_changes.load(SeqCst) > 0
    }

    pub(crate) fn status(&self) -> Status {
        let published = self.report.published().unwrap_or_default();
        let sequence = self.attachment.database.get().map(|own| own.sequence());
        let mut status = Status::default();
        status.families = published.families;
        status.warnings = published.warnings;
        status.lag = sequence.unwrap_or(0).saturating_sub(published.cursor);
        status.queue_bytes = self.hook.queue.cost() as u64;
        status.rows_scanned = self.report.rows_scanned();
        status
    }
}
