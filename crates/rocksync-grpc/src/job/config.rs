use std::collections::BTreeSet;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use rocksync_protocol::{DiffOptions, Policy, RowReport, SyncOptions};

use crate::{Peer, SetupError, Windows};

type BeforeWriteFn = dyn Fn(&str, &[RowReport]) -> Result<(), String> + Send + Sync;

#[derive(Clone)]
struct BeforeWrite(Arc<BeforeWriteFn>);

impl std::fmt::Debug for BeforeWrite {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("BeforeWrite")
    }
}

/// What a [`Job`](crate::Job) does with each peer.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub enum Task {
    /// Counts the rows that differ, and writes nothing.
    Compare,
    /// Repairs from the peer to the local replica. A two-way policy writes to the peer too.
    Pull(Policy),
    /// Repairs from the local replica to the peer. A two-way policy writes here too.
    Push(Policy),
}

/// What a [`Job`](crate::Job) does, how often and how fast.
#[derive(Clone, Debug)]
#[must_use]
pub struct JobConfig {
    pub(super) task: Task,
    pub(super) diff: DiffOptions,
    pub(super) concurrency: usize,
    pub(super) windows: Windows,
    pub(super) pause_file: Option<PathBuf>,
    before_write: Option<BeforeWrite>,
    interval: Duration,
    jitter: f64,
    max_backoff: Duration,
    rows_per_second: u64,
    bytes_per_second: u64,
    allow_mass_delete: bool,
    create_families: bool,
    max_clock_skew: Option<Duration>,
}

impl JobConfig {
    /// Does `task` with each peer about once a minute, with every guard on and no rate limit.
    pub fn new(task: Task) -> Self {
        Self {
            task,
            diff: DiffOptions::default(),
            concurrency: 1,
            windows: Windows::default(),
            pause_file: None,
            before_write: None,
            interval: Duration::from_secs(60),
            jitter: 0.2,
            max_backoff: Duration::from_secs(900),
            rows_per_second: 0,
            bytes_per_second: 0,
            allow_mass_delete: false,
            create_families: false,
            max_clock_skew: None,
        }
    }

    /// The pause between the end of one exchange with a peer and the start of the next.
    pub fn interval(mut self, interval: Duration) -> Self {
        self.interval = interval;
        self
    }

    /// The share, from 0 to 1, by which each pause is longer or shorter at random, so that
    /// replicas do not fall into step. A new peer waits up to this share of the interval.
    /// Default: 0.2.
    pub fn jitter(mut self, jitter: f64) -> Self {
        self.jitter = jitter;
        self
    }

    /// The pause doubles with each failure in a row, up to this. Default: 15 minutes.
    pub fn max_backoff(mut self, pause: Duration) -> Self {
        self.max_backoff = pause;
        self
    }

    /// How many peers are worked with at once, up to 64. Default: 1.
    pub fn concurrency(mut self, peers: usize) -> Self {
        self.concurrency = peers;
        self
    }

    /// Runs only within these times of the day and week. An exchange that is running when they end
    /// is stopped, and keeps what it has repaired. Default: at any time.
    pub fn windows(mut self, windows: Windows) -> Self {
        self.windows = windows;
        self
    }

    /// Keeps a pause in this file, so that it survives a restart: a job that starts while the file
    /// exists is paused. Without one, a pause ends with the job.
    pub fn pause_file(mut self, path: impl Into<PathBuf>) -> Self {
        self.pause_file = Some(path.into());
        self
    }

    /// Which families to compare, and how. The job puts in a `Cancel` of its own.
    pub fn diff(mut self, diff: DiffOptions) -> Self {
        self.diff = diff;
        self
    }

    /// Repairs at most this many rows a second in each exchange. Zero means no limit.
    pub fn rows_per_second(mut self, rows: u64) -> Self {
        self.rows_per_second = rows;
        self
    }

    /// Repairs at most this many bytes a second in each exchange. Zero means no limit.
    pub fn bytes_per_second(mut self, bytes: u64) -> Self {
        self.bytes_per_second = bytes;
        self
    }

    /// See [`SyncOptions::allow_mass_delete`].
    pub fn allow_mass_delete(mut self, allow: bool) -> Self {
        self.allow_mass_delete = allow;
        self
    }

    /// See [`SyncOptions::create_families`].
    pub fn create_families(mut self, create: bool) -> Self {
        self.create_families = create;
        self
    }

    /// See [`SyncOptions::before_write`]. `record` is also given the peer's name. The peer is the
    /// left side of a pull, and the right side of a push.
    pub fn before_write(
        mut self,
        record: impl Fn(&str, &[RowReport]) -> Result<(), String> + Send + Sync + 'static,
    ) -> Self {
        self.before_write = Some(BeforeWrite(Arc::new(record)));
        self
    }

    /// See [`SyncOptions::max_clock_skew`].
    pub fn max_clock_skew(mut self, skew: Duration) -> Self {
        self.max_clock_skew = Some(skew);
        self
    }

    /// Finds the mistakes that a job with these peers would, without starting one.
    pub fn check(&self, peers: &[Peer]) -> Result<(), SetupError> {
        let bad = |name, problem| Err(SetupError::Setting { name, problem });
        let mut names = BTreeSet::new();
        if let Some(twin) = peers.iter().find(|peer| !names.insert(&peer.name)) {
            return bad("peers", format!("has {:?} twice; list it once", twin.name));
        }
        if peers.len() > 1 && matches!(self.task, Task::Pull(Policy::Mirror)) {
            let problem = "must be a single one for a job that pulls a mirror, or each peer would undo the others' rows";
            return bad("peers", problem.into());
        }
        if !(0.0..=1.0).contains(&self.jitter) {
            return bad(
                "jitter",
                format!("must be from 0 to 1, not {}", self.jitter),
            );
        }
        SetupError::check_time("interval", self.interval)?;
        SetupError::check_time("max_backoff", self.max_backoff)?;
        SetupError::check_count("concurrency", self.concurrency, 1, 64)
    }

    pub(super) fn sync_options(
        &self,
        peer: &str,
        policy: &Policy,
        diff: DiffOptions,
    ) -> SyncOptions {
        let mut options = SyncOptions::new(policy.clone())
            .diff(diff)
            .rows_per_second(self.rows_per_second)
            .bytes_per_second(self.bytes_per_second)
            .allow_mass_delete(self.allow_mass_delete)
            .create_families(self.create_families);
        if let Some(BeforeWrite(record)) = self.before_write.clone() {
            let peer = peer.to_owned();
            options = options.before_write(move |rows| record(&peer, rows));
        }
        match self.max_clock_skew {
            Some(skew) => options.max_clock_skew(skew),
            None => options,
        }
    }

    /// The wait before a new peer's first exchange. `chance` is from 0 to 1.
    pub(super) fn first_pause(&self, chance: f64) -> Duration {
        self.interval.mul_f64(self.jitter * chance)
    }

    /// The wait after an exchange, when the last `failures` have failed.
    pub(super) fn pause(&self, failures: u32, chance: f64) -> Duration {
        let doubled = self.interval.saturating_mul(2u32.saturating_pow(failures));
        let pause = doubled.min(self.max_backoff).max(self.interval);
        pause.mul_f64(1.0 + self.jitter * (2.0 * chance - 1.0))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn pauses_double_up_to_the_limit_and_spread_by_the_jitter() {
        let config = JobConfig::new(Task::Compare).jitter(0.25);
        let seconds = |failures, chance| config.pause(failures, chance).as_secs();
        let middle = [0, 1, 2, 3, 4, u32::MAX].map(|failures| seconds(failures, 0.5));
        assert_eq!(middle, [60, 120, 240, 480, 900, 900]);
        assert_eq!((seconds(0, 0.0), seconds(0, 1.0)), (45, 75));
        assert_eq!(config.first_pause(1.0).as_secs(), 15);

        let daily = config.interval(Duration::from_secs(86_400));
        assert_eq!(daily.pause(3, 0.5).as_secs(), 86_400);
    }
}
