//! `rocksync diff`

use std::fmt;
use std::fs::File;
use std::io::Read;
use std::path::{Path, PathBuf};
use std::time::Instant;

use anyhow::{Context, Result, bail, ensure};
use rocksync_protocol::{
    Action, DiffOptions, DiffReport, Difference, Error, SketchFile, Skip, SyncOptions,
};
use rocksync_sketch::Registry;
use serde::Serialize;

use crate::Verdict;
use crate::console::Console;
use crate::exchange::{Cost, ExchangeFlags, Found, Row, RowFlags};
use crate::patch::Line;
use crate::quantity::count;
use crate::replica::{Plan, ReplicaFlags, Replicas};
use crate::text::unreadable;

const AFTER_HELP: &str = "\
It changes no file inside either database. The first run indexes a directory, and later runs scan \
nothing while it is unchanged. The exit code is 0 if no row differs, 1 if some do, and 2 for an error.

Examples:
  rocksync diff /data/primary /data/standby
  rocksync diff /data/primary http://127.0.0.1:7000 --cf users --json
  rocksync diff /data/primary /data/standby --json --values > fix.jsonl
  rocksync diff /data/node1 /data/node2 --prefix tenant7/ --ignore-value-tail 8
  rocksync diff /data/standby users.sketch";

#[derive(clap::Args)]
#[command(after_help = AFTER_HELP)]
pub(crate) struct Args {
    /// A RocksDB directory or a URL
    left: PathBuf,
    /// A RocksDB directory, a URL, or a sketch file from `rocksync export`
    right: PathBuf,
    /// Show both values of each row. With --json, that is a patch for `rocksync apply`
    #[arg(long, conflicts_with = "quiet")]
    values: bool,
    #[command(flatten)]
    exchange: ExchangeFlags,
    #[command(flatten)]
    rows: RowFlags,
    #[command(flatten)]
    replicas: ReplicaFlags,
}

#[derive(Serialize)]
#[serde(tag = "type", rename = "summary")]
struct Summary {
    #[serde(flatten)]
    found: Found,
    #[serde(flatten)]
    cost: Cost,
}

impl fmt::Display for Summary {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}\n{}", self.found, self.cost)
    }
}

pub(crate) fn run(args: Args, console: &mut Console) -> Result<Verdict> {
    let started = Instant::now();
    let is_file = args.right.metadata().is_ok_and(|found| !found.is_dir());
    let paths = [&*args.left, &args.right];
    let paths = if is_file { &paths[..1] } else { &paths };
    let exchange = args.exchange.check(paths, &args.replicas)?;
    ensure!(
        !(is_file && args.values),
        "a sketch file holds no values; leave --values out, or compare two replicas"
    );
    let file = is_file.then(|| read_sketch_file(&args.right)).transpose()?;
    let plan = match &file {
        Some(file) => plan_against(file, &args)?,
        None => exchange.plan(paths, &args.replicas)?,
    };
    let replicas = plan.open(&console.progress)?;

    let options = exchange.options(&replicas, args.rows.confirm_after);
    let on_row = |row: Difference| {
        if !args.rows.quiet {
            console.print(&Row::new(&row.family, row.key.as_deref(), row.kind));
        }
        if console.is_closed() {
            replicas.cancel.cancel();
        }
    };
    let left = replicas.at(0);
    let outcome = match &file {
        Some(file) => replicas.watch("comparing", || {
            rocksync_protocol::diff_file(left, file, &options, on_row)
        }),
        None if args.values => {
            return finish(
                with_values(&replicas, options, console),
                &replicas,
                started,
                console,
            );
        }
        None => rocksync_protocol::diff(left, replicas.at(1), &options, on_row),
    };
    finish(outcome.map_err(Into::into), &replicas, started, console)
}

/// Lists what a mirror would change. No guard applies, since nothing is.
fn with_values(
    replicas: &Replicas,
    options: DiffOptions,
    console: &mut Console,
) -> Result<DiffReport> {
    let options = SyncOptions::default()
        .diff(options)
        .dry_run(true)
        .report_values(true)
        .allow_mass_delete(true)
        .create_families(true);
    let mut unread = 0;
    let mut first_skip = None;
    let report = rocksync_protocol::sync(replicas.at(0), replicas.at(1), &options, |row| {
        if let Some(line) = Line::of(&row) {
            console.print(&line);
        } else if let Action::Skipped(skip) = row.action {
            console.print(&Row::new(&row.family, Some(&row.key), row.kind));
            unread += 1;
            first_skip.get_or_insert(skip);
        }
        if console.is_closed() {
            replicas.cancel.cancel();
        }
    })?;
    let rows = count(unread, "row");
    match first_skip {
        None => Ok(report.diff),
        Some(Skip::TooLarge) => bail!(
            "the values of {rows} cannot be shown, the first because it is over 16 MiB; leave --values out"
        ),
        Some(_) => bail!(
            "the values of {rows} cannot be shown, the first because it changed meanwhile; compare again"
        ),
    }
}

fn finish(
    outcome: Result<DiffReport>,
    replicas: &Replicas,
    started: Instant,
    console: &mut Console,
) -> Result<Verdict> {
    let report = match outcome {
        // Its reader left after some rows, which is enough for the verdict.
        Err(_) if console.is_closed() => return Ok(Verdict::Differ),
        outcome => outcome?,
    };
    let verdict = Verdict::differ_if(report.differences() > 0);
    console.print(&Summary {
        cost: Cost::new(replicas, report.bytes, report.round_trips, started),
        found: report.into(),
    });
    Ok(verdict)
}

fn read_sketch_file(path: &Path) -> Result<SketchFile> {
    let (name, mut bytes) = (path.display().to_string(), Vec::new());
    File::open(path)
        .and_then(|file| {
            file.take(SketchFile::MAX_LEN as u64 + 1)
                .read_to_end(&mut bytes)
        })
        .map_err(|error| unreadable(&name, error))?;
    ensure!(
        bytes.len() <= SketchFile::MAX_LEN,
        "{name} is too large for a sketch file; give a directory, a URL, or a file from `rocksync export`"
    );
    SketchFile::from_bytes(&Registry::default(), &bytes).context(name)
}

/// Checks the left replica, and that the flags agree with the file.
fn plan_against(file: &SketchFile, args: &Args) -> Result<Plan> {
    let (name, family, scheme) = (
        args.right.display(),
        &file.header().family,
        file.scheme().name(),
    );
    if let Some(other) = (args.exchange.families.names.iter()).find(|other| *other != family) {
        bail!(
            "{name} holds family {family:?}, not {other:?}; leave --cf out, or export that family"
        );
    }
    if let Some(other) = args
        .exchange
        .scheme
        .as_ref()
        .filter(|other| *other != scheme)
    {
        bail!(
            "{name} has the scheme {scheme}, not {other}; leave --scheme out, or export it again"
        );
    }
    ensure!(
        args.rows.confirm_after.is_none(),
        "a sketch file cannot be looked at again after a delay; leave --confirm-after out, or compare two replicas"
    );
    let plan = Plan::within(
        args.exchange.time_limit,
        &[&args.left],
        std::slice::from_ref(family),
        &args.replicas,
    )?;
    let theirs = file.header().hash_key_id;
    match plan.hash_key_id().filter(|ours| *ours != theirs) {
        Some(ours) => bail!(
            "{} with --hash-key-file",
            Error::Mismatch {
                setting: "hash key".to_owned(),
                left: format!("id {ours:016x}"),
                right: format!("id {theirs:016x}"),
            }
        ),
        None => Ok(plan),
    }
}
