//! Which peer is due, and whether the job may run.

use std::collections::BTreeMap;
use std::fmt;
use std::panic::RefUnwindSafe;
use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use jiff::Timestamp;
use parking_lot::{Condvar, Mutex, MutexGuard};
use rocksync_protocol::{Cancel, Error, ErrorKind};

use super::round::Round;
use super::turn::Turn;
use super::{JobConfig, JobStatus, Peer, PeerStatus, Steering, pause};
use crate::credentials::Expiry;
use crate::telemetry::{self, IN_WINDOW, Labels, PAUSED};
use crate::{SetupError, codes};

/// How often the windows are looked at. The clock on the wall can jump, so no wait is longer.
const WINDOW_POLL: Duration = Duration::from_secs(1);
/// How long a change waits for the exchanges that it has interrupted.
const INTERRUPT_WAIT: Duration = Duration::from_secs(10);

pub(crate) struct Schedule {
    state: Mutex<State>,
    changed: Condvar,
    /// Held while the pause and its file change, so that the status need not wait for the disk.
    pausing: Mutex<()>,
    labels: Labels,
}

struct State {
    config: Arc<JobConfig>,
    turns: BTreeMap<String, Turn>,
    /// By the peer's name. One whose peer has been removed stays until it has ended.
    running: BTreeMap<String, Running>,
    paused_since: Option<SystemTime>,
    stopped: bool,
}

struct Running {
    began: SystemTime,
    cancel: Cancel,
}

/// An exchange for a worker to run.
pub(super) struct Assignment {
    pub(super) peer: Peer,
    pub(super) config: Arc<JobConfig>,
    pub(super) cancel: Cancel,
}

impl Schedule {
    pub(super) fn new(config: JobConfig, labels: Labels) -> Result<Self, SetupError> {
        let paused_since = match &config.pause_file {
            Some(path) => pause::read(path).map_err(|error| SetupError::file(path, error))?,
            None => None,
        };
        if paused_since.is_some() {
            tracing::warn!("the job is paused, as it was before the restart");
        }
        telemetry::describe();
        let state = State {
            config: Arc::new(config),
            turns: BTreeMap::new(),
            running: BTreeMap::new(),
            paused_since,
            stopped: false,
        };
        state.may_run(&labels);
        Ok(Self {
            state: Mutex::new(state),
            changed: Condvar::new(),
            pausing: Mutex::default(),
            labels,
        })
    }

    pub(super) fn set_peers(&self, peers: Vec<Peer>) -> Result<(), SetupError> {
        let mut state = self.state.lock();
        state.config.check(&peers)?;
        state.set_peers(peers, &self.labels);
        self.changed.notify_all();
        Ok(())
    }

    /// The settings have been checked with the peers.
    pub(super) fn reconfigure(
        &self,
        config: JobConfig,
        peers: Vec<Peer>,
    ) -> Result<(), SetupError> {
        let mut state = self.state.lock();
        if config.pause_file != state.config.pause_file {
            return Err(SetupError::Setting {
                name: "pause_file",
                problem: "cannot change while the job runs; start another".into(),
            });
        }
        state.config = Arc::new(config);
        state.set_peers(peers, &self.labels);
        // The new settings may be the remedy.
        let failing = state
            .turns
            .values_mut()
            .filter(|turn| turn.status.failures > 0);
        failing.for_each(Turn::ask);
        self.interrupt(state);
        Ok(())
    }

    pub(super) fn run_now(&self) {
        self.state.lock().turns.values_mut().for_each(Turn::ask);
        self.changed.notify_all();
    }

    pub(super) fn pause(&self) -> Result<(), SetupError> {
        let _pausing = self.pausing.lock();
        let mut state = self.state.lock();
        let config = state.config.clone();
        state.paused_since.get_or_insert_with(SystemTime::now);
        state.running.values().for_each(|it| it.cancel.cancel());
        let kept = MutexGuard::unlocked(&mut state, || {
            config.pause_file.iter().try_for_each(|path| {
                let lost = "the job is paused, but would not be after a restart";
                pause::create(path)
                    .map_err(|error| SetupError::file(path, format!("{error}; {lost}")))
            })
        });
        self.interrupt(state);
        tracing::info!("paused the job");
        kept
    }

    pub(super) fn resume(&self) -> Result<(), SetupError> {
        let _pausing = self.pausing.lock();
        let config = self.state.lock().config.clone();
        if let Some(path) = &config.pause_file {
            let stays = |error| SetupError::file(path, format!("{error}; the job stays paused"));
            pause::remove(path).map_err(stays)?;
        }
        let mut state = self.state.lock();
        state.paused_since = None;
        state.may_run(&self.labels);
        self.changed.notify_all();
        tracing::info!("resumed the job");
        Ok(())
    }

    /// For a caller who should be told why nothing will run now.
    pub(crate) fn steer(&self, action: Steering) -> Result<(), Error> {
        let steered = match action {
            Steering::Pause => self.pause(),
            Steering::Resume => self.resume(),
            Steering::RunNow => {
                if let Some(why) = why_idle(&self.status()) {
                    return Err(codes::error(ErrorKind::Refused, why));
                }
                self.run_now();
                Ok(())
            }
        };
        steered.map_err(|error| Error::Store(error.to_string()))
    }

    pub(super) fn stop(&self) {
        let mut state = self.state.lock();
        state.stopped = true;
        state.set_peers(Vec::new(), &self.labels);
        self.changed.notify_all();
    }

    /// Cancels the running exchanges, and waits until they write no more.
    fn interrupt(&self, mut state: MutexGuard<'_, State>) {
        state.may_run(&self.labels);
        state.running.values().for_each(|it| it.cancel.cancel());
        self.changed.notify_all();
        let is_ending =
            |state: &mut State| state.running.values().any(|it| it.cancel.is_cancelled());
        let wait = self
            .changed
            .wait_while_for(&mut state, is_ending, INTERRUPT_WAIT);
        if wait.timed_out() {
            tracing::warn!("an interrupted exchange has not ended; it will send nothing more");
        }
    }

    pub(crate) fn status(&self) -> JobStatus {
        let state = self.state.lock();
        let windows = &state.config.windows;
        let now = SystemTime::now();
        let of_peer = |turn: &Turn| {
            let running_since = state.running.get(&turn.peer.name).map(|it| it.began);
            let wait = turn
                .due(&state.config)
                .saturating_duration_since(Instant::now());
            let is_waiting = running_since.is_none() && state.paused_since.is_none();
            PeerStatus {
                running_since,
                next_run: is_waiting.then(|| windows.next_open(now + wait)).flatten(),
                ..turn.status.clone()
            }
        };
        JobStatus {
            paused_since: state.paused_since,
            window_opens: windows.next_open(now).filter(|&opens| opens > now),
            windows: (!windows.is_always()).then(|| windows.to_string()),
            peers: state.turns.values().map(of_peer).collect(),
        }
    }

    /// Waits until a peer is due, and takes the one that has waited longest. `None` means stop.
    pub(super) fn next(&self) -> Option<Assignment> {
        let mut state = self.state.lock();
        while !state.stopped {
            let now = Instant::now();
            let first = state.may_run(&self.labels).then(|| state.first_due());
            match first.flatten() {
                Some((due, name)) if due <= now => return state.assign(name),
                first => {
                    let look_again = now + WINDOW_POLL;
                    let until = first.map_or(look_again, |(due, _)| due.min(look_again));
                    self.changed.wait_until(&mut state, until);
                }
            }
        }
        None
    }

    /// Records an exchange, and gives how many in a row have failed.
    pub(super) fn finish(&self, name: &str, round: &Round) -> u32 {
        let mut state = self.state.lock();
        state.running.remove(name);
        self.changed.notify_all();
        state.turns.get_mut(name).map_or(0, |turn| {
            turn.record(round);
            turn.status.failures
        })
    }
}

impl State {
    fn set_peers(&mut self, peers: Vec<Peer>, labels: &Labels) {
        self.report_expiry("client", &peers, labels, |peer| &peer.expiries.identity);
        self.report_expiry("peer-authority", &peers, labels, |peer| {
            &peer.expiries.authority
        });
        let mut before = std::mem::take(&mut self.turns);
        for peer in peers {
            let name = peer.name.clone();
            let mut turn =
                (before.remove(&name)).unwrap_or_else(|| Turn::new(peer.clone(), labels));
            turn.peer = peer;
            self.turns.insert(name, turn);
        }
        let gone = before.keys().filter_map(|name| self.running.get(name));
        gone.for_each(|running| running.cancel.cancel());
    }

    /// Shows the first to expire of the certificates that the new peers are called with.
    fn report_expiry(
        &self,
        role: &'static str,
        peers: &[Peer],
        labels: &Labels,
        expiry_of: fn(&Peer) -> &Option<Expiry>,
    ) {
        let had_one = self
            .turns
            .values()
            .any(|turn| expiry_of(&turn.peer).is_some());
        let first = peers
            .iter()
            .flat_map(expiry_of)
            .min_by_key(|it| it.not_after);
        if let Some(warning) = first.and_then(Expiry::warning) {
            tracing::warn!(role, "{warning}");
        }
        if had_one || first.is_some() {
            labels.show_expiry(role, first);
        }
    }

    /// Whether it is neither paused nor outside its windows. It shows both in the metrics too.
    fn may_run(&self, labels: &Labels) -> bool {
        let is_paused = self.paused_since.is_some();
        let is_open = self.config.windows.is_open(SystemTime::now());
        labels.gauge(PAUSED).set(u8::from(is_paused));
        labels.gauge(IN_WINDOW).set(u8::from(is_open));
        is_open && !is_paused
    }

    fn first_due(&self) -> Option<(Instant, String)> {
        let has_room = self.running.len() < self.config.concurrency;
        let waiting =
            (self.turns.iter()).filter(|(name, _)| has_room && !self.running.contains_key(*name));
        let (due, name) = waiting
            .map(|(name, turn)| (turn.due(&self.config), name))
            .min()?;
        Some((due, name.clone()))
    }

    fn assign(&mut self, name: String) -> Option<Assignment> {
        let turn = self.turns.get_mut(&name)?;
        turn.begin();
        let config = self.config.clone();
        let cancel = Cancel::default().or(move || !config.windows.is_open(SystemTime::now()));
        let running = Running {
            began: SystemTime::now(),
            cancel: cancel.clone(),
        };
        self.running.insert(name, running);
        Some(Assignment {
            peer: turn.peer.clone(),
            config: self.config.clone(),
            cancel,
        })
    }
}

fn why_idle(status: &JobStatus) -> Option<String> {
    if status.paused_since.is_some() {
        Some("the job is paused; resume it first".into())
    } else if let Some(opens) = status.window_opens {
        let opens = Timestamp::try_from(opens).unwrap_or(Timestamp::MAX);
        Some(format!(
            "the job is outside its windows until {opens}; wait, or change them"
        ))
    } else {
        let no_peer = "the job has no peer; give it one with --peer (Job::set_peers)";
        status.peers.is_empty().then(|| no_peer.into())
    }
}

// No code of the host's runs under its locks, so a panic there cannot leave it half changed.
impl RefUnwindSafe for Schedule {}

impl fmt::Debug for Schedule {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Job").finish_non_exhaustive()
    }
}
