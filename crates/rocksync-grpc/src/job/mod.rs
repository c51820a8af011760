//! The anti-entropy job: which peer is due, and the threads that work with it.

mod config;
mod peer;
mod round;

use std::collections::BTreeMap;
use std::fmt;
use std::sync::Arc;
use std::thread::{self, JoinHandle};
use std::time::Instant;

use parking_lot::{Condvar, Mutex, MutexGuard};
use rocksync_protocol::{Cancel, Replica};

pub use config::{JobConfig, Task};
pub use peer::{Peer, PeerStatus};
use round::Round;

use crate::SetupError;

/// Keeps a replica in agreement with its peers, in the background.
///
/// It runs on threads of its own, so the program needs no async runtime. Each peer has its own
/// schedule and back-off. Dropping the job stops it, as [`Job::shutdown`] does.
#[must_use = "dropping a job stops it"]
pub struct Job {
    shared: Arc<Shared>,
    workers: Vec<JoinHandle<()>>,
}

struct Shared {
    local: Box<dyn Replica>,
    config: JobConfig,
    schedule: Mutex<Schedule>,
    changed: Condvar,
}

#[derive(Default)]
struct Schedule {
    turns: BTreeMap<String, Turn>,
    stopped: bool,
}

/// A peer's place in the schedule.
struct Turn {
    peer: Peer,
    status: PeerStatus,
    /// `None` while an exchange runs, unless another is asked for meanwhile.
    due: Option<Instant>,
    running: bool,
    /// Cancelled when, and only when, the turn leaves the schedule.
    cancel: Cancel,
}

impl Job {
    /// Starts the job, with no peers yet. See [`Job::set_peers`].
    pub fn start(local: impl Replica + 'static, config: JobConfig) -> Result<Self, SetupError> {
        config.check(&[])?;
        let mut job = Self {
            shared: Arc::new(Shared {
                local: Box::new(local),
                config,
                schedule: Mutex::default(),
                changed: Condvar::new(),
            }),
            workers: Vec::new(),
        };
        for _ in 0..job.shared.config.concurrency {
            let shared = job.shared.clone();
            let worker = thread::Builder::new().name("rocksync-job".into());
            let worker = worker.spawn(move || shared.work());
            job.workers.push(worker.map_err(SetupError::Thread)?);
        }
        Ok(job)
    }

    /// Replaces the list of peers, at any time. A name that stays keeps its schedule and its
    /// status. An exchange with a peer that goes is cancelled.
    ///
    /// Names must differ, and a job that mirrors a peer takes only one.
    pub fn set_peers(
        &self,
        peers: impl IntoIterator<Item = impl Into<Peer>>,
    ) -> Result<(), SetupError> {
        let config = &self.shared.config;
        let peers: Vec<Peer> = peers.into_iter().map(Into::into).collect();
        config.check(&peers)?;
        let named: BTreeMap<_, _> = peers
            .into_iter()
            .map(|peer| (peer.name.clone(), peer))
            .collect();

        let turns = &mut self.shared.schedule.lock().turns;
        for (_, gone) in turns.extract_if(.., |name, _| !named.contains_key(name)) {
            gone.leave();
        }
        for (name, peer) in named {
            if let Some(turn) = turns.get_mut(&name) {
                turn.peer = peer;
            } else {
                turns.insert(name, Turn::new(peer, config));
            }
        }
        self.shared.changed.notify_all();
        Ok(())
    }

    /// How it is doing with each peer, in order of name.
    pub fn status(&self) -> Vec<PeerStatus> {
        let turns = &self.shared.schedule.lock().turns;
        turns.values().map(|turn| turn.status.clone()).collect()
    }

    /// Makes every peer due now, whatever its back-off. It does not wait for the exchanges.
    pub fn run_now(&self) {
        let now = Instant::now();
        for turn in self.shared.schedule.lock().turns.values_mut() {
            turn.due = Some(turn.due.map_or(now, |due| due.min(now)));
        }
        self.shared.changed.notify_all();
    }

    /// Cancels the running exchanges, which leaves every row valid, and waits for the threads.
    /// One that is waiting for the local replica to be ready ends when that wait does.
    pub fn shutdown(self) {}
}

impl Drop for Job {
    fn drop(&mut self) {
        let mut schedule = self.shared.schedule.lock();
        schedule.stopped = true;
        std::mem::take(&mut schedule.turns)
            .into_values()
            .for_each(Turn::leave);
        drop(schedule);
        self.shared.changed.notify_all();
        for worker in self.workers.drain(..) {
            if worker.join().is_err() {
                tracing::error!("a thread of the job panicked");
            }
        }
    }
}

impl fmt::Debug for Job {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Job").field(&self.status()).finish()
    }
}

impl Turn {
    fn new(peer: Peer, config: &JobConfig) -> Self {
        let status = PeerStatus {
            name: peer.name.clone(),
            ..PeerStatus::default()
        };
        round::publish(&status);
        Self {
            peer,
            status,
            due: Some(Instant::now() + config.first_pause(rand::random())),
            running: false,
            cancel: Cancel::default(),
        }
    }

    fn leave(self) {
        self.cancel.cancel();
        round::retract(&self.status.name);
    }
}

impl Shared {
    fn work(&self) {
        let mut schedule = self.schedule.lock();
        while let Some((peer, cancel)) = self.next(&mut schedule) {
            let _span = tracing::info_span!("job", peer = %peer.name).entered();
            let round = MutexGuard::unlocked(&mut schedule, || {
                Round::run(&*self.local, &peer, &self.config, &cancel)
            });
            // After a cancel the name is gone, or belongs to a newer turn.
            if !cancel.is_cancelled()
                && let Some(turn) = schedule.turns.get_mut(&peer.name)
            {
                round.record(&mut turn.status);
                let pause = self.config.pause(turn.status.failures, rand::random());
                turn.due.get_or_insert(Instant::now() + pause);
                turn.running = false;
                self.changed.notify_all();
            }
        }
    }

    /// Waits until a peer is due, and takes the one that has waited longest.
    fn next(&self, schedule: &mut MutexGuard<'_, Schedule>) -> Option<(Peer, Cancel)> {
        while !schedule.stopped {
            let waiting = schedule.turns.values_mut().filter(|turn| !turn.running);
            let first = waiting.filter_map(|turn| Some((turn.due?, turn)));
            match first.min_by_key(|(due, _)| *due) {
                Some((due, turn)) if due <= Instant::now() => {
                    (turn.due, turn.running) = (None, true);
                    return Some((turn.peer.clone(), turn.cancel.clone()));
                }
                Some((due, _)) => _ = self.changed.wait_until(schedule, due),
                None => self.changed.wait(schedule),
            }
        }
        None
    }
}
