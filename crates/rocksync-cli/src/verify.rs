//! `rocksync verify`

use std::fmt;
use std::path::PathBuf;
use std::time::Instant;

use anyhow::{Context, Result};
use rocksync::Verification;
use serde::Serialize;

use crate::console::Console;
use crate::quantity::{self, count};
use crate::replica::{DirectoryFlags, FamilyFlags, Plan};
use crate::status::digest_hex;
use crate::{Verdict, escape};

const AFTER_HELP: &str = "\
No row of the database is changed, with or without --fix. The exit code is 0 if the state agrees with the \
rows or has been fixed, 1 if it does not, and 2 for an error.

Examples:
  rocksync verify /data/primary
  rocksync verify /data/primary --cf users --fix";

#[derive(clap::Args)]
#[command(after_help = AFTER_HELP)]
pub(crate) struct Args {
    /// A RocksDB directory
    db: PathBuf,
    /// Correct the ledger and the sketch where they disagree with the rows
    #[arg(long)]
    fix: bool,
    #[command(flatten)]
    families: FamilyFlags,
    #[command(flatten)]
    directories: DirectoryFlags,
}

/// A family as it was found.
#[derive(Serialize)]
#[serde(tag = "type", rename = "family")]
struct Family<'a> {
    cf: &'a str,
    rows: u64,
    digest: String,
    ledger_agrees: bool,
    sketch_agrees: bool,
    fixed: bool,
}

impl fmt::Display for Family<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let finding = match (self.ledger_agrees, self.sketch_agrees) {
            (true, true) => "the ledger and the sketch agree with",
            (true, false) => "the sketch disagrees with",
            (false, true) => "the ledger disagrees with",
            (false, false) => "the ledger and the sketch disagree with",
        };
        let fixed = if self.fixed { "; fixed" } else { "" };
        write!(
            f,
            "{}: {finding} its {}{fixed}",
            escape::name(self.cf),
            count(self.rows, "row")
        )
    }
}

#[derive(Serialize)]
#[serde(tag = "type", rename = "summary")]
struct Summary {
    families: usize,
    /// The families that still disagree.
    unsound: u64,
    fixed: u64,
    rows_mended: u64,
    rows_scanned: u64,
    seconds: f64,
}

impl fmt::Display for Summary {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.unsound > 0 {
            writeln!(
                f,
                "the state is wrong; correct it with --fix, or remove the state directory"
            )?;
        }
        write!(
            f,
            "{} scanned, {}",
            count(self.rows_scanned, "row"),
            quantity::time(self.seconds)
        )
    }
}

pub(crate) fn run(args: Args, console: &mut Console) -> Result<Verdict> {
    let started = Instant::now();
    let names = &args.families.names;
    let replicas =
        Plan::of_directory(&args.db, names, &args.directories)?.open(&console.progress)?;
    let handle = replicas
        .directories()
        .next()
        .context("no directory was opened")?
        .handle()?;
    let verify = |names: &[&str]| replicas.watch("verifying", || handle.verify(names));

    let found = verify(&Vec::from_iter(names.iter().map(String::as_str)))?;
    let unsound = unsound_names(&found);
    let (mut rows_mended, mut again) = (0, None);
    if args.fix && !unsound.is_empty() {
        rows_mended = replicas.watch("fixing", || handle.scrub(&unsound))?;
        again = Some(verify(&unsound)?);
    }
    let still_unsound = unsound_names(again.as_ref().unwrap_or(&found));

    for family in &found {
        console.print(&Family {
            cf: &family.family,
            rows: family.digest.rows,
            digest: digest_hex(family.digest),
            ledger_agrees: family.ledger_agrees,
            sketch_agrees: family.sketch_agrees,
            fixed: !family.is_sound() && !still_unsound.contains(&&*family.family),
        });
    }
    console.print(&Summary {
        families: found.len(),
        unsound: still_unsound.len() as u64,
        fixed: (unsound.len() - still_unsound.len()) as u64,
        rows_mended,
        rows_scanned: replicas.rows_scanned(),
        seconds: quantity::seconds_since(started),
    });
    Ok(Verdict::differ_if(!still_unsound.is_empty()))
}

fn unsound_names(families: &[Verification]) -> Vec<&str> {
    let unsound = families.iter().filter(|family| !family.is_sound());
    unsound.map(|family| &*family.family).collect()
}
