//! The anti-entropy job, and the threads that work through its schedule.

mod config;
mod pause;
mod peer;
mod round;
mod schedule;
mod status;
mod turn;
mod windows;

use std::fmt;
use std::sync::Arc;
use std::thread::{self, JoinHandle};

use parking_lot::Mutex;
use rocksync_protocol::Replica;

pub use config::{JobConfig, Task};
pub use peer::Peer;
use round::Round;
use schedule::Assignment;
pub(crate) use schedule::Schedule;
pub use status::{Attempt, AttemptOutcome, JobStatus, PeerStatus, Uncompared};
pub use windows::Windows;

use crate::SetupError;
use crate::telemetry::Labels;

/// What a [`Client`](crate::Client) can ask of a server's job.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Steering {
    /// See [`Job::run_now`]. It is refused if the job is paused or outside its windows.
    RunNow,
    /// See [`Job::pause`].
    Pause,
    /// See [`Job::resume`].
    Resume,
}

/// Keeps a replica in agreement with its peers, in the background.
///
/// It runs on threads of its own, so the program needs no async runtime. Each peer has its own
/// schedule and back-off. Dropping the job stops it, as [`Job::shutdown`] does.
#[must_use = "dropping a job stops it"]
pub struct Job {
    local: Arc<dyn Replica>,
    schedule: Arc<Schedule>,
    workers: Mutex<Vec<JoinHandle<()>>>,
}

impl Job {
    /// Starts the job, with no peers yet. See [`Job::set_peers`].
    pub fn start(local: impl Replica + 'static, config: JobConfig) -> Result<Self, SetupError> {
        config.check(&[])?;
        rocksync_protocol::register_metrics(&local);
        let labels = Labels::of_database(local.local().and_then(|store| store.database_label()));
        let concurrency = config.concurrency;
        let job = Self {
            local: Arc::new(local),
            schedule: Arc::new(Schedule::new(config, labels)?),
            workers: Mutex::default(),
        };
        job.start_workers(concurrency)?;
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
        self.schedule
            .set_peers(peers.into_iter().map(Into::into).collect())
    }

    /// Replaces the settings and the peers together, or neither if they have a mistake.
    ///
    /// Running exchanges are interrupted as by [`Job::pause`], and begin again under the new
    /// settings. So does a peer that is backing off.
    pub fn reconfigure(
        &self,
        config: JobConfig,
        peers: impl IntoIterator<Item = impl Into<Peer>>,
    ) -> Result<(), SetupError> {
        let peers: Vec<Peer> = peers.into_iter().map(Into::into).collect();
        config.check(&peers)?;
        self.start_workers(config.concurrency)?;
        self.schedule.reconfigure(config, peers)
    }

    /// How it is doing with each peer, in order of name.
    pub fn status(&self) -> Vec<PeerStatus> {
        self.full_status().peers
    }

    /// The same, and whether it is paused or outside its windows.
    pub fn full_status(&self) -> JobStatus {
        self.schedule.status()
    }

    /// Makes every peer due now, whatever its back-off. It does not wait for the exchanges, and
    /// they do wait for a pause to end and for a window to open.
    pub fn run_now(&self) {
        self.schedule.run_now();
    }

    /// Interrupts the running exchanges, which keep what they have repaired, and begins no other.
    /// It waits up to ten seconds for them to end. A batch already sent to a peer may still land.
    ///
    /// If the [pause file](JobConfig::pause_file) cannot be written, the job is paused all the same.
    pub fn pause(&self) -> Result<(), SetupError> {
        self.schedule.pause()
    }

    /// Ends a pause, unless its file cannot be removed.
    pub fn resume(&self) -> Result<(), SetupError> {
        self.schedule.resume()
    }

    /// Cancels the running exchanges, which leaves every row valid, and waits for the threads.
    pub fn shutdown(self) {}

    pub(crate) fn schedule(&self) -> Arc<Schedule> {
        self.schedule.clone()
    }

    /// Any that a lower concurrency leaves over wait idle.
    fn start_workers(&self, count: usize) -> Result<(), SetupError> {
        let mut workers = self.workers.lock();
        while workers.len() < count {
            let local = self.local.clone();
            let schedule = self.schedule();
            let worker = thread::Builder::new().name("rocksync-job".into());
            let worker = worker.spawn(move || work(&*local, &schedule));
            workers.push(worker.map_err(SetupError::Thread)?);
        }
        Ok(())
    }
}

fn work(local: &dyn Replica, schedule: &Schedule) {
    while let Some(Assignment {
        peer,
        config,
        cancel,
    }) = schedule.next()
    {
        let _span = tracing::info_span!("job", peer = %peer.name).entered();
        let round = Round::run(local, &peer, &config, &cancel);
        round.log(schedule.finish(&peer.name, &round));
    }
}

impl Drop for Job {
    fn drop(&mut self) {
        self.schedule.stop();
        for worker in self.workers.get_mut().drain(..) {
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
