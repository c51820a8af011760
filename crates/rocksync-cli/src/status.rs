//! `rocksync status`

use std::path::PathBuf;
use std::time::Instant;

use anyhow::Result;
use indicatif::HumanCount;
use rocksync_protocol::{FamilyStatus, Readiness};
use rocksync_sketch::Digest;
use serde::Serialize;

use crate::console::Console;
use crate::quantity::{self, count};
use crate::replica::{FamilyFlags, Plan, ReplicaFlags};
use crate::table::table;
use crate::{Verdict, escape};

const AFTER_HELP: &str = "\
A directory is indexed first. A server answers at once, ready or not. Under one hash key, two families \
have the same rows if they have the same digest.

Examples:
  rocksync status /data/primary
  rocksync status https://primary:7000 --token-file token --json";

#[derive(clap::Args)]
#[command(after_help = AFTER_HELP)]
pub(crate) struct Args {
    /// A RocksDB directory or a URL
    replica: PathBuf,
    #[command(flatten)]
    families: FamilyFlags,
    #[command(flatten)]
    replicas: ReplicaFlags,
}

#[derive(Serialize)]
#[serde(tag = "type", rename = "family")]
struct Family<'a> {
    cf: &'a str,
    rows: u64,
    digest: String,
    scheme: &'a str,
    capacity: u64,
    lag: u64,
    ready: bool,
    readiness: &'static str,
    #[serde(skip_serializing_if = "Option::is_none")]
    reason: Option<&'a str>,
}

impl<'a> Family<'a> {
    const HEADINGS: [&'static str; 7] = [
        "family",
        "rows",
        "capacity",
        "lag",
        "scheme",
        "digest",
        "readiness",
    ];

    fn new(status: &'a FamilyStatus, lag: u64) -> Self {
        let (readiness, reason) = match &status.readiness {
            Readiness::Ready => ("ready", None),
            Readiness::Building(reason) => ("building", Some(&**reason)),
            Readiness::Degraded(reason) => ("degraded", Some(&**reason)),
            _ => ("unknown", None),
        };
        Self {
            cf: &status.name,
            rows: status.digest.rows,
            digest: digest_hex(status.digest),
            scheme: &status.scheme,
            capacity: status.capacity,
            lag,
            ready: status.readiness == Readiness::Ready,
            readiness,
            reason,
        }
    }

    fn cells(&self) -> Vec<String> {
        let [rows, capacity, lag] =
            [self.rows, self.capacity, self.lag].map(|n| HumanCount(n).to_string());
        let readiness = match self.reason {
            Some(reason) => format!("{}: {}", self.readiness, escape::message(reason)),
            None => self.readiness.to_owned(),
        };
        vec![
            escape::name(self.cf),
            rows,
            capacity,
            lag,
            escape::name(self.scheme),
            self.digest.clone(),
            readiness,
        ]
    }
}

pub(crate) fn digest_hex(digest: Digest) -> String {
    format!("{:032x}", digest.sum)
}

#[derive(Serialize)]
#[serde(tag = "type", rename = "summary")]
struct Summary<'a> {
    families: usize,
    rows: u64,
    ready: bool,
    lag: u64,
    queue_bytes: u64,
    warnings: &'a [String],
    /// By the process that holds the replica: this one, or the server.
    replica_rows_scanned: u64,
    rows_scanned: u64,
    seconds: f64,
}

pub(crate) fn run(args: Args, console: &mut Console) -> Result<Verdict> {
    let started = Instant::now();
    let names = &args.families.names;
    let replicas = Plan::new(&[&args.replica], names, &args.replicas)?.open(&console.progress)?;
    let status = rocksync_protocol::status(replicas.at(0))?;

    let families: Vec<Family> = (status.families.iter())
        .filter(|family| names.is_empty() || names.contains(&family.name))
        .map(|family| Family::new(family, status.lag))
        .collect();
    let mut rows = vec![Family::HEADINGS.map(str::to_owned).to_vec()];
    rows.extend(families.iter().map(Family::cells));
    console.text(table(&rows, |column| (1..=3).contains(&column)));
    console.text(format_args!(
        "{} queued, {} scanned since it was opened",
        quantity::bytes(status.queue_bytes),
        count(status.rows_scanned, "row")
    ));
    for warning in &status.warnings {
        console.text(format_args!("warning: {}", escape::message(warning)));
    }
    families.iter().for_each(|family| console.json(family));
    console.json(&Summary {
        families: families.len(),
        rows: families
            .iter()
            .fold(0, |sum, family| family.rows.saturating_add(sum)),
        ready: families.iter().all(|family| family.ready),
        lag: status.lag,
        queue_bytes: status.queue_bytes,
        warnings: &status.warnings,
        replica_rows_scanned: status.rows_scanned,
        rows_scanned: replicas.rows_scanned(),
        seconds: quantity::seconds_since(started),
    });
    Ok(Verdict::Done)
}
