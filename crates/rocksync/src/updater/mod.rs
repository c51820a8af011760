//! The one thread that changes the state.
//!
//! One invariant carries everything: the sketch is the sum of the ledger. One idempotent step keeps
//! the ledger true, [`state::Family::reconcile`], and the queue, the WAL and the scrub only supply its keys.

mod schedule;
mod serving;
mod shared;
mod spiller;
mod state;
mod tracker;

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::time::{Duration, Instant};

use crossbeam::channel::Receiver;
use rocksync_protocol::{Error, FamilyStatus, Readiness};

use self::schedule::{Job, Schedule};
use self::serving::Waiting;
pub(crate) use self::shared::Shared;
pub(crate) use self::spiller::Spiller;
use self::state::Keeper;
use self::tracker::{Kept, Tracker};
use crate::error::Trouble;
use crate::history::Keeping;
use crate::ledger::Store;
use crate::report::Published;
use crate::rocks::files::Manifest;
use crate::rocks::options::Way;
use crate::view::{Command, Request};

const FIRST_RETRY: Duration = Duration::from_millis(100);
const LAST_RETRY: Duration = Duration::from_secs(10);
/// How often a request's turn is tried again at once, after damage or a restart of the followed program.
const IMMEDIATE_RETRIES: usize = 3;

pub(crate) struct Updater {
    shared: Arc<Shared>,
    commands: Receiver<Command>,
    /// `None` until the state is open, and after any trouble.
    tracker: Option<Tracker>,
    schedule: Schedule,
    waiting: Vec<Waiting>,
    /// Why the state on disk must be thrown away.
    damage: Option<String>,
    /// Whether another database has taken the place of the one that the state describes.
    was_replaced: bool,
    /// What went wrong last, and how long to wait before trying again.
    trouble: Option<(String, Duration)>,
    next_turn: Instant,
    /// Set once the state is ready to be sealed.
    kept: Option<Kept>,
}

impl Updater {
    pub(crate) fn new(shared: Arc<Shared>, commands: Receiver<Command>) -> Self {
        let (schedule, next_turn) = (Schedule::new(), Instant::now());
        Self {
            shared,
            commands,
            tracker: None,
            schedule,
            waiting: Vec::new(),
            damage: None,
            was_replaced: false,
            trouble: None,
            next_turn,
            kept: None,
        }
    }

    /// Works until it is told to stop.
    pub(crate) fn run(mut self) -> Self {
        loop {
            let deadlines = self
                .waiting
                .iter()
                .filter_map(|waiting| waiting.request.deadline());
            let mut wake_at = deadlines
                .chain(self.next_job().map(|job| job.starts))
                .fold(self.next_turn, Instant::min);
            if self.is_behind() && self.keeper().is_some_and(|keeper| !keeper.is_rebuilding()) {
                wake_at = Instant::now();
            }
            let first = self.commands.recv_deadline(wake_at).ok();
            for command in first.into_iter().chain(self.commands.clone().try_iter()) {
                match command {
                    Command::Wake => {}
                    Command::Request(request) => self.waiting.push(Waiting {
                        request,
                        cut: self.shared.hook.next_cut(),
                        asked_at: Instant::now(),
                        begun: false,
                    }),
                    Command::Damaged(cause) => self.give_up(Trouble::Damaged(cause)),
                    Command::Stop => return self,
                }
            }
            if self.tracker.is_some()
                || !self.waiting.is_empty()
                || Instant::now() >= self.next_turn
            {
                self.guarded(Self::turn);
            } else {
                self.discard_queue();
            }
            self.publish();
        }
    }

    fn keeper(&self) -> Option<&Keeper> {
        self.tracker.as_ref().map(|tracker| &tracker.keeper)
    }

    fn next_job(&self) -> Option<Job> {
        self.schedule.next(self.keeper()?, |name| {
            self.waiting
                .iter()
                .any(|waiting| waiting.request.waits_for(name))
        })
    }

    /// Whether a request needs a later cut than the ledger's.
    fn is_behind(&self) -> bool {
        let at = self
            .keeper()
            .and_then(|keeper| keeper.at.as_ref())
            .map_or(0, |at| at.cut);
        self.waiting.iter().any(|waiting| waiting.cut > at)
    }

    fn open(&mut self) -> Result<&mut Tracker, Trouble> {
        let shared = &self.shared;
        let tracker = match self.tracker.take() {
            Some(tracker) => tracker,
            None => {
                if self.damage.is_some() {
                    Store::destroy(&shared.state_dir, shared.old_state())?;
                }
                self.was_replaced |= !shared.attachment.site().stands();
                shared.attachment.revisit_site(&shared.config)?;
                if shared.way == Way::Follow {
                    shared
                        .kept_logs
                        .start(shared.attachment.site(), Keeping::Descriptors);
                }
                let tracker = Tracker::open(shared, self.damage.as_deref(), self.was_replaced)?;
                shared.hand_over_state();
                self.damage = None;
                self.was_replaced = false;
                tracker
            }
        };
        Ok(self.tracker.insert(tracker))
    }

    /// Folds if that is due, answers what it can, and does one slice of background work.
    fn turn(&mut self) -> Result<(), Trouble> {
        self.open()?.keeper.is_awaited = !self.waiting.is_empty();
        if self.is_behind()
            || self.shared.hook.queue.wants_folding()
            || Instant::now() >= self.next_turn
        {
            self.next_turn = self.open()?.keeper.rhythm.next_turn(Instant::now());
            self.open()?.catch_up()?;
            self.shared.hand_over_state();
        }
        self.open()?.keeper.note_unreadable()?;
        self.serve()?;
        self.next_turn = (self.next_turn).min(self.open()?.keeper.rhythm.next_turn(Instant::now()));
        if let Some(job) = self.next_job().filter(|job| job.starts <= Instant::now()) {
            self.publish();
            if let Some(tracker) = &mut self.tracker {
                self.schedule.run(&mut tracker.keeper, job)?;
            }
            self.serve()?;
        }
        if let Some(Tracker { keeper, .. }) = &mut self.tracker
            && self.waiting.is_empty()
        {
            keeper.loosen();
        }
        // Trouble in a rebuild comes back with its next slice, so it is over only when none is left.
        if self.keeper().is_some_and(|keeper| !keeper.is_rebuilding())
            && self.trouble.take().is_some()
        {
            tracing::info!("upkeep works again");
        }
        Ok(())
    }

    fn serve(&mut self) -> Result<(), Trouble> {
        let mut position = 0;
        let mut is_committed = false;
        while let Some(tracker) = &mut self.tracker
            && let Some(waiting) = self.waiting.get_mut(position)
        {
            // A repair commits only what it needs to, and leaves keys pending.
            if matches!(waiting.request, Request::Repair { .. }) {
                is_committed = false;
            } else if !is_committed {
                tracker.keeper.commit()?;
                is_committed = true;
                // So that whoever has an answer finds a status that is at least as new.
                self.publish();
                continue;
            }
            if tracker.serve(waiting)? {
                self.waiting.remove(position);
            } else {
                position += 1;
            }
        }
        Ok(())
    }

    /// Runs a step that may fail or panic, and degrades if it does.
    fn guarded(&mut self, step: impl Fn(&mut Self) -> Result<(), Trouble>) {
        for attempt in 1.. {
            let trouble = match catch_unwind(AssertUnwindSafe(|| step(self))) {
                Ok(Ok(())) => return,
                Ok(Err(trouble)) => trouble,
                Err(panic) => {
                    let message = panic
                        .downcast_ref::<String>()
                        .map(String::as_str)
                        .or(panic.downcast_ref::<&str>().copied());
                    Trouble::Passing(format!(
                        "the updater panicked ({}); check the family's functions and scheme",
                        message.unwrap_or("no message")
                    ))
                }
            };
            // A repair is not tried twice, since some of it may have been written.
            let is_repairing = self
                .waiting
                .iter()
                .any(|waiting| matches!(waiting.request, Request::Repair { .. }));
            let may_pass_at_once = matches!(
                trouble,
                Trouble::Damaged(_)
                    | Trouble::Reopened
                    | Trouble::Replaced
                    | Trouble::Family { .. }
            ) && attempt <= IMMEDIATE_RETRIES
                && !is_repairing;
            let cause = trouble.to_string();
            self.give_up(trouble);
            if !may_pass_at_once {
                return self.degrade(cause);
            }
        }
    }

    /// Closes the state, to be opened again from disk.
    fn give_up(&mut self, trouble: Trouble) {
        match trouble {
            Trouble::Damaged(_) => {
                tracing::warn!("{trouble}, so it is built again");
                self.damage = Some(trouble.to_string());
            }
            Trouble::Family { id, .. } => drop(self.shared.desk.unreadable.lock().insert(id)),
            Trouble::Replaced => self.was_replaced = true,
            _ => {}
        }
        self.shared.leases.revoke_all();
        self.tracker = None;
        self.next_turn = Instant::now();
        self.waiting
            .iter_mut()
            .for_each(|waiting| waiting.begun = false);
        self.discard_queue();
    }

    fn degrade(&mut self, cause: String) {
        let last = self.trouble.take();
        if last.as_ref().is_none_or(|(last, _)| *last != cause) {
            tracing::error!(
                cause,
                "upkeep has stopped: writes go on, and exports fail until it recovers"
            );
        }
        let wait = last.map_or(FIRST_RETRY, |(_, wait)| LAST_RETRY.min(wait * 2));
        self.next_turn = Instant::now() + wait;
        self.trouble = Some((cause.clone(), wait));
        self.publish();
        self.waiting
            .drain(..)
            .for_each(|waiting| waiting.request.fail(Error::NotReady(cause.clone())));
    }

    /// Lets writers go on unqueued. The WAL or a rescan finds their rows later.
    fn discard_queue(&self) {
        self.shared.hook.queue.bypass();
        self.shared.hook.discard_cuts();
    }

    fn publish(&self) {
        let published = match (self.keeper(), &self.trouble) {
            (Some(keeper), _) => Published {
                cursor: keeper.stored_checkpoint.position.cursor,
                families: keeper.family_statuses(),
                warnings: keeper.warnings(),
            },
            (None, trouble) => self.degraded_status(
                trouble
                    .as_ref()
                    .map_or("the state is being opened again", |(cause, _)| cause),
            ),
        };
        self.shared.report.publish(published);
        self.shared.report.gauges.show(&self.shared.status());
    }

    fn degraded_status(&self, cause: &str) -> Published {
        let mut published = self.shared.report.published().unwrap_or_default();
        if published.families.is_empty() {
            let names = Manifest::read(&self.shared.attachment.path)
                .map(|manifest| Vec::from_iter(manifest.family_names().cloned()))
                .unwrap_or_default();
            published.families.extend(names.into_iter().map(|name| {
                let mut status = FamilyStatus::default();
                status.name = name;
                status
            }));
        }
        published
            .families
            .iter_mut()
            .for_each(|family| family.readiness = Readiness::Degraded(cause.to_owned()));
        Published {
            warnings: vec![format!("upkeep has stopped: {cause}")],
            ..published
        }
    }

    /// Catches up and lets go of the database, so that its owner can change or close it.
    /// With `to_seal`, prepares for [`Self::into_sealer`].
    pub(crate) fn release_database(&mut self, to_seal: bool) {
        if self.trouble.is_none() {
            self.guarded(|updater| match to_seal {
                true => updater
                    .open()?
                    .prepare_seal()
                    .map(|kept| updater.kept = kept),
                false => updater
                    .open()
                    .and_then(|own| own.catch_up().and_then(|()| own.keeper.commit()))
                    .map(drop),
            });
        }
        if (self.tracker.as_mut()).is_some_and(|own| own.keeper.release_ranges(|_| true).is_err()) {
            self.tracker = None;
        }
        self.shared.leases.revoke_all();
        if let Some(tracker) = &mut self.tracker {
            tracker.keeper.at = None;
            if to_seal {
                tracker.keeper.save_partitions();
            }
        }
    }

    /// Ends every request that is waiting, and gives what seals the state.
    pub(crate) fn into_sealer(self) -> Box<dyn FnOnce() + Send + Sync> {
        let tracker = self.tracker.zip(self.kept);
        Box::new(move || {
            if let Some(Err(trouble)) = tracker.map(|(tracker, kept)| tracker.seal(kept)) {
                tracing::warn!(
                    "the state was not closed cleanly, so the next run may rescan: {trouble}"
                );
            }
        })
    }
}
