//! What grows with the number of rows, and what does not.

pub(crate) mod huge;
mod probe;

use std::path::Path;

use anyhow::{Result, ensure};
use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};
use rocksync::rocksdb::{DB, ReadOptions};
use rocksync::{Config, Db, Policy};
use rocksync_protocol::RowHasher;
use tempfile::TempDir;

pub(crate) use self::probe::Probe;
use self::probe::{MISSED_WRITES, Task};
use crate::meter::{disk_use, median, timed, wait_until_idle};
use crate::workload::{self, KEY_LEN, VALUE_LEN, clone_dir, key};

const DIFFERING_ROWS: usize = 100;
const DIFFS: usize = 9;
const SCANS: usize = 3;
const CRASHES: usize = 5;
const MANY_FAMILIES: usize = 100;

#[derive(clap::Args)]
pub(crate) struct Args {
    /// The sizes to measure
    #[arg(long, value_delimiter = ',', default_value = "100000,1000000,10000000", value_parser = clap::value_parser!(u64).range(1000..))]
    pub(crate) rows: Vec<u64>,
    /// Prints one object for each size
    #[arg(long)]
    pub(crate) json: bool,
    /// Also draws the plot into this directory
    #[arg(long)]
    pub(crate) plots: Option<std::path::PathBuf>,
}

/// Times are in seconds.
#[derive(Default, serde::Serialize)]
struct Figures {
    rows: u64,
    find: f64,
    scan_and_compare: f64,
    first_index: f64,
    hashing_scan: f64,
    state_bytes_beyond_key: f64,
    state_bytes_beyond_key_after_writes: f64,
    extra_memory: f64,
    recovery: f64,
    rocksdb_recovery: f64,
}

fn hash_every_row(db: &DB) -> Result<()> {
    let (mut options, hasher) = (ReadOptions::default(), RowHasher::default());
    options.fill_cache(false);
    let mut rows = db.raw_iterator_opt(options);
    rows.seek_to_first();
    while let Some((key, value)) = rows.item() {
        std::hint::black_box(hasher.fingerprint(key, value));
        rows.next();
    }
    Ok(rows.status()?)
}

fn attach(dir: &Path) -> Result<Db> {
    Ok(Db::attach(
        workload::open(&dir.join("db"), &workload::options(), 1)?,
        Config::default(),
    )?)
}

/// Each diff is of other rows, so none finds its part of the ledger in the block cache for having read it before.
fn find(template: &Path, figures: &mut Figures) -> Result<()> {
    let dirs = [tempfile::tempdir()?, tempfile::tempdir()?];
    dirs.iter()
        .try_for_each(|dir| clone_dir(template, dir.path()))?;
    let (left, right) = (attach(dirs[0].path())?, attach(dirs[1].path())?);
    let (mut rng, mut finds, mut scans) = (SmallRng::seed_from_u64(1), Vec::new(), Vec::new());
    for round in 0..DIFFS {
        for row in rand::seq::index::sample(&mut rng, figures.rows as usize, DIFFERING_ROWS) {
            left.put(key(row as u64), rng.random::<[u8; VALUE_LEN]>())?;
        }
        // The diff's time includes folding those writes in.
        right.handle().drain()?;
        let (report, seconds) = timed(|| Ok(left.diff(&right, drop)?))?;
        ensure!(
            report.differences() == DIFFERING_ROWS as u64,
            "the diff found {} rows",
            report.differences()
        );
        finds.push(seconds);
        if round < SCANS {
            let (found, seconds) = timed(|| crate::reconcile::scan(&left, &right))?;
            ensure!(
                found.len() == DIFFERING_ROWS,
                "the scan found {} rows",
                found.len()
            );
            scans.push(seconds);
        }
        right.repair_from(&left, Policy::Mirror)?;
    }
    ensure!(
        left.status()?.rows_scanned + right.status()?.rows_scanned == 0,
        "the state was not reused"
    );
    (figures.find, figures.scan_and_compare) = (median(finds), median(scans));
    Ok(())
}

fn recover(template: &Path, figures: &mut Figures) -> Result<()> {
    let (mut own, mut ours) = (Vec::new(), Vec::new());
    for _ in 0..CRASHES {
        let dir = tempfile::tempdir()?;
        clone_dir(template, dir.path())?;
        Probe::spawn(Task::Crash, dir.path(), figures.rows, 1)?;
        let (rocks, seconds) =
            timed(|| workload::open(&dir.path().join("db"), &workload::options(), 1))?;
        own.push(seconds);
        let (db, seconds) = timed(|| {
            let db = Db::attach(rocks, Config::default())?;
            db.handle().drain()?;
            Ok(db)
        })?;
        ours.push(seconds);
        let status = db.status()?;
        ensure!(
            status.rows_scanned == 0,
            "recovery scanned {} rows",
            status.rows_scanned
        );
        ensure!(
            status.families[0].digest.rows == figures.rows + MISSED_WRITES / 2,
            "recovery missed some writes"
        );
    }
    (figures.rocksdb_recovery, figures.recovery) = (median(own), median(ours));
    Ok(())
}

/// How much more memory indexing and writing take with the hook than without, and the hooked copy afterwards.
fn overwrite(template: &Path, rows: u64, families: usize) -> Result<(f64, TempDir)> {
    let run = |task| {
        let dir = tempfile::tempdir()?;
        clone_dir(template, dir.path())?;
        Probe::spawn(task, dir.path(), rows, families).map(|peak| (peak as f64, dir))
    };
    let (plain, (hooked, dir)) = (run(Task::Plain)?.0, run(Task::Hooked)?);
    Ok((hooked - plain, dir))
}

fn extra_memory_of_many_families() -> Result<f64> {
    let (template, rows) = (tempfile::tempdir()?, 1_000_000);
    workload::load(
        &workload::open(
            &template.path().join("db"),
            &workload::options(),
            MANY_FAMILIES,
        )?,
        rows,
        VALUE_LEN,
        MANY_FAMILIES,
    )?;
    Ok(overwrite(template.path(), rows, MANY_FAMILIES)?.0)
}

fn measure(rows: u64) -> Result<Figures> {
    let (template, mut figures) = (
        tempfile::tempdir()?,
        Figures {
            rows,
            ..Figures::default()
        },
    );
    let state_bytes = |dir: &Path| {
        Ok::<_, anyhow::Error>(
            disk_use(&dir.join("db.rocksync"))? as f64 / rows as f64 - KEY_LEN as f64,
        )
    };
    workload::load(
        &workload::open(&template.path().join("db"), &workload::options(), 1)?,
        rows,
        VALUE_LEN,
        1,
    )?;

    let (extra_memory, written) = overwrite(template.path(), rows, 1)?;
    (
        figures.extra_memory,
        figures.state_bytes_beyond_key_after_writes,
    ) = (extra_memory, state_bytes(written.path())?);
    drop(written);

    let rocks = workload::open(&template.path().join("db"), &workload::options(), 1)?;
    figures.hashing_scan = timed(|| hash_every_row(&rocks))?.1;
    let (db, seconds) = timed(|| {
        let db = Db::attach(rocks, Config::default())?;
        db.handle().drain()?;
        Ok(db)
    })?;
    figures.first_index = seconds;
    wait_until_idle()?;
    drop(db);
    figures.state_bytes_beyond_key = state_bytes(template.path())?;

    find(template.path(), &mut figures)?;
    recover(template.path(), &mut figures)?;
    Ok(figures)
}

fn print(all: &[Figures]) {
    let line = |label: &str, show: &dyn Fn(&Figures) -> String| {
        println!(
            "| {label} | {} |",
            all.iter().map(show).collect::<Vec<_>>().join(" | ")
        );
    };
    let millis = |seconds: f64| format!("{:.1} ms", seconds * 1e3);
    line("rows", &|figures| figures.rows.to_string());
    line("---", &|_| "---".into());
    line("finding 100 differing rows", &|figures| {
        millis(figures.find)
    });
    line("scanning and comparing", &|figures| {
        millis(figures.scan_and_compare)
    });
    line("times as fast", &|figures| {
        format!("{:.0}x", figures.scan_and_compare / figures.find)
    });
    line("first indexing, a row", &|figures| {
        format!("{:.2} µs", figures.first_index * 1e6 / figures.rows as f64)
    });
    line("over a scan that hashes each row", &|figures| {
        format!("{:.1}x", figures.first_index / figures.hashing_scan)
    });
    line("state bytes a row beyond the key", &|figures| {
        format!("{:.1}", figures.state_bytes_beyond_key)
    });
    line("the same after a million overwrites", &|figures| {
        format!("{:.1}", figures.state_bytes_beyond_key_after_writes)
    });
    line("peak memory beyond RocksDB's own", &|figures| {
        format!("{:.0} MiB", figures.extra_memory / f64::from(1 << 20))
    });
    line("recovery, 10,000 writes missed", &|figures| {
        millis(figures.recovery)
    });
    line("RocksDB's own recovery before it", &|figures| {
        millis(figures.rocksdb_recovery)
    });
}

fn plot(all: &[Figures]) -> rocksync_plot::Plot {
    use rocksync_plot::{Axis, Curve};
    let curve = |label: &str, seconds: fn(&Figures) -> f64| Curve {
        label: label.into(),
        points: all
            .iter()
            .map(|figures| ((figures.rows as f64).log10(), seconds(figures).log10()))
            .collect(),
    };
    let rows = ["100,000", "1 million", "10 million", "100 million"];
    let times = ["0.1 ms", "1 ms", "10 ms", "100 ms", "1 s", "10 s", "100 s"];
    rocksync_plot::Plot {
        title: "Finding 100 differing rows".into(),
        x: Axis::new("rows in each replica", &[5.0, 6.0, 7.0, 8.0], |power| {
            rows[power as usize - 5].into()
        }),
        y: Axis::new("time", &[-4.0, -3.0, -2.0, -1.0, 0.0, 1.0, 2.0], |power| {
            times[(power + 4.0) as usize].into()
        }),
        curves: vec![
            curve("rocksync", |figures| figures.find),
            curve("scan and compare", |figures| figures.scan_and_compare),
        ],
        threshold: None,
    }
}

pub(crate) fn run(args: &Args) -> Result<()> {
    let mut all = Vec::new();
    for &rows in &args.rows {
        eprintln!("measuring {rows} rows");
        let figures = measure(rows)?;
        if args.json {
            println!("{}", serde_json::to_string(&figures)?);
        }
        all.push(figures);
    }
    if !args.json {
        print(&all);
        let mebibytes = extra_memory_of_many_families()? / f64::from(1 << 20);
        println!(
            "\nA million rows in {MANY_FAMILIES} families: {mebibytes:.0} MiB beyond RocksDB's own"
        );
    }
    if let Some(dir) = &args.plots {
        std::fs::write(dir.join("find.svg"), plot(&all).to_string())?;
    }
    Ok(())
}
