//! `rocksync status`

use std::path::PathBuf;
use std::time::Instant;

use anyhow::{Result, bail};
use indicatif::HumanCount;
use rocksync_grpc::Client;
use rocksync_protocol::{Error, FamilyStatus, Readiness, Status};
use rocksync_sketch::Digest;
use serde::Serialize;

use crate::console::Console;
use crate::job_status::Job;
use crate::quantity::{self, count};
use crate::replica::{FamilyFlags, Plan, ReplicaFlags, as_url, state_dir};
use crate::table::table;
use crate::{Verdict, escape, interrupt};

const AFTER_HELP: &str = "\
A directory is indexed first. A server answers at once, ready or not, and shows its job too. Under one hash key, two families \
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
    #[serde(skip_serializing_if = "Option::is_none")]
    job: Option<Job>,
}

/// What a directory or a server has said.
struct Answer {
    status: Status,
    job: Option<Job>,
    rows_scanned: u64,
}

fn ask_directory(args: &Args, console: &Console) -> Result<Answer> {
    let plan = Plan::new(&[&args.replica], &args.families.names, &args.replicas)?;
    let replicas = plan.open(&console.progress)?;
    Ok(Answer {
        status: rocksync_protocol::status(replicas.at(0))?,
        job: None,
        rows_scanned: replicas.rows_scanned(),
    })
}

fn ask_server(args: &Args, url: &str) -> Result<Answer> {
    state_dir::assign(&args.replicas.directories.state_dirs, &[])?;
    let client = Client::new(url, args.replicas.clients.config()?)?;
    let server = client.cancel(interrupt::watch()?).server_status()?;
    let known: Vec<&str> = server.replica.families.iter().map(|it| &*it.name).collect();
    if let Some(name) = args
        .families
        .names
        .iter()
        .find(|name| !known.contains(&name.as_str()))
    {
        bail!(Error::UnknownFamily {
            name: name.clone(),
            known: known.join(", "),
        });
    }
    // Every server has a job, but most have given it nothing to do.
    let job = server
        .job
        .filter(|job| !job.peers.is_empty() || job.paused_since.is_some());
    Ok(Answer {
        status: server.replica,
        job: job.map(Job::from),
        rows_scanned: 0,
    })
}

pub(crate) fn run(args: Args, console: &mut Console) -> Result<Verdict> {
    let started = Instant::now();
    let names = &args.families.names;
    let Answer {
        status,
        job,
        rows_scanned,
    } = match as_url(&args.replica) {
        Some(url) => ask_server(&args, url)?,
        None => ask_directory(&args, console)?,
    };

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
    if let Some(job) = &job {
        console.text(format_args!("\n{job}"));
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
        rows_scanned,
        seconds: quantity::seconds_since(started),
        job,
    });
    Ok(Verdict::Done)
}
