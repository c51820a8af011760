//! Hooked RocksDB against plain RocksDB: by turns, from copies of the same database, with the same options and writes.

use std::path::Path;
use std::time::Instant;

use anyhow::{Result, anyhow, ensure};
use rand::SeedableRng;
use rand::rngs::SmallRng;
use rocksync::rocksdb::{ColumnFamily, DB, Error, WaitForCompactOptions, WriteBatch};
use rocksync::{Config, Db};

use crate::meter::{Ratios, cpu_time, quantile, timed, wait_until_idle};
use crate::workload::{self, Keys, VALUE_LEN, clone_dir, fill_value, key};

const BATCH_ROWS: u64 = 100;
const READS: u64 = 100_000;
/// One call in this many is timed.
const LATENCY_SAMPLE: u64 = 8;

#[derive(Clone, clap::Args)]
pub(crate) struct Args {
    /// A million rows and a million writes, once
    #[arg(long)]
    pub(crate) quick: bool,
    /// Prints one {"name", "ratio"} object a line
    #[arg(long)]
    pub(crate) json: bool,
    /// Rows to begin with [default: 2000000]
    #[arg(long, value_parser = clap::value_parser!(u64).range(1..))]
    pub(crate) rows: Option<u64>,
    /// Rows written in each run [default: 4000000, or half of the rows if that is more]
    #[arg(long, value_parser = clap::value_parser!(u64).range(1000..))]
    pub(crate) writes: Option<u64>,
    /// Runs of each side, whose median ratio is reported [default: 3]
    #[arg(long, value_parser = clap::value_parser!(u64).range(1..))]
    pub(crate) rounds: Option<u64>,
    #[arg(long, value_enum, default_value = "uniform")]
    pub(crate) keys: Keys,
    #[arg(long, default_value_t = VALUE_LEN)]
    pub(crate) value_bytes: usize,
    #[arg(long, default_value_t = 1, value_parser = clap::value_parser!(u64).range(1..=64))]
    pub(crate) writers: u64,
    #[arg(long, default_value_t = 1, value_parser = clap::value_parser!(u16).range(1..))]
    pub(crate) families: u16,
    /// Gives the ledger a cache of 1 MiB, and reads it past the page cache
    #[arg(long)]
    pub(crate) cold_ledger: bool,
    /// Stamps each write, as last-writer-wins needs
    #[arg(long)]
    pub(crate) stamped: bool,
    /// RocksDB's options for both sides, as in an OPTIONS file: `name=value;name=value`
    #[arg(long, default_value = "")]
    pub(crate) options: String,
    /// Leaves out the runs of single puts
    #[arg(long)]
    pub(crate) batches_only: bool,
}

/// For a benchmark that runs this one.
#[derive(clap::Parser)]
pub(crate) struct Flags {
    #[command(flatten)]
    pub(crate) write: Args,
}

/// What one side of a ratio writes to.
pub(crate) struct Side<'a> {
    /// Holds the closed database `db`, and its state.
    pub(crate) template: &'a Path,
    /// `None` for plain RocksDB.
    pub(crate) config: Option<Config>,
}

impl Args {
    fn rows(&self) -> u64 {
        (self.rows).unwrap_or(if self.quick { 1_000_000 } else { 2_000_000 })
    }

    fn writes(&self) -> u64 {
        let least = if self.quick { 1_000_000 } else { 4_000_000 };
        self.writes.unwrap_or(least.max(self.rows() / 2))
    }

    fn config(&self) -> Config {
        let mut config = Config::default();
        if self.cold_ledger {
            config = config.cache_bytes(1 << 20).direct_reads(true);
        }
        if self.stamped {
            config = config.other_families(rocksync::FamilyConfig::default().stamp_writes());
        }
        config
    }
}

enum Subject {
    Plain(DB),
    Hooked(Db),
}

impl Subject {
    fn rocks(&self) -> &DB {
        match self {
            Self::Plain(db) => db,
            Self::Hooked(db) => db,
        }
    }

    fn put(&self, family: &ColumnFamily, key: &[u8], value: &[u8]) -> Result<(), Error> {
        match self {
            Self::Plain(db) => db.put_cf(family, key, value),
            Self::Hooked(db) => db.put_cf(family, key, value),
        }
    }

    fn write(&self, batch: WriteBatch) -> Result<(), Error> {
        match self {
            Self::Plain(db) => db.write(batch),
            Self::Hooked(db) => db.write(batch),
        }
    }

    fn drain(&self) -> Result<()> {
        if let Self::Hooked(db) = self {
            db.handle().drain()?;
            ensure!(
                db.status()?.rows_scanned == 0,
                "the hooked database was scanned, which is not what is being measured"
            );
        }
        Ok(())
    }
}

/// One run of one side.
struct Run {
    writer_rate: f64,
    drained_rate: f64,
    p99_micros: f64,
    cpu_micros: f64,
    read_rate: f64,
}

pub(crate) struct Figure {
    pub(crate) name: String,
    unit: &'static str,
    pub(crate) rounds: Ratios,
}

/// Gives the latencies of some calls, in microseconds.
fn write_rows(subject: &Subject, args: &Args, writer: u64, batched: bool) -> Result<Vec<f64>> {
    let (mut rng, mut value) = (
        SmallRng::seed_from_u64(writer + 1),
        vec![0; args.value_bytes],
    );
    let families = workload::handles(subject.rocks(), args.families.into());
    let (mut batch, mut latencies) = (WriteBatch::default(), Vec::new());
    let steps = args.writes() / args.writers;
    for step in 0..steps {
        let row = args
            .keys
            .pick(&mut rng, args.rows(), step * args.writers + writer);
        let family = families[row as usize % families.len()];
        fill_value(&mut rng, &mut value);
        let started = (step % LATENCY_SAMPLE == 0 || batched && (step + 1) % BATCH_ROWS == 0)
            .then(Instant::now);
        if batched {
            batch.put_cf(family, key(row), &value);
            if (step + 1) % BATCH_ROWS != 0 && step + 1 < steps {
                continue;
            }
            subject.write(std::mem::take(&mut batch))?;
        } else {
            subject.put(family, &key(row), &value)?;
        }
        latencies.extend(started.map(|started| started.elapsed().as_secs_f64() * 1e6));
    }
    Ok(latencies)
}

fn read_rows(subject: &Subject, args: &Args) -> Result<f64> {
    let (mut rng, families) = (
        SmallRng::seed_from_u64(0),
        workload::handles(subject.rocks(), args.families.into()),
    );
    let ((), seconds) = timed(|| {
        (0..READS).try_for_each(|_| {
            let row = Keys::Uniform.pick(&mut rng, args.rows(), 0);
            ensure!(
                subject
                    .rocks()
                    .get_pinned_cf(families[row as usize % families.len()], key(row))?
                    .is_some(),
                "row {row} is missing"
            );
            Ok(())
        })
    })?;
    Ok(READS as f64 / seconds)
}

fn run_once(side: &Side<'_>, args: &Args, batched: bool) -> Result<Run> {
    let dir = tempfile::tempdir()?;
    clone_dir(side.template, dir.path())?;
    let rocks = workload::open(
        &dir.path().join("db"),
        &workload::options().get_options_from_string(&args.options)?,
        args.families.into(),
    )?;
    let subject = match &side.config {
        Some(config) => Subject::Hooked(Db::attach(rocks, config.clone())?),
        None => Subject::Plain(rocks),
    };
    subject.drain()?;
    let read_rate = read_rows(&subject, args)?;
    wait_until_idle()?;

    let (cpu_before, started) = (cpu_time()?, Instant::now());
    let latencies = std::thread::scope(|scope| {
        let subject = &subject;
        let writers: Vec<_> = (0..args.writers)
            .map(|writer| scope.spawn(move || write_rows(subject, args, writer, batched)))
            .collect();
        writers
            .into_iter()
            .map(|writer| writer.join().map_err(|_| anyhow!("a writer panicked"))?)
            .collect::<Result<Vec<_>>>()
    })?;
    let written = started.elapsed();
    subject.drain()?;
    (subject.rocks()).wait_for_compact(&WaitForCompactOptions::default())?;
    let drained = wait_until_idle()? - started;
    let cpu = cpu_time()? - cpu_before;

    let writes = args.writes() as f64;
    Ok(Run {
        writer_rate: writes / written.as_secs_f64(),
        drained_rate: writes / drained.as_secs_f64(),
        p99_micros: quantile(latencies.concat(), 0.99),
        cpu_micros: cpu.as_secs_f64() * 1e6 / writes,
        read_rate,
    })
}

pub(crate) fn measure(args: &Args) -> Result<Vec<Figure>> {
    let template = workload::indexed(
        args.rows(),
        args.value_bytes,
        args.families.into(),
        args.config(),
    )?;
    let side = |config| Side {
        template: template.path(),
        config,
    };
    measure_sides(args, &[side(None), side(Some(args.config()))])
}

/// The figures of the second side over those of the first.
pub(crate) fn measure_sides(args: &Args, sides: &[Side<'_>; 2]) -> Result<Vec<Figure>> {
    let (mut figures, mut all_rounds) = (Vec::new(), Vec::new());
    let figure = |name: String, unit, runs: &[(Run, Run)], of: fn(&Run) -> f64| {
        let mut rounds = Ratios::default();
        (runs.iter()).for_each(|(plain, hooked)| rounds.push(of(plain), of(hooked)));
        Figure { name, unit, rounds }
    };
    let kinds = [("put", false), ("batch", true)];
    for (kind, batched) in kinds.into_iter().skip(args.batches_only.into()) {
        let mut rounds = Vec::new();
        for round in 0..args.rounds.unwrap_or(if args.quick { 1 } else { 3 }) {
            // Each side goes first by turns, so that neither always finds the machine as the other left it.
            let hooked_first = round % 2 == 1;
            let first = run_once(&sides[usize::from(hooked_first)], args, batched)?;
            let second = run_once(&sides[usize::from(!hooked_first)], args, batched)?;
            rounds.push(if hooked_first {
                (second, first)
            } else {
                (first, second)
            });
        }
        figures.push(figure(format!("{kind}_writer"), "rows/s", &rounds, |run| {
            run.writer_rate
        }));
        figures.push(figure(
            format!("{kind}_drained"),
            "rows/s",
            &rounds,
            |run| run.drained_rate,
        ));
        figures.push(figure(format!("{kind}_p99"), "µs a call", &rounds, |run| {
            run.p99_micros
        }));
        figures.push(figure(format!("{kind}_cpu"), "µs a row", &rounds, |run| {
            run.cpu_micros
        }));
        all_rounds.extend(rounds);
    }
    figures.push(figure("get".into(), "rows/s", &all_rounds, |run| {
        run.read_rate
    }));
    Ok(figures)
}

pub(crate) fn print(figures: &[Figure], [baseline, ours]: [&str; 2]) {
    println!("{:<14} {baseline:>12} {ours:>12} {:>6}", "", "ratio");
    for Figure { name, unit, rounds } in figures {
        let baseline = rounds.baseline();
        let ours = rounds.ours();
        println!("{name:<14} {baseline:>12.1} {ours:>12.1}   {rounds}  {unit}");
    }
}

pub(crate) fn run(args: &Args) -> Result<()> {
    let figures = measure(args)?;
    if !args.json {
        print(&figures, ["plain", "hooked"]);
        return Ok(());
    }
    for Figure { name, unit, rounds } in figures {
        let plain = rounds.baseline();
        let hooked = rounds.ours();
        let [least, ratio, most] = [0.0, 0.5, 1.0].map(|share| rounds.quantile(share));
        println!(
            "{}",
            serde_json::json!({ "name": name, "ratio": ratio, "least": least, "most": most, "plain": plain, "hooked": hooked, "unit": unit })
        );
    }
    Ok(())
}
