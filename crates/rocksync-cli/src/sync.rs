//! `rocksync sync`

use std::fmt;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow, bail};
use clap::value_parser;
use indicatif::HumanCount;
use rocksync_protocol::{Action, DiffOptions, Error, RowReport, Skip, SyncOptions};
use serde::Serialize;

use crate::console::Console;
use crate::exchange::{Cost, ExchangeFlags, Found, Row, RowFlags, side_name};
use crate::patch::{Record, replica_name};
use crate::quantity::{count, parse_bytes, parse_time};
use crate::replica::ReplicaFlags;
use crate::{Verdict, escape};

const AFTER_HELP: &str = "\
FROM is the left side and TO the right. Stopping at any instant leaves each row old or new, and running \
it again finishes the repair. The exit code is 0 when done, 1 if a dry run finds that rows differ, and \
2 for an error.

Examples:
  rocksync sync /data/primary /data/standby --dry-run
  rocksync sync https://primary:7000 /data/standby --bytes-per-second 20MiB
  rocksync sync http://127.0.0.1:7000 http://127.0.0.1:7001 --policy lww";

#[derive(clap::Args)]
#[command(after_help = AFTER_HELP)]
pub(crate) struct Args {
    /// The replica to repair from: a RocksDB directory or a URL
    from: PathBuf,
    /// The replica to repair
    to: PathBuf,
    /// Which side wins when a row differs
    #[arg(long, value_enum, default_value = "mirror")]
    policy: Policy,
    /// List what would be done, and change nothing
    #[arg(long)]
    dry_run: bool,
    /// Allow deleting over half of a family's rows, where that is over 100 rows
    #[arg(long)]
    allow_mass_delete: bool,
    /// Create missing column families. The database's program must be able to open them
    #[arg(long)]
    create_cf: bool,
    /// Append each row to this file, with its old and new value, before it is changed. `rocksync apply
    /// --reverse` undoes the repair from it
    #[arg(long, value_name = "FILE")]
    record: Option<PathBuf>,
    /// Repair at most this many rows a second
    #[arg(long, value_name = "ROWS", value_parser = value_parser!(u64).range(1..))]
    rows_per_second: Option<u64>,
    /// Repair at most this many bytes of keys and values a second
    #[arg(long, value_name = "BYTES", value_parser = parse_bytes)]
    bytes_per_second: Option<u64>,
    /// Skip a row whose stamp (write timestamp) is more than this ahead of the receiver's clock
    #[arg(long, value_name = "TIME", value_parser = parse_time, default_value = "10m")]
    max_clock_skew: Duration,
    #[command(flatten)]
    exchange: ExchangeFlags,
    #[command(flatten)]
    rows: RowFlags,
    #[command(flatten)]
    replicas: ReplicaFlags,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Policy {
    /// Make TO equal to FROM
    Mirror,
    /// Copy only the rows that TO lacks
    Add,
    /// Last-writer-wins: give both sides the later write or delete of each row
    Lww,
}

impl Args {
    fn options(&self, diff: DiffOptions) -> SyncOptions {
        let policy = match self.policy {
            Policy::Mirror => rocksync::Policy::Mirror,
            Policy::Add => rocksync::Policy::AddOnly,
            Policy::Lww => rocksync::Policy::LastWriterWins,
        };
        SyncOptions::new(policy)
            .diff(diff)
            .dry_run(self.dry_run)
            .allow_mass_delete(self.allow_mass_delete)
            .create_families(self.create_cf)
            .rows_per_second(self.rows_per_second.unwrap_or(0))
            .bytes_per_second(self.bytes_per_second.unwrap_or(0))
            .max_clock_skew(self.max_clock_skew)
    }
}

/// A row that differs, and what became of it.
#[derive(Serialize)]
struct Repaired<'a> {
    #[serde(flatten)]
    row: Row<'a>,
    action: &'static str,
    #[serde(skip_serializing_if = "Option::is_none")]
    side: Option<&'static str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    reason: Option<String>,
    tie: bool,
    #[serde(skip)]
    dry_run: bool,
}

impl<'a> Repaired<'a> {
    fn new(report: &'a RowReport, dry_run: bool) -> Self {
        let (action, side, reason) = match &report.action {
            Action::Written(side) => ("written", Some(side), None),
            Action::Deleted(side) => ("deleted", Some(side), None),
            Action::Skipped(skip) => ("skipped", None, Some(skip.to_string())),
            other => ("other", None, Some(format!("{other:?}"))),
        };
        Self {
            row: Row::new(&report.family, Some(&report.key), report.kind),
            action,
            side: side.copied().map(side_name),
            reason,
            tie: report.tie,
            dry_run,
        }
    }
}

impl fmt::Display for Repaired<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mood = if self.dry_run { "would be " } else { "" };
        write!(f, "{}\t{mood}{}", self.row, self.action)?;
        if let Some(side) = self.side {
            write!(f, " on the {side}")?;
        }
        if let Some(reason) = &self.reason {
            write!(f, ": {}", escape::message(reason))?;
        }
        f.write_str(if self.tie { " (a tie)" } else { "" })
    }
}

#[derive(Serialize)]
#[serde(tag = "type", rename = "summary")]
struct Summary {
    #[serde(flatten)]
    found: Found,
    written: u64,
    deleted: u64,
    skipped: u64,
    ties: u64,
    created: Vec<String>,
    dry_run: bool,
    #[serde(flatten)]
    cost: Cost,
}

impl fmt::Display for Summary {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "{}", self.found)?;
        let mood = if self.dry_run { "would be " } else { "" };
        for name in &self.created {
            writeln!(f, "family \"{}\" {mood}created", escape::name(name))?;
        }
        let [written, deleted, skipped] =
            [self.written, self.deleted, self.skipped].map(HumanCount);
        write!(
            f,
            "{written} {mood}written, {deleted} deleted, {skipped} skipped"
        )?;
        if self.ties > 0 {
            write!(f, "; a fixed rule settled {}", count(self.ties, "tie"))?;
        }
        write!(f, "\n{}", self.cost)
    }
}

pub(crate) fn run(args: Args, console: &mut Console) -> Result<Verdict> {
    let started = Instant::now();
    let paths = [&*args.from, &args.to];
    let exchange = args.exchange.check(&paths, &args.replicas)?;
    let record = args.record.as_deref().map(Record::new).transpose()?;
    let plan = exchange.plan(&paths, &args.replicas)?;
    let replicas = plan.open(&console.progress)?;
    if matches!(args.policy, Policy::Lww) {
        replicas.allow_unstamped(&exchange.families)?;
    }

    let (mut failed, mut first_failure) = (0, None);
    let on_row = |row: RowReport| {
        if !args.rows.quiet {
            console.print(&Repaired::new(&row, args.dry_run));
        }
        if let Action::Skipped(skip) = &row.action
            && !matches!(skip, Skip::Policy | Skip::Newer | Skip::SourceChanged)
        {
            failed += 1;
            first_failure.get_or_insert_with(|| skip.clone());
        }
        if args.dry_run && console.is_closed() {
            replicas.cancel.cancel();
        }
    };
    let mut options = args.options(exchange.options(&replicas, args.rows.confirm_after));
    if let Some(record) = record.filter(|_| !args.dry_run) {
        // So that a repair with nothing to do leaves a record too.
        record.append(&[], None).map_err(|error| anyhow!(error))?;
        let names = matches!(args.policy, Policy::Lww)
            .then(|| [&args.from, &args.to].map(|path| replica_name(path)));
        options = options.before_write(move |rows| {
            record.append(rows, names.as_ref().map(|[from, to]| [&**from, to]))
        });
    }
    let report = match rocksync_protocol::sync(replicas.at(0), replicas.at(1), &options, on_row) {
        Err(_) if args.dry_run && console.is_closed() => return Ok(Verdict::Differ),
        outcome => outcome.map_err(in_flags)?,
    };
    let verdict = Verdict::differ_if(args.dry_run && report.diff.differences() > 0);
    console.print(&Summary {
        cost: Cost::new(
            &replicas,
            report.diff.bytes,
            report.diff.round_trips,
            started,
        ),
        found: report.diff.into(),
        written: report.written,
        deleted: report.deleted,
        skipped: report.skipped,
        ties: report.ties,
        created: report.created,
        dry_run: args.dry_run,
    });
    match first_failure {
        Some(skip) if !args.dry_run => bail!(
            "{} could not be repaired, the first because {skip}",
            count(failed, "row")
        ),
        _ => Ok(verdict),
    }
}

const STAMPS_REMEDY: &str =
    "last-writer-wins needs --stamp-writes on both replicas, or choose another --policy";

/// Gives a remedy in the command's words, where the library's does not.
fn in_flags(error: Error) -> anyhow::Error {
    match error {
        Error::NoVersions(family) => anyhow!("family {family:?} keeps no stamps; {STAMPS_REMEDY}"),
        other => other.into(),
    }
}
