//! `rocksync apply`

use std::fmt;
use std::path::PathBuf;
use std::time::Instant;

use anyhow::{Result, anyhow, bail};
use indicatif::HumanCount;
use rocksync_protocol::{ApplyOptions, Error, PatchRow, Patched};
use serde::Serialize;

use super::{input, replica_name};
use crate::console::Console;
use crate::exchange::Row;
use crate::quantity::{self, count};
use crate::replica::{Plan, ReplicaFlags};
use crate::{Verdict, escape};

const AFTER_HELP: &str = "\
A row changes only if it still has the value that the patch starts from. One that already has the \
new value counts as done, and any other is skipped and listed. The whole file is checked before the first write. \
The exit code is 0 when done, 1 if a dry run would change rows, and 2 for a skipped row or an error.

Examples:
  rocksync diff good bad --json --values > fix.jsonl
  rocksync apply bad fix.jsonl
  rocksync apply bad fix.jsonl --reverse";

#[derive(clap::Args)]
#[command(after_help = AFTER_HELP)]
pub(crate) struct Args {
    /// The replica to change: a RocksDB directory or a URL
    replica: PathBuf,
    /// From `diff --json --values` or `sync --record`, or - for standard input
    file: PathBuf,
    /// Undo the patch: restore each row's old value, last line first
    #[arg(long)]
    reverse: bool,
    /// List what would be done, and change nothing
    #[arg(long)]
    dry_run: bool,
    /// Allow deleting over half of a family's rows, where that is over 100 rows
    #[arg(long)]
    allow_mass_delete: bool,
    /// Create missing column families. The database's program must be able to open them
    #[arg(long)]
    create_cf: bool,
    /// If the record covers several replicas, use the lines for this one [default: REPLICA]
    #[arg(long = "as", value_name = "REPLICA")]
    recorded_as: Option<PathBuf>,
    /// Print the summary and the skipped rows, and no others
    #[arg(long, short)]
    quiet: bool,
    #[command(flatten)]
    replicas: ReplicaFlags,
}

#[derive(Serialize)]
struct Applied<'a> {
    #[serde(flatten)]
    row: Row<'a>,
    action: &'static str,
    #[serde(skip_serializing_if = "Option::is_none")]
    reason: Option<String>,
    #[serde(skip)]
    dry_run: bool,
}

impl fmt::Display for Applied<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mood = if self.dry_run { "would be " } else { "" };
        write!(f, "{}\t{mood}{}", self.row, self.action)?;
        (self.reason.iter()).try_for_each(|reason| write!(f, ": {}", escape::message(reason)))
    }
}

#[derive(Default, Serialize)]
#[serde(tag = "type", rename = "summary")]
struct Summary {
    written: u64,
    deleted: u64,
    done: u64,
    skipped: u64,
    dry_run: bool,
    rows_scanned: u64,
    seconds: f64,
}

impl fmt::Display for Summary {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mood = if self.dry_run { "would be " } else { "" };
        let [written, deleted, done, skipped] =
            [self.written, self.deleted, self.done, self.skipped].map(HumanCount);
        write!(
            f,
            "{written} {mood}written, {deleted} deleted, {done} done already, {skipped} skipped"
        )
    }
}

pub(crate) fn run(args: Args, console: &mut Console) -> Result<Verdict> {
    let started = Instant::now();
    let name = replica_name(args.recorded_as.as_ref().unwrap_or(&args.replica));
    let patch = input::read(&args.file, &name, args.reverse)?;
    let families = Vec::from_iter(patch.families.keys().cloned());
    let at_line = |error: Error| match &error {
        Error::MissingFamily(name) | Error::LeftOut(name) if patch.families.contains_key(name) => {
            let line = patch.families[name].to_string();
            anyhow!(error).context(line)
        }
        _ => error.into(),
    };
    let (plan, missing) = Plan::to_patch(&args.replica, &families, &args.replicas)?;
    if let (Some(name), false) = (missing, args.create_cf) {
        return Err(at_line(Error::MissingFamily(name)));
    }
    let replicas = plan.open(&console.progress)?;

    let mut options = ApplyOptions::default()
        .dry_run(args.dry_run)
        .allow_mass_delete(args.allow_mass_delete)
        .create_families(args.create_cf)
        .cancel(replicas.cancel.clone());
    if let Some(key) = args.replicas.directories.hash_key()? {
        options = options.hash_key(key);
    }
    let mut summary = Summary {
        dry_run: args.dry_run,
        ..Summary::default()
    };
    let on_row = |row: &PatchRow, patched| {
        let (counter, action, reason) = match patched {
            Patched::Done => return summary.done += 1,
            Patched::Applied if row.change.new.is_some() => (&mut summary.written, "written", None),
            Patched::Applied => (&mut summary.deleted, "deleted", None),
            Patched::Failed(reason) => (&mut summary.skipped, "skipped", Some(reason)),
            _ => (
                &mut summary.skipped,
                "skipped",
                Some("it has changed since".to_owned()),
            ),
        };
        *counter += 1;
        if !args.quiet || reason.is_some() {
            console.print(&Applied {
                row: Row::new(&row.family, Some(&row.key), row.change.kind()),
                action,
                reason,
                dry_run: args.dry_run,
            });
        }
    };
    rocksync_protocol::apply(replicas.at(0), patch.rows.clone(), &options, on_row)
        .map_err(at_line)?;
    summary.rows_scanned = replicas.rows_scanned();
    summary.seconds = quantity::seconds_since(started);
    console.print(&summary);
    if summary.skipped > 0 {
        bail!(
            "{} skipped; compare the replicas again for a patch of what is left",
            count(summary.skipped, "row")
        );
    }
    Ok(Verdict::differ_if(
        args.dry_run && summary.written + summary.deleted > 0,
    ))
}
