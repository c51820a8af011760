//! `rocksync demo`

mod scan;
mod workload;

use std::panic::resume_unwind;
use std::path::{Path, PathBuf};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow, ensure};
use clap::value_parser;
use indicatif::HumanCount;
use rocksync::{Config, Db, DiffOptions, Readiness, SyncOptions};
use rocksync_protocol::{Cancel, Store, ViewRequest};
use serde::Serialize;

use self::workload::{Found, LOSS_INTERVAL, VALUE_LEN, WRITERS, Workload};
use crate::console::Console;
use crate::exchange::{self, Row};
use crate::quantity::{self, count, seconds_since};
use crate::table::table;
use crate::{Verdict, interrupt};

const VIEW: &str = "demo";
const SHOWN_ROWS: usize = 5;
const POLL: Duration = Duration::from_millis(10);

const AFTER_HELP: &str = "\
The databases take about 320 bytes of disk a row, and are removed at the end.

Examples:
  rocksync demo
  rocksync demo --rows 10000000 --dir /mnt/scratch";

#[derive(clap::Args)]
#[command(after_help = AFTER_HELP)]
pub(crate) struct Args {
    /// How many rows each database has
    #[arg(long, value_name = "N", default_value_t = 1_000_000, value_parser = value_parser!(u64).range(1..=10_000_000_000))]
    rows: u64,
    /// How many writes never reach the standby
    #[arg(long, value_name = "N", default_value_t = 200, value_parser = value_parser!(u64).range(1..=100_000))]
    lost_writes: u64,
    /// Make the databases under this directory [default: the temporary directory]
    #[arg(long, value_name = "DIR")]
    dir: Option<PathBuf>,
}

/// What the check at the checkpoint found, beside the full scan, and what the repair did.
#[derive(Serialize)]
#[serde(tag = "type", rename = "summary")]
struct Summary {
    rows: u64,
    #[serde(flatten)]
    found: exchange::Found,
    rows_scanned: u64,
    bytes: u64,
    round_trips: u64,
    seconds: f64,
    catch_up_seconds: f64,
    scan_rows: u64,
    scan_bytes: u64,
    scan_seconds: f64,
    written: u64,
    deleted: u64,
    skipped: u64,
    repair_seconds: f64,
    concurrent_writes: u64,
}

struct Demo<'a> {
    args: Args,
    console: &'a mut Console,
    cancel: Cancel,
}

pub(crate) fn run(args: Args, console: &mut Console) -> Result<Verdict> {
    let cancel = interrupt::watch()?;
    let parent = args.dir.clone().unwrap_or_else(std::env::temp_dir);
    let dir = (tempfile::Builder::new()
        .prefix("rocksync-demo-")
        .tempdir_in(&parent))
    .map_err(|error| {
        let message =
            format!("cannot make the databases: {error}; name a writable directory with --dir");
        anyhow!(error).context(message)
    })?;
    let mut demo = Demo {
        args,
        console,
        cancel,
    };
    let outcome = demo.run(dir.path());
    dir.close()?;
    match outcome {
        Err(_) if demo.console.is_closed() => Ok(Verdict::Done),
        Err(_) if demo.cancel.is_cancelled() => {
            Err(anyhow!("cancelled; the databases have been removed"))
        }
        outcome => outcome.map(|()| Verdict::Done),
    }
}

impl Demo<'_> {
    fn run(&mut self, dir: &Path) -> Result<()> {
        let workload = &Workload::new(self.set_up(dir)?, self.args.rows, self.args.lost_writes);
        let mut summary = thread::scope(|scope| {
            let writers: Vec<_> = (0..WRITERS)
                .map(|writer| scope.spawn(move || workload.write(writer)))
                .collect();
            let summary = self
                .drift(workload)
                .and_then(|()| self.check_and_repair(workload));
            workload.stop();
            for writer in writers {
                writer.join().unwrap_or_else(|panic| resume_unwind(panic))?;
            }
            summary
        })?;
        summary.concurrent_writes = workload.writes();

        self.say(format!(
            "\n5. Stopping the writers, after {}.",
            count(workload.writes(), "write")
        ))?;
        let [primary, standby] = &workload.sides;
        let report = primary.diff(standby, drop)?;
        let scan = scan::scan(&workload.snapshots(), self.args.rows)?;
        ensure!(
            report.differences() == 0 && scan.found.is_empty(),
            "rows still differ after the repair; this is a bug, so please report it"
        );
        self.say(format!(
            "   rocksync finds the databases equal, in {} and {}. So does a full scan.",
            quantity::bytes(report.bytes),
            count(report.round_trips, "round trip")
        ))?;
        self.console.json(&summary);
        Ok(())
    }

    fn set_up(&mut self, dir: &Path) -> Result<[Db; 2]> {
        let (rows, started) = (self.args.rows, Instant::now());
        self.say(format!(
            "1. Making two RocksDB databases of {}, with {}-byte keys and {VALUE_LEN}-byte values.",
            count(rows, "row"),
            workload::key(0).len()
        ))?;
        let (progress, cancel) = (&self.console.progress, &self.cancel);
        let show = |doing: &str, done: u64| {
            progress.show(Some(done as f64 / rows as f64), doing.to_owned())
        };
        let (primary, standby) = thread::scope(|scope| {
            let standby = scope.spawn(|| workload::load(&dir.join("standby"), rows, cancel, drop));
            let primary = workload::load(&dir.join("primary"), rows, cancel, |done| {
                show("loading", done)
            });
            (
                primary,
                standby.join().unwrap_or_else(|panic| resume_unwind(panic)),
            )
        });
        let (loading, started) = (seconds_since(started), Instant::now());

        let sides = [
            Db::attach(primary?, Config::default())?,
            Db::attach(standby?, Config::default())?,
        ];
        for db in &sides {
            let is_building = |family: &rocksync_protocol::FamilyStatus| {
                matches!(family.readiness, Readiness::Building(_))
            };
            while db.status()?.families.iter().any(is_building) {
                self.check_cancelled()?;
                show("indexing", rows_scanned(&sides)? / 2);
                thread::sleep(POLL);
            }
            db.handle().drain()?;
        }
        self.say(format!(
            "   Loaded in {}. Attached rocksync, which indexed them in {}; that is done once.",
            quantity::time(loading),
            quantity::time(seconds_since(started))
        ))?;
        Ok(sides)
    }

    fn drift(&mut self, workload: &Workload) -> Result<()> {
        self.say(format!(
            "\n2. {WRITERS} threads insert, overwrite and delete rows in both, but the standby misses {}.",
            count(self.args.lost_writes, "write")
        ))?;
        while workload.is_drifting() {
            self.check_cancelled()?;
            let share = workload.writes() as f64 / (self.args.lost_writes * LOSS_INTERVAL) as f64;
            self.console
                .progress
                .show(Some(share), "writing".to_owned());
            thread::sleep(POLL);
        }
        Ok(())
    }

    fn check_and_repair(&mut self, workload: &Workload) -> Result<Summary> {
        self.say(
            "\n3. Comparing the two at one point of the replication log, while the writers go on.",
        )?;
        let [primary, standby] = &workload.sides;
        let options = DiffOptions::default()
            .held(VIEW)
            .cancel(self.cancel.clone());
        let (scanned, started) = (rows_scanned(&workload.sides)?, Instant::now());
        let (snapshots, mut found) = (workload.checkpoint(VIEW)?, Found::new());
        let catch_up_seconds = catch_up(&workload.sides).map(|()| seconds_since(started))?;
        let started = Instant::now();
        let report = rocksync::diff(primary, standby, &options, |row| {
            found.insert(row.key.unwrap_or_default(), row.kind);
        })?;
        let seconds = seconds_since(started);
        let rows_scanned = rows_scanned(&workload.sides)? - scanned;

        let started = Instant::now();
        let scan = scan::scan(&snapshots, self.args.rows)?;
        let scan_seconds = seconds_since(started);
        ensure!(
            found == scan.found,
            "rocksync and the full scan disagree; this is a bug, so please report it"
        );

        let started = Instant::now();
        let repair = rocksync::sync(
            primary,
            standby,
            &SyncOptions::default().diff(options),
            drop,
        )?;
        let summary = Summary {
            rows: self.args.rows,
            rows_scanned,
            bytes: report.bytes,
            round_trips: report.round_trips,
            found: report.into(),
            seconds,
            catch_up_seconds,
            scan_rows: scan.rows_read,
            scan_bytes: scan.bytes,
            scan_seconds,
            written: repair.written,
            deleted: repair.deleted,
            skipped: repair.skipped,
            repair_seconds: seconds_since(started),
            concurrent_writes: 0,
        };
        workload
            .sides
            .iter()
            .for_each(|db| db.handle().release_view(VIEW));
        self.report(&found, &summary).map(|()| summary)
    }

    fn report(&mut self, found: &Found, summary: &Summary) -> Result<()> {
        self.say("")?;
        for (position, (key, &kind)) in found.iter().enumerate() {
            let row = Row::new("default", Some(key), kind);
            self.console.json(&row);
            if position % found.len().div_ceil(SHOWN_ROWS) == 0 {
                self.console.text(format_args!("   {row}"));
            }
        }
        if found.len() > SHOWN_ROWS {
            self.say("   ...")?;
        }
        self.say(format!(
            "   {}. The full scan finds exactly the same.\n",
            summary.found
        ))?;

        let line = |name: &str, cells: [String; 3]| {
            [format!("   {name}")].into_iter().chain(cells).collect()
        };
        let costs = |rows, bytes, seconds| {
            [
                HumanCount(rows).to_string(),
                quantity::bytes(bytes),
                quantity::time(seconds),
            ]
        };
        let ratio = |ratio: f64| format!("{ratio:.*}x", usize::from(ratio < 100.0));
        let bytes_ratio = ratio(summary.scan_bytes as f64 / summary.bytes as f64);
        let rows = [
            line(
                "",
                ["rows scanned", "bytes to send", "time"].map(str::to_owned),
            ),
            line(
                "full scan",
                costs(summary.scan_rows, summary.scan_bytes, summary.scan_seconds),
            ),
            line(
                "rocksync",
                costs(summary.rows_scanned, summary.bytes, summary.seconds),
            ),
            line(
                "scan / rocksync",
                [
                    String::new(),
                    bytes_ratio,
                    ratio(summary.scan_seconds / summary.seconds),
                ],
            ),
        ];
        self.say(table(&rows, |column| column > 0))?;
        self.say(format!(
            "\n   The scan uses every core, and its bytes are one side's keys with a 16-byte hash of each value.\n   \
             rocksync took {}. Before that it spent {} applying the last seconds' writes,\n   \
             which is upkeep that otherwise runs in the background; counting it, the ratio is {}.",
            count(summary.round_trips, "round trip"),
            quantity::time(summary.catch_up_seconds),
            ratio(summary.scan_seconds / (summary.seconds + summary.catch_up_seconds))
        ))?;
        self.say(format!(
            "\n4. Repairing the standby, while the writers go on.\n   \
             {} written, {} deleted, and {} left alone for a newer write, in {}.",
            HumanCount(summary.written),
            HumanCount(summary.deleted),
            HumanCount(summary.skipped),
            quantity::time(summary.repair_seconds)
        ))
    }

    /// Prints at once, and ends the demo if it is no longer wanted.
    fn say(&mut self, line: impl std::fmt::Display) -> Result<()> {
        self.check_cancelled()?;
        self.console.progress.clear();
        self.console.text(line);
        self.console.flush();
        Ok(())
    }

    fn check_cancelled(&self) -> Result<()> {
        ensure!(
            !self.cancel.is_cancelled() && !self.console.is_closed(),
            "cancelled"
        );
        Ok(())
    }
}

fn rows_scanned(sides: &[Db; 2]) -> Result<u64> {
    sides.iter().map(|db| Ok(db.status()?.rows_scanned)).sum()
}

/// Waits until both held views have every write up to the checkpoint.
fn catch_up(sides: &[Db; 2]) -> Result<()> {
    let mut request = ViewRequest::default();
    request.held = Some(VIEW.to_owned());
    Ok(sides
        .iter()
        .try_for_each(|db| db.view(&request).map(drop))?)
}
