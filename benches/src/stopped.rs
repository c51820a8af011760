//! Jobs on two stopped databases, against walking both in key order and copying what differs.
//!
//! Both sides' times include opening and closing.

use std::path::{Path, PathBuf};

use anyhow::{Result, ensure};
use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};
use rocksync::rocksdb::{DB, ReadOptions, WriteBatch};
use rocksync::{Config, Directory, Policy};
use tempfile::TempDir;

use crate::meter::{Ratios, timed};
use crate::workload::{self, VALUE_LEN, clone_dir, key};

#[derive(clap::Args)]
pub(crate) struct Args {
    /// Rows in each database
    #[arg(long, default_value_t = 3_000_000, value_parser = clap::value_parser!(u64).range(1000..))]
    rows: u64,
    #[arg(long, default_value_t = 3, value_parser = clap::value_parser!(u64).range(1..))]
    rounds: u64,
    /// Runs only the jobs whose names hold this
    #[arg(long, default_value = "")]
    only: String,
}

/// A directory with the databases `source` and `target`, and their states.
struct Pair(TempDir);

impl Pair {
    fn source(&self) -> PathBuf {
        self.0.path().join("source")
    }

    fn target(&self) -> PathBuf {
        self.0.path().join("target")
    }

    fn copy(&self) -> Result<Self> {
        let dir = tempfile::tempdir()?;
        clone_dir(self.0.path(), dir.path()).map(|()| Self(dir))
    }

    /// Gives how many rows differ, which it copies to the target if it `repairs`.
    fn walk(&self, repairs: bool) -> Result<u64> {
        let options = workload::options();
        let source = DB::open_for_read_only(&options, self.source(), false)?;
        let target = match repairs {
            true => DB::open(&options, self.target())?,
            false => DB::open_for_read_only(&options, self.target(), false)?,
        };
        let [mut ours, mut theirs] = [&source, &target].map(|db| {
            let mut options = ReadOptions::default();
            options.fill_cache(false);
            let mut rows = db.raw_iterator_opt(options);
            rows.seek_to_first();
            rows
        });
        let mut batch = WriteBatch::default();
        let mut differing = 0;
        while let Some((key, value)) = ours.item() {
            // No job here leaves the target a row that the source lacks.
            let held = theirs.item().filter(|(same, _)| *same == key);
            if held.is_none_or(|(_, own)| own != value) {
                differing += 1;
                if repairs {
                    batch.put(key, value);
                }
            }
            if held.is_some() {
                theirs.next();
            }
            ours.next();
            if repairs && (batch.len() >= 1000 || !ours.valid()) {
                target.write(std::mem::take(&mut batch))?;
            }
        }
        ours.status().and(theirs.status())?;
        Ok(differing)
    }

    fn diff(&self) -> Result<u64> {
        let source = Directory::open(self.source(), Config::default())?;
        let target = Directory::open(self.target(), Config::default())?;
        Ok(source.diff(&target, drop)?.differences())
    }

    fn repair(&self) -> Result<u64> {
        let source = Directory::open(self.source(), Config::default())?;
        let target = Directory::open_writable(self.target(), Config::default())?;
        Ok(target.repair_from(&source, Policy::Mirror)?.written)
    }

    fn scrub(&self) -> Result<u64> {
        Ok(Directory::open(self.target(), Config::default())?.scrub(&[])?)
    }

    fn indexed(self) -> Result<Self> {
        self.diff().map(|_| self)
    }
}

/// Changes `count` of the rows, as the database's own program would.
fn change(path: &Path, rows: u64, count: u64) -> Result<()> {
    let db = workload::open(path, &workload::options(), 1)?;
    let mut rng = SmallRng::seed_from_u64(count);
    for row in rand::seq::index::sample(&mut rng, rows as usize, count as usize) {
        db.put(key(row as u64), rng.random::<[u8; VALUE_LEN]>())?;
    }
    Ok(db.flush()?)
}

pub(crate) fn run(args: &Args) -> Result<()> {
    let rows = args.rows;
    let equal = Pair(tempfile::tempdir()?);
    workload::load(
        &workload::open(&equal.source(), &workload::options(), 1)?,
        rows,
        VALUE_LEN,
        1,
    )?;
    clone_dir(&equal.source(), &equal.target())?;
    let changed = |pair: Pair, count| change(&pair.target(), rows, count).map(|()| pair);
    let emptied = |pair: Pair| {
        std::fs::remove_dir_all(pair.target())?;
        workload::open(&pair.target(), &workload::options(), 1).map(|_| pair)
    };

    println!("| job | the walk | rocksync | ratio |\n| --- | --- | --- | --- |");
    let job = |name: &str,
               prepare: &dyn Fn(Pair) -> Result<Pair>,
               ours: fn(&Pair) -> Result<u64>,
               repairs: bool| {
        if !name.contains(&args.only) {
            return Ok(());
        }
        let pair = prepare(equal.copy()?)?;
        let mut rounds = Ratios::default();
        for _ in 0..args.rounds {
            let copy = pair.copy()?;
            let (expected, walked) = timed(|| copy.walk(repairs))?;
            let copy = pair.copy()?;
            let (found, seconds) = timed(|| ours(&copy))?;
            ensure!(
                found == expected,
                "{name}: {found} rows, and not {expected}"
            );
            rounds.push(walked, seconds);
        }
        let (walk, ours) = (rounds.baseline(), rounds.ours());
        println!("| {name} | {walk:.2} s | {ours:.2} s | {rounds} |");
        Ok(())
    };
    job(
        "a first diff",
        &|pair| changed(pair, 100),
        Pair::diff,
        false,
    )?;
    let later = |pair: Pair| changed(pair.indexed()?, 100);
    job(
        "a diff after 100 rows have changed",
        &later,
        Pair::diff,
        false,
    )?;
    let tenth = |pair| changed(pair, rows / 10)?.indexed();
    job("repairing a tenth", &tenth, Pair::repair, true)?;
    job(
        "copying all",
        &|pair| emptied(pair.indexed()?),
        Pair::repair,
        true,
    )?;
    job("a scrub of one", &Pair::indexed, Pair::scrub, false)
}
