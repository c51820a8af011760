//! Under options drawn at random, each way in gives the exact answer or a refusal that the table of
//! options foresees, and the database's own program keeps every row.
//!
//! Each configuration is a run of `stress-case`, so that a crash or a hang fails one seed.
//!
//! | variable | effect |
//! | --- | --- |
//! | `ROCKSYNC_CONFIGURATIONS=2000` | How many to run. |
//! | `ROCKSYNC_FIRST_SEED=5000` | Where the seeds start. |
//! | `ROCKSYNC_SEED=17` | Runs that one, prints its steps and keeps its files. |
//! | `ROCKSYNC_WITHOUT=ttl,rocksync` | Leaves out these options, or rocksync itself, to find whose fault a failure is. |

#![allow(clippy::unwrap_used, clippy::expect_used, clippy::panic)]

use std::collections::BTreeMap;
use std::path::Path;
use std::process::Command;
use std::sync::Mutex;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Instant;

use tempfile::TempDir;

const SHORT_RUN: u64 = 80;
/// Past this many, more failures would only cost time.
const MAX_FAILURES: usize = 20;

#[derive(Default)]
struct Results {
    /// How often the cases that passed printed each line.
    counts: BTreeMap<String, u64>,
    failed_seeds: Vec<u64>,
}

impl Results {
    fn count(&self, line: &str) -> u64 {
        self.counts.get(line).copied().unwrap_or(0)
    }
}

fn variable(name: &str) -> Option<u64> {
    let text = std::env::var(name).ok()?;
    Some(text.parse().expect("the variable is a number"))
}

/// A directory in memory, if there is one with room that allows direct I/O.
#[cfg(target_os = "linux")]
fn dir_in_memory() -> Option<TempDir> {
    use std::os::unix::fs::OpenOptionsExt;

    let dir = tempfile::tempdir_in("/dev/shm").ok()?;
    std::fs::File::options()
        .write(true)
        .create_new(true)
        .custom_flags(nix::fcntl::OFlag::O_DIRECT.bits())
        .open(dir.path().join("probe"))
        .ok()?;
    let space = nix::sys::statvfs::statvfs(dir.path()).ok()?;
    (space.blocks_available() * space.fragment_size() >= 2 << 30).then_some(dir)
}

#[cfg(not(target_os = "linux"))]
fn dir_in_memory() -> Option<TempDir> {
    None
}

fn scratch_dir() -> TempDir {
    dir_in_memory().unwrap_or_else(|| tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap())
}

fn case(seed: u64, dir: &Path) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_stress-case"));
    command.arg("check").arg(seed.to_string()).arg(dir);
    command
}

/// Runs one seed, and says whether it counts as a configuration.
fn run(seed: u64, scratch: &Path, results: &Mutex<Results>) -> bool {
    let dir = tempfile::tempdir_in(scratch).unwrap();
    let output = case(seed, dir.path()).output().unwrap();
    let mut results = results.lock().unwrap();
    if !output.status.success() {
        let steps = String::from_utf8_lossy(&output.stderr);
        println!("ROCKSYNC_SEED={seed} failed ({}):\n{steps}", output.status);
        results.failed_seeds.push(seed);
        return true;
    }
    let lines = String::from_utf8(output.stdout).unwrap();
    for line in lines.lines() {
        *results.counts.entry(line.to_owned()).or_default() += 1;
    }
    !lines.starts_with("redrawn")
}

fn run_many(configurations: u64) -> Results {
    let scratch = scratch_dir();
    let results = Mutex::<Results>::default();
    let started = AtomicU64::new(0);
    let seeds = AtomicU64::new(variable("ROCKSYNC_FIRST_SEED").unwrap_or(0));
    let work = || {
        while started.fetch_add(1, Ordering::Relaxed) < configurations
            && results.lock().unwrap().failed_seeds.len() < MAX_FAILURES
        {
            let mut draws = (0..5).map(|_| seeds.fetch_add(1, Ordering::Relaxed));
            let counted = draws.any(|seed| run(seed, scratch.path(), &results));
            assert!(counted, "RocksDB rejects every draw");
        }
    };
    // A case spends part of its time waiting.
    let workers = 2 * std::thread::available_parallelism().unwrap().get();
    std::thread::scope(|scope| {
        for _ in 0..workers.min(8) {
            scope.spawn(work);
        }
    });
    results.into_inner().unwrap()
}

#[test]
fn drawn_options_give_exact_answers_or_foreseen_refusals() {
    if let Some(seed) = variable("ROCKSYNC_SEED") {
        let dir = scratch_dir().keep();
        println!("the files are in {}", dir.display());
        assert!(case(seed, &dir).status().unwrap().success());
        return;
    }

    let configurations = variable("ROCKSYNC_CONFIGURATIONS").unwrap_or(SHORT_RUN);
    let started = Instant::now();
    let results = run_many(configurations);
    for (line, count) in &results.counts {
        println!("{count:>7} {line}");
    }
    println!("in {:.0?}", started.elapsed());

    let failed = &results.failed_seeds;
    assert!(
        failed.is_empty(),
        "ROCKSYNC_SEED repeats each of {failed:?}"
    );
    let supported = results.count("configurations with only harmless or handled options");
    assert!(supported * 5 > configurations * 4, "too many are refused");
}
