//! Merging runs, so that a ledger has few of them and holds few old entries.

use std::ops::ControlFlow::{Break, Continue};
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread::JoinHandle;

use rocksync_sketch::KeyHash;

use super::run::{LONGEST_READ, Run, RunReader};
use super::stack::newest_entries;
use super::{Held, RunWriter};
use crate::error::Trouble;
use crate::system;

/// How many runs of about one size are merged.
const RUNS_OF_A_SIZE: usize = 4;
/// The same where few lookups are made, as while a first scan fills the ledger.
const RUNS_IF_LAZY: usize = 16;

/// What a merge would gain.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Need {
    /// Few lookups are made.
    Little,
    /// Most entries are of different rows, so there is little to drop.
    FewerRuns,
    Space,
}

impl Need {
    pub(super) fn of(entries: u64, rows: u64, is_lazy: bool) -> Self {
        match is_lazy {
            true => Self::Little,
            false if entries.saturating_sub(rows) < rows / 2 => Self::FewerRuns,
            false => Self::Space,
        }
    }
}

/// Which runs to merge, of those with these sizes, the oldest first. The first `busy` are being merged.
pub(super) fn choose(sizes: &[u64], busy: usize, need: Need) -> Option<Range<usize>> {
    let (oldest, newer) = sizes.split_first()?;
    let is_outgrown = !newer.is_empty() && 2 * newer.iter().sum::<u64>() >= *oldest;
    if busy == 0 && need == Need::Space && is_outgrown {
        return Some(0..sizes.len());
    }
    let enough = match need {
        Need::Little => RUNS_IF_LAZY,
        Need::FewerRuns | Need::Space => RUNS_OF_A_SIZE,
    };
    // An entry then moves to a run at least twice as large, so it moves few times.
    let is_worth_it = |first: &usize| {
        let runs = &sizes[*first..];
        runs.len() >= enough && 2 * runs[0] <= runs.iter().sum()
    };
    (busy..sizes.len())
        .find(is_worth_it)
        .map(|first| first..sizes.len())
}

pub(super) struct Merge {
    pub(super) inputs: Vec<Arc<Run>>,
    pub(super) output: RunWriter,
    /// Whether no older run is left, so that entries which only hide others can go.
    pub(super) is_bottom: bool,
    pub(super) keeps_marks: bool,
}

impl Merge {
    /// `None` if nothing is left, or if it was stopped.
    pub(super) fn run(mut self, stop: &AtomicBool) -> Result<Option<Run>, Trouble> {
        let ceilings = self.inputs.iter().map(|run| run.ceiling.as_ref());
        let ceilings: Option<Vec<_>> = ceilings.collect();
        self.output.ceiling = ceilings.and_then(|all| all.into_iter().max().cloned());
        let mut readers = Vec::new();
        for run in &self.inputs {
            let mut reader = RunReader::new(run);
            reader.aim(run.blocks(), LONGEST_READ);
            reader.seek(0, 0)?;
            readers.push(reader);
        }
        let flow = newest_entries(&mut readers, KeyHash(u32::MAX), |hash, reader| {
            let entry = reader.stored();
            if !(self.is_bottom && Held::only_hides(entry, self.keeps_marks)) {
                self.output.push_stored(hash.0, entry)?;
            }
            Ok(if stop.load(Relaxed) {
                Break(())
            } else {
                Continue(())
            })
        })?;
        match flow {
            Continue(()) => self.output.finish(true),
            Break(()) => Ok(None),
        }
    }
}

/// A merge on a thread of its own. Dropping it stops that.
pub(super) struct Merging {
    pub(super) ledger: u32,
    /// The numbers of the runs that it replaces.
    pub(super) inputs: Vec<u64>,
    stop: Arc<AtomicBool>,
    thread: Option<JoinHandle<Result<Option<Run>, Trouble>>>,
}

impl Merging {
    pub(super) fn start(ledger: u32, merge: Merge) -> Result<Self, Trouble> {
        let inputs = merge.inputs.iter().map(|run| run.listing.number).collect();
        let stop = Arc::new(AtomicBool::new(false));
        let seen = Arc::clone(&stop);
        let thread = system::spawn("rocksync-merge", move || {
            system::yield_to_others();
            merge.run(&seen)
        });
        Ok(Self {
            ledger,
            inputs,
            stop,
            thread: Some(thread.map_err(Trouble::of_thread)?),
        })
    }

    pub(super) fn is_finished(&self) -> bool {
        self.thread.as_ref().is_none_or(JoinHandle::is_finished)
    }

    pub(super) fn wait(&mut self) -> Result<Option<Run>, Trouble> {
        let outcome = self.thread.take().and_then(|thread| thread.join().ok());
        outcome.unwrap_or_else(|| Err(Trouble::Damaged("its runs cannot be merged".into())))
    }
}

impl Drop for Merging {
    fn drop(&mut self) {
        self.stop.store(true, Relaxed);
        if let Ok(Some(unused)) = self.wait() {
            unused.remove_file();
        }
    }
}

impl Run {
    pub(super) fn remove_file(&self) {
        if self.listing.is_a_file {
            // The next opening removes one that stays.
            let _ = std::fs::remove_file(self.shelf.path(self.listing.number));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Gives the most runs at any time, and how often an entry moved.
    fn simulate(first: u64, commits: impl Iterator<Item = u64>, need: Need) -> (usize, u64) {
        let mut sizes = vec![first];
        let (mut most, mut moved, mut written) = (0, 0, 0);
        for size in commits {
            sizes.push(size);
            written += size;
            while let Some(runs) = choose(&sizes, 0, need) {
                let merged: u64 = sizes.drain(runs).sum();
                moved += merged;
                sizes.push(merged);
            }
            most = most.max(sizes.len());
        }
        (most, moved / written)
    }

    #[test]
    fn runs_stay_few_and_entries_move_few_times_whatever_the_commits() {
        for need in [Need::FewerRuns, Need::Space] {
            let steady = simulate(10_000_000, std::iter::repeat_n(1000, 20_000), need);
            let shrinking = simulate(1 << 40, (1..=20_000).rev(), need);
            let mixed = (0..20_000).map(|step| 1 << (step * 7 % 19));
            for (most, moves) in [steady, shrinking, simulate(1 << 30, mixed, need)] {
                assert!(most <= 22 && moves <= 12, "{most} runs, {moves} moves");
            }
        }
    }

    #[test]
    fn the_oldest_run_is_merged_early_only_if_that_drops_entries() {
        let chosen = |rows| choose(&[100, 50], 0, Need::of(150, rows, false));
        assert_eq!(chosen(100), Some(0..2));
        assert_eq!(chosen(150), None);
    }

    #[test]
    fn runs_that_are_being_merged_are_left_alone() {
        assert_eq!(choose(&[8, 8, 1, 1, 1], 2, Need::Space), None);
        assert_eq!(choose(&[8, 8, 1, 1, 1, 1], 2, Need::Space), Some(2..6));
    }
}
