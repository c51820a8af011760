//! What a check costs while both replicas take writes, against a scan of the idle pair.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow, ensure};
use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};
use rocksync::{Config, Db};

use crate::meter::{Ratios, median, timed, wait_until_idle};
use crate::reconcile::scan;
use crate::workload::{self, VALUE_LEN, clone_dir, fill_value, key};

const PAUSE: Duration = Duration::from_secs(1);
const CHECKS: usize = 7;
/// These show the replicas the caller's pace, and are not counted.
const FIRST_CHECKS: usize = 2;

#[derive(clap::Args)]
pub(crate) struct Args {
    /// Rows in each replica
    #[arg(long, default_value_t = 2_000_000, value_parser = clap::value_parser!(u64).range(1000..))]
    rows: u64,
    /// Writes a second, to each replica
    #[arg(long, default_value_t = 20_000)]
    rate: u32,
    #[arg(long, default_value_t = 3, value_parser = clap::value_parser!(u64).range(1..))]
    rounds: u64,
}

/// Makes the same writes to both replicas until `stop`, and gives their rate.
fn replicate(pair: [&Db; 2], args: &Args, seed: u64, stop: &AtomicBool) -> Result<f64> {
    let mut rng = SmallRng::seed_from_u64(seed);
    let mut value = [0; VALUE_LEN];
    let mut written = 0.0;
    let started = Instant::now();
    while !stop.load(Relaxed) {
        while written < started.elapsed().as_secs_f64() * f64::from(args.rate) {
            let row = key(rng.random_range(0..args.rows));
            fill_value(&mut rng, &mut value);
            pair.iter().try_for_each(|db| db.put(row, value))?;
            written += 1.0;
        }
        std::thread::sleep(Duration::from_millis(1));
    }
    Ok(written / started.elapsed().as_secs_f64())
}

/// The median time of a check under writes.
fn check_under_writes(left: &Db, right: &Db, args: &Args, seed: u64) -> Result<f64> {
    let stop = AtomicBool::new(false);
    std::thread::scope(|scope| {
        let writer = scope.spawn(|| replicate([left, right], args, seed, &stop));
        let check = |_| {
            std::thread::sleep(PAUSE);
            timed(|| Ok(left.diff(right, drop)?)).map(|(_, seconds)| seconds)
        };
        let times: Result<Vec<f64>> = (0..FIRST_CHECKS + CHECKS).map(check).collect();
        stop.store(true, Relaxed);
        let rate = writer
            .join()
            .map_err(|_| anyhow!("the writer panicked"))??;
        ensure!(
            rate >= 0.98 * f64::from(args.rate),
            "only {rate:.0} writes a second were made"
        );
        Ok(median(times?.into_iter().skip(FIRST_CHECKS)))
    })
}

pub(crate) fn run(args: &Args) -> Result<()> {
    let template = workload::indexed(args.rows, VALUE_LEN, 1, Config::default())?;
    let mut rounds = Ratios::default();
    for round in 0..args.rounds {
        let dir = tempfile::tempdir()?;
        let attach = |name: &str| {
            clone_dir(template.path(), &dir.path().join(name))?;
            let rocks = workload::open(&dir.path().join(name).join("db"), &workload::options(), 1)?;
            let db = Db::attach(rocks, Config::default())?;
            db.handle().drain()?;
            anyhow::Ok(db)
        };
        let left = attach("left")?;
        let right = attach("right")?;
        wait_until_idle()?;
        let (_, scanned) = timed(|| scan(&left, &right))?;
        rounds.push(scanned, check_under_writes(&left, &right, args, round)?);
        ensure!(
            left.diff(&right, drop)?.differences() == 0,
            "the replicas differ"
        );
    }
    println!("| a scan of the idle pair | a check under writes | ratio |\n| --- | --- | --- |");
    let (scan, check) = (rounds.baseline() * 1e3, rounds.ours() * 1e3);
    println!("| {scan:.0} ms | {check:.1} ms | {rounds:.3} |");
    Ok(())
}
