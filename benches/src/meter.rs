//! What the benchmarks measure, and how they print it.

use std::fmt;
use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use nix::sys::resource::{UsageWho, getrusage};
use nix::sys::time::TimeValLike;

/// The processor time of all this process's threads so far, RocksDB's among them.
pub(crate) fn cpu_time() -> Result<Duration> {
    let usage = getrusage(UsageWho::RUSAGE_SELF)?;
    Ok(Duration::from_micros(
        (usage.user_time() + usage.system_time())
            .num_microseconds()
            .try_into()?,
    ))
}

/// The most memory that this program has had resident. `getrusage` would count its parent's too.
pub(crate) fn peak_memory() -> Result<u64> {
    let status = std::fs::read_to_string("/proc/self/status")
        .context("peak memory is measured only on Linux")?;
    let kibibytes = status
        .lines()
        .find_map(|line| line.strip_prefix("VmHWM:")?.split_whitespace().next());
    Ok(kibibytes
        .context("no peak in the process's status")?
        .parse::<u64>()?
        << 10)
}

/// The bytes in the files below `dir`.
pub(crate) fn disk_use(dir: &Path) -> Result<u64> {
    let mut total = 0;
    for entry in std::fs::read_dir(dir).with_context(|| format!("cannot list {}", dir.display()))? {
        let entry = entry?;
        // A file that a compaction has just removed takes no space.
        let Ok(metadata) = entry.metadata() else {
            continue;
        };
        total += if metadata.is_dir() {
            disk_use(&entry.path())?
        } else {
            metadata.len()
        };
    }
    Ok(total)
}

/// What `work` gives, and how many seconds it took.
pub(crate) fn timed<T>(work: impl FnOnce() -> Result<T>) -> Result<(T, f64)> {
    let started = Instant::now();
    Ok((work()?, started.elapsed().as_secs_f64()))
}

/// The value that `share` of the values are at most.
pub(crate) fn quantile(values: impl IntoIterator<Item = f64>, share: f64) -> f64 {
    let mut values: Vec<f64> = values.into_iter().collect();
    values.sort_unstable_by(f64::total_cmp);
    match values.len() {
        0 => f64::NAN,
        len => {
            let rank = share * (len - 1) as f64;
            values[rank.floor() as usize].midpoint(values[rank.ceil() as usize])
        }
    }
}

pub(crate) fn median(values: impl IntoIterator<Item = f64>) -> f64 {
    quantile(values, 0.5)
}

/// A figure of ours and of its baseline, from each round. It prints as the median ratio and their range.
#[derive(Default)]
pub(crate) struct Ratios(Vec<(f64, f64)>);

impl Ratios {
    pub(crate) fn push(&mut self, baseline: f64, ours: f64) {
        self.0.push((baseline, ours));
    }

    pub(crate) fn baseline(&self) -> f64 {
        median(self.0.iter().map(|(baseline, _)| *baseline))
    }

    pub(crate) fn ours(&self) -> f64 {
        median(self.0.iter().map(|(_, ours)| *ours))
    }

    pub(crate) fn quantile(&self, share: f64) -> f64 {
        quantile(self.0.iter().map(|(baseline, ours)| ours / baseline), share)
    }
}

impl fmt::Display for Ratios {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let digits = f.precision().unwrap_or(2);
        let [least, median, most] = [0.0, 0.5, 1.0].map(|share| self.quantile(share));
        write!(f, "{median:.digits$}")?;
        match self.0.len() {
            1 => Ok(()),
            _ => write!(f, " ({least:.digits$}–{most:.digits$})"),
        }
    }
}

/// Waits for compactions and the ledger's merges, and gives the time at which they had ended.
pub(crate) fn wait_until_idle() -> Result<Instant> {
    const WATCH: Duration = Duration::from_millis(50);
    const QUIET: Duration = Duration::from_millis(500);
    let mut busy_until = Instant::now();
    while busy_until.elapsed() < QUIET {
        let before = cpu_time()?;
        std::thread::sleep(WATCH);
        if cpu_time()? - before > WATCH / 20 {
            busy_until = Instant::now();
        }
    }
    Ok(busy_until)
}
