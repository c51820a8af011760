//! The open state: its RocksDB, the runs of each ledger, and the merges under way.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use super::filter::Budget;
use super::merge::{self, Merge, Merging, Need};
use super::migration::{self, OldState};
use super::records::{self, Format};
use super::run::{Body, FILE_SUFFIX, Listing, Run, Shelf};
use super::run_writer::FILE_LEN;
use super::{Checkpoint, Commit, Ledger, RunWriter, keys};
use crate::Config;
use crate::error::Trouble;
use crate::rocks::files;
use crate::rocks::own::{Changes, OwnRocks};

/// It is removed when damaged, so it has a name that no folder of the user's has.
pub(super) const DIR_NAME: &str = "rocksync-ledger";
const MOST_MERGES: usize = 3;
/// A commit waits for the merges of a ledger that has this many runs.
const MOST_RUNS: usize = 48;

/// After any error it is dropped and opened again, so no step has to be undone.
pub(crate) struct Store {
    // First, so that their threads have ended before the lock is let go of.
    merges: Vec<Merging>,
    pub(super) rocks: OwnRocks,
    shelf: Shelf,
    ledgers: BTreeMap<u32, Ledger>,
    /// The runs of each ledger as last committed.
    stored: BTreeMap<u32, Ledger>,
    next_run: u64,
    /// Whether it is a copy of a state of format 1, which is left as it is.
    is_a_copy: bool,
}

impl Store {
    pub(crate) fn open(state_dir: &Path, config: &Config, old: OldState) -> Result<Self, Trouble> {
        files::create_private_dir(state_dir)
            .map_err(|error| Trouble::of_state_file(state_dir, &error))?;
        let dir = state_dir.join(DIR_NAME);
        if let Some(original) = migration::to_copy(&dir, old)? {
            let mut copy = migration::open_copy(&original, &dir, config)?;
            copy.is_a_copy = true;
            return Ok(copy);
        }
        let mut store = Self::open_at(&dir, config)?;
        migration::in_place(&mut store, &dir)?;
        Ok(store)
    }

    pub(super) fn open_at(dir: &Path, config: &Config) -> Result<Self, Trouble> {
        let mut store = Self {
            merges: Vec::new(),
            rocks: OwnRocks::open(dir)?,
            shelf: Shelf {
                dir: dir.into(),
                direct_reads: config.direct_reads,
                filters: Budget::new(config.cache_bytes),
            },
            ledgers: BTreeMap::new(),
            stored: BTreeMap::new(),
            next_run: 1,
            is_a_copy: false,
        };
        if Format::of(&store.rocks)? == Format::Current {
            store.load_runs()?;
        }
        let listed = numbers(&store.ledgers);
        let found = files::numbered(dir, "", FILE_SUFFIX);
        for (number, path) in found.map_err(|error| Trouble::of_state_file(dir, &error))? {
            store.next_run = store.next_run.max(number.saturating_add(1));
            if !listed.contains(&number) {
                // It costs only space if it stays.
                let _ = fs::remove_file(path);
            }
        }
        Ok(store)
    }

    fn load_runs(&mut self) -> Result<(), Trouble> {
        let missing = |what: &str| Trouble::Damaged(format!("{what} is missing"));
        let next_run = self.rocks.get(&keys::NEXT_RUN)?;
        self.next_run = records::decode(&next_run.ok_or_else(|| missing("its count of runs"))?)?;
        for (number, listings) in self.rocks.with_prefix(&keys::LEDGERS)? {
            let mut ledger = Ledger::default();
            for listing in records::decode::<Vec<Listing>>(&listings)? {
                let value = match listing.is_a_file {
                    true => None,
                    false => Some(
                        (self.rocks.get(&keys::small_run(listing.number))?)
                            .ok_or_else(|| missing("a run of the ledger"))?,
                    ),
                };
                let ceiling = self.rocks.get(&keys::ceiling(listing.number))?;
                let run = Run::open(&self.shelf, listing, value, ceiling)?;
                ledger.runs.push(Arc::new(run));
            }
            self.ledgers.insert(records::id(&number)?, ledger);
        }
        self.stored = self.ledgers.clone();
        Ok(())
    }

    /// Removes a state that is damaged. Of one that is only copied from, the copy goes.
    pub(crate) fn destroy(state_dir: &Path, old: OldState) -> Result<(), Trouble> {
        let dir = state_dir.join(DIR_NAME);
        let copy = migration::copy_dir(&dir);
        let is_copied = old == OldState::Copy && copy.exists();
        remove(&if is_copied { copy } else { dir })
    }

    pub(crate) fn is_a_copy(&self) -> bool {
        self.is_a_copy
    }

    /// Where the sketches of a family's partitions are left at a close.
    pub(crate) fn partitions_path(&self, family: u32) -> PathBuf {
        self.shelf.dir.join(format!("family-{family}.partitions"))
    }

    pub(crate) fn ledger(&self, number: u32) -> Ledger {
        self.ledgers.get(&number).cloned().unwrap_or_default()
    }

    /// Starts a run of at most `entries` entries, to go on top of a ledger.
    pub(crate) fn start_run(&mut self, ledger: u32, entries: u64) -> RunWriter {
        let is_bottom = !self.ledgers.contains_key(&ledger);
        self.writer((!is_bottom).then_some(entries))
    }

    /// A lookup that gets as far as the oldest run mostly finds its key there, so that has no filter.
    fn writer(&mut self, filtered: Option<u64>) -> RunWriter {
        self.next_run += 1;
        RunWriter::new(&self.shelf, self.next_run - 1, filtered)
    }

    /// Puts a run on top of a ledger, with the next commit.
    pub(crate) fn add_run(
        &mut self,
        ledger: u32,
        run: RunWriter,
        durable: bool,
    ) -> Result<(), Trouble> {
        if let Some(run) = run.finish(durable)? {
            (self.ledgers.entry(ledger).or_default().runs).push(Arc::new(run));
        }
        Ok(())
    }

    /// Whether a merge has ended, whose run the next commit takes in.
    pub(crate) fn has_merged(&self) -> bool {
        self.merges.iter().any(Merging::is_finished)
    }

    /// Merges a ledger's runs where that is due: small ones at once, and large ones on another thread.
    /// It stands for `rows` rows. `keeps_marks` says that a repair's view is open, and `is_lazy` that
    /// few lookups are expected.
    pub(crate) fn tidy(
        &mut self,
        ledger: u32,
        rows: u64,
        keeps_marks: bool,
        is_lazy: bool,
    ) -> Result<(), Trouble> {
        loop {
            let is_crowded = self.ledger(ledger).runs.len() >= MOST_RUNS;
            self.take_merges(|merging| is_crowded && merging.ledger == ledger)?;
            let runs = self.ledger(ledger).runs;
            let is_busy = |run: &Arc<Run>| {
                (self.merges.iter()).any(|merging| merging.inputs.contains(&run.listing.number))
            };
            let busy = runs.iter().rposition(is_busy).map_or(0, |last| last + 1);
            let sizes: Vec<u64> = runs.iter().map(|run| run.listing.pages_len).collect();
            let need = Need::of(entries(&runs), rows, is_lazy);
            let Some(chosen) = merge::choose(&sizes, busy, need) else {
                return Ok(());
            };
            let is_small = sizes[chosen.clone()].iter().sum::<u64>() < FILE_LEN as u64;
            if !is_small && !is_crowded && self.merges.len() >= MOST_MERGES {
                return Ok(());
            }
            let is_bottom = chosen.start == 0;
            let inputs = runs[chosen].to_vec();
            let numbers: Vec<u64> = inputs.iter().map(|run| run.listing.number).collect();
            let merge = Merge {
                output: self.writer((!is_bottom).then(|| entries(&inputs))),
                inputs,
                is_bottom,
                keeps_marks,
            };
            match is_small {
                true => self.replace(ledger, &numbers, merge.run(&AtomicBool::new(false))?),
                false => self.merges.push(Merging::start(ledger, merge)?),
            }
        }
    }

    /// Takes in the merges that have ended, and those that `is_awaited`.
    fn take_merges(&mut self, is_awaited: impl Fn(&Merging) -> bool) -> Result<(), Trouble> {
        let is_taken = |merging: &mut Merging| merging.is_finished() || is_awaited(merging);
        let taken: Vec<_> = self.merges.extract_if(.., is_taken).collect();
        for mut merging in taken {
            let run = merging.wait()?;
            self.replace(merging.ledger, &merging.inputs, run);
        }
        Ok(())
    }

    fn replace(&mut self, ledger: u32, inputs: &[u64], output: Option<Run>) {
        let runs = &mut self.ledgers.entry(ledger).or_default().runs;
        let is_input = |run: &Arc<Run>| inputs.contains(&run.listing.number);
        let first = runs.iter().position(is_input).unwrap_or(0);
        let stored = numbers(&self.stored);
        for run in runs.splice(first..first + inputs.len(), output.map(Arc::new)) {
            if !stored.contains(&run.listing.number) {
                run.remove_file();
            }
        }
    }

    /// Lands `commit` and the new runs with `checkpoint`, and counts it there. The ledgers that it
    /// has retired go. If `durable`, it outlives a power cut.
    pub(crate) fn land(
        &mut self,
        mut commit: Commit,
        checkpoint: &mut Checkpoint,
        durable: bool,
    ) -> Result<(), Trouble> {
        self.take_merges(|_| false)?;
        for ledger in checkpoint.retired.drain(..) {
            self.merges.retain(|merging| merging.ledger != ledger);
            let runs = self.ledger(ledger).runs;
            let inputs: Vec<_> = runs.iter().map(|run| run.listing.number).collect();
            self.replace(ledger, &inputs, None);
        }
        commit.set_checkpoint(checkpoint)?;
        self.write(commit.changes, durable)
    }

    /// Writes `changes`, with all that has become of the ledgers since the last write.
    pub(super) fn write(&mut self, mut changes: Changes, durable: bool) -> Result<(), Trouble> {
        self.ledgers.retain(|_, ledger| !ledger.runs.is_empty());
        let (before, now) = (numbers(&self.stored), numbers(&self.ledgers));
        let is_gone = |run: &&Arc<Run>| !now.contains(&run.listing.number);
        let gone: Vec<_> = all_runs(&self.stored).filter(is_gone).cloned().collect();
        for run in &gone {
            changes.insert(keys::ceiling(run.listing.number), None);
            if !run.listing.is_a_file {
                changes.insert(keys::small_run(run.listing.number), None);
            }
        }
        for run in all_runs(&self.ledgers).filter(|run| !before.contains(&run.listing.number)) {
            changes.insert(keys::ceiling(run.listing.number), run.ceiling.clone());
            if let Body::Memory(bytes) = &run.body {
                changes.insert(keys::small_run(run.listing.number), Some(bytes.clone()));
            }
        }
        let listings = |ledger: &Ledger| Vec::from_iter(ledger.runs.iter().map(|run| run.listing));
        for number in self.stored.keys().chain(self.ledgers.keys()) {
            let new = self.ledgers.get(number).map(listings);
            if self.stored.get(number).map(listings) != new {
                let value = new.as_ref().map(records::encode).transpose()?;
                changes.insert(keys::ledger(*number), value);
            }
        }
        changes.insert(keys::HEADER.into(), Some(records::header()));
        changes.insert(
            keys::NEXT_RUN.into(),
            Some(records::encode(&self.next_run)?),
        );

        self.rocks.write(&changes, durable)?;
        self.stored = self.ledgers.clone();
        gone.iter().for_each(|run| run.remove_file());
        Ok(())
    }
}

fn entries(runs: &[Arc<Run>]) -> u64 {
    runs.iter().map(|run| run.listing.entries).sum()
}

fn all_runs(ledgers: &BTreeMap<u32, Ledger>) -> impl Iterator<Item = &Arc<Run>> {
    ledgers.values().flat_map(|ledger| &ledger.runs)
}

fn numbers(ledgers: &BTreeMap<u32, Ledger>) -> BTreeSet<u64> {
    all_runs(ledgers).map(|run| run.listing.number).collect()
}

pub(super) fn remove(dir: &Path) -> Result<(), Trouble> {
    if files::is_locked(dir).unwrap_or(false) {
        return Err(Trouble::state_in_use(dir.display()));
    }
    let removed = files::unless_gone(fs::remove_dir_all(dir));
    (removed.map(drop)).map_err(|error| Trouble::of_state_file(dir, &error))
}
