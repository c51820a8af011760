//! What many partitions cost a family's writes and memory, and what they save an exchange over some of them.

use std::path::Path;
use std::process::Command;

use anyhow::{Context, Result, ensure};
use clap::Parser;
use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};
use rocksync::{Config, Db, DiffOptions, DiffReport, FamilyConfig, Partitions, Selection};

use crate::meter::{Ratios, peak_memory, timed, wait_until_idle};
use crate::workload::{self, VALUE_LEN, clone_dir, key};
use crate::write::{self, Side};

const DIFFERING_ROWS: u64 = 100;
const ROUNDS: u64 = 3;

#[derive(clap::Args)]
pub(crate) struct Args {
    #[arg(long, default_value_t = 10_000_000, value_parser = clap::value_parser!(u64).range(100_000..))]
    rows: u64,
    #[arg(long, default_value_t = 10_000, value_parser = clap::value_parser!(u64).range(10..=65_536))]
    partitions: u64,
    /// Leaves out the runs of single puts
    #[arg(long)]
    batches_only: bool,
    /// Prints the peak memory of attaching to the database in this directory and reading nothing
    #[arg(long, hide = true)]
    probe: Option<std::path::PathBuf>,
    #[arg(long, hide = true)]
    probe_whole: bool,
}

impl Args {
    fn first_row(&self, partition: u64) -> u64 {
        partition * self.rows / self.partitions
    }

    fn config(&self) -> Config {
        let keys = (1..self.partitions).map(|partition| key(self.first_row(partition)));
        Config::default()
            .other_families(FamilyConfig::default().partitions(Partitions::split_at(keys)))
    }

    /// Three in every ten, no two of them neighbours.
    fn shared(&self) -> Vec<u64> {
        Vec::from_iter(
            (0..self.partitions).filter(|partition| [1, 4, 7].contains(&(partition % 10))),
        )
    }
}

fn attach(dir: &Path, config: Config) -> Result<Db> {
    let db = Db::attach(
        workload::open(&dir.join("db"), &workload::options(), 1)?,
        config,
    )?;
    db.drain()?;
    db.handle().split_keys("default")?;
    Ok(db)
}

fn attach_copy(template: &Path, to: &Path, config: Config) -> Result<Db> {
    clone_dir(template, to)?;
    attach(to, config)
}

/// The peak memory of a process that attaches, in MiB.
fn memory(template: &Path, args: &Args, is_whole: bool) -> Result<f64> {
    let dir = tempfile::tempdir()?;
    clone_dir(template, dir.path())?;
    let mut probe = Command::new(std::env::current_exe()?);
    probe.args(["partitions", "--rows", &args.rows.to_string()]);
    probe
        .args(["--partitions", &args.partitions.to_string(), "--probe"])
        .arg(dir.path());
    let output = probe.args(is_whole.then_some("--probe-whole")).output()?;
    let bytes: f64 = (String::from_utf8(output.stdout)?.trim().parse())
        .with_context(|| String::from_utf8_lossy(&output.stderr).into_owned())?;
    Ok(bytes / f64::from(1 << 20))
}

/// The bytes that this process has asked the system to read, from the database or the ledger.
fn bytes_read() -> Result<u64> {
    let counts =
        std::fs::read_to_string("/proc/self/io").context("reads are counted only on Linux")?;
    let count = counts.lines().find_map(|line| line.strip_prefix("rchar: "));
    Ok(count.context("no count of reads")?.parse()?)
}

struct Compared {
    report: DiffReport,
    seconds: f64,
    rows_scanned: u64,
    bytes_read: u64,
}

fn compare(pair: &[Db; 2], options: &DiffOptions, differences: u64) -> Result<Compared> {
    let scanned = || anyhow::Ok(pair[0].status()?.rows_scanned + pair[1].status()?.rows_scanned);
    wait_until_idle()?;
    let scanned_before = scanned()?;
    let read_before = bytes_read()?;
    let (report, seconds) = timed(|| Ok(rocksync::diff(&pair[0], &pair[1], options, drop)?))?;
    ensure!(
        report.differences() == differences,
        "{report:?} is not {differences} rows"
    );
    Ok(Compared {
        report,
        seconds,
        bytes_read: bytes_read()? - read_before,
        rows_scanned: scanned()? - scanned_before,
    })
}

fn exchanges(whole: &Path, split: &Path, args: &Args) -> Result<()> {
    let shared = args.shared();
    let selection = shared
        .iter()
        .fold(Selection::builder(), |selection, &partition| {
            selection.range(
                &key(args.first_row(partition)),
                Some(&key(args.first_row(partition + 1))),
            )
        });
    let options = DiffOptions::default().select(selection.build()?);
    let dir = tempfile::tempdir()?;
    let pair = |template: &Path, name: &str, config: Config| {
        let copy = |side| attach_copy(template, &dir.path().join(name).join(side), config.clone());
        anyhow::Ok([copy("left")?, copy("right")?])
    };
    let whole = pair(whole, "whole", Config::default())?;
    let split = pair(split, "split", args.config())?;

    println!(
        "| differing rows in {} partitions | round trips | bytes | rows scanned | read from disk | time | with no partitions | ratio |",
        shared.len()
    );
    println!("|{}", " --- |".repeat(8));
    let mut random = SmallRng::seed_from_u64(1);
    for differences in [0, DIFFERING_ROWS] {
        let mut rows = std::collections::BTreeSet::new();
        while (rows.len() as u64) < differences {
            let partition = shared[random.random_range(0..shared.len())];
            rows.insert(
                random.random_range(args.first_row(partition)..args.first_row(partition + 1)),
            );
        }
        for db in [&whole[0], &split[0]] {
            // The first partition is not shared.
            (rows.iter().chain(&[0])).try_for_each(|row| db.put(key(*row), "changed"))?;
            db.drain()?;
        }
        let mut times = Ratios::default();
        let mut last = None;
        for _ in 0..ROUNDS {
            let baseline = compare(&whole, &options, differences)?;
            let ours = last.insert(compare(&split, &options, differences)?);
            times.push(baseline.seconds, ours.seconds);
        }
        let last = last.context("no round was run")?;
        println!(
            "| {differences} | {} | {} | {} | {} KiB | {:.1} ms | {:.0} ms | {times:.4} |",
            last.report.round_trips,
            last.report.bytes,
            last.rows_scanned,
            last.bytes_read >> 10,
            times.ours() * 1e3,
            times.baseline() * 1e3,
        );
    }
    Ok(())
}

pub(crate) fn run(args: &Args) -> Result<()> {
    if let Some(dir) = &args.probe {
        let config = if args.probe_whole {
            Config::default()
        } else {
            args.config()
        };
        let _db = attach(dir, config)?;
        println!("{}", peak_memory()?);
        return Ok(());
    }
    let whole = workload::indexed(args.rows, VALUE_LEN, 1, Config::default())?;
    let split = tempfile::tempdir()?;
    let (db, seconds) = timed(|| attach_copy(whole.path(), split.path(), args.config()))?;
    drop(db);
    println!(
        "Summing {} partitions from the ledger: {seconds:.1} s",
        args.partitions
    );
    let more = memory(split.path(), args, false)? - memory(whole.path(), args, true)?;
    println!("Their memory: {more:.1} MiB\n");
    exchanges(whole.path(), split.path(), args)?;

    let rows = args.rows.to_string();
    let flags = ["write", "--rows", &rows].into_iter();
    let flags =
        write::Flags::try_parse_from(flags.chain(args.batches_only.then_some("--batches-only")))?;
    let side = |template, config| Side {
        template,
        config: Some(config),
    };
    let sides = [
        side(whole.path(), Config::default()),
        side(split.path(), args.config()),
    ];
    println!();
    write::print(
        &write::measure_sides(&flags.write, &sides)?,
        ["one", "many"],
    );
    Ok(())
}
