//! What `diff`, `sync` and `compare` share: their flags, and how rows and costs are printed.

use std::fmt;
use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::Result;
use rocksync_grpc::Client;
use rocksync_protocol::{DiffOptions, DiffReport, DifferenceKind, Selection, Side};
use rocksync_sketch::Registry;
use serde::Serialize;

use crate::escape;
use crate::quantity::{self, count, parse_time};
use crate::replica::{FamilyFlags, Plan, ReplicaFlags, Replicas};
use crate::selection::SelectionFlags;

/// What is compared, and how.
#[derive(clap::Args)]
pub(crate) struct ExchangeFlags {
    #[command(flatten)]
    pub(crate) families: FamilyFlags,
    /// Use this scheme, from `rocksync schemes` [default: the family's own]
    #[arg(long, value_name = "NAME")]
    pub(crate) scheme: Option<String>,
    /// Give up if the exchange takes longer than this
    #[arg(long, value_name = "TIME", value_parser = parse_time)]
    pub(crate) time_limit: Option<Duration>,
    #[command(flatten)]
    selection: SelectionFlags,
}

impl ExchangeFlags {
    pub(crate) fn check<'a>(
        &'a self,
        replicas: &[&Path],
        flags: &ReplicaFlags,
    ) -> Result<Checked<'a>> {
        (self.scheme.iter()).try_for_each(|name| Registry::default().get(name).map(drop))?;
        let named = &self.families.names;
        let served = |url: &str| {
            let status = rocksync_protocol::status(&Client::new(url, flags.clients.config()?)?)?;
            Ok(Vec::from_iter(
                status.families.into_iter().map(|family| family.name),
            ))
        };
        Ok(Checked {
            flags: self,
            selection: self.selection.selection(named)?,
            families: self.selection.families(named, replicas, served)?,
        })
    }
}

/// Flags that fit together, and fit the replicas.
pub(crate) struct Checked<'a> {
    flags: &'a ExchangeFlags,
    selection: Selection,
    /// Those that a directory must be able to cover, or none for all.
    pub(crate) families: Vec<String>,
}

impl Checked<'_> {
    pub(crate) fn plan(&self, replicas: &[&Path], flags: &ReplicaFlags) -> Result<Plan> {
        Plan::within(self.flags.time_limit, replicas, &self.families, flags)
    }

    pub(crate) fn options(
        &self,
        replicas: &Replicas,
        confirm_after: Option<Duration>,
    ) -> DiffOptions {
        let bar = replicas.progress.clone();
        let mut options = DiffOptions::default()
            .families(&self.flags.families.names)
            .select(self.selection.clone())
            .cancel(replicas.cancel.clone())
            .on_progress(move |progress| show_progress(&bar, progress));
        if let Some(name) = &self.flags.scheme {
            options = options.scheme(name);
        }
        if let Some(limit) = self.flags.time_limit {
            options = options.time_limit(limit);
        }
        if let Some(delay) = confirm_after {
            options = options.confirm_after(delay);
        }
        options
    }
}

fn show_progress(bar: &crate::progress::Progress, progress: &rocksync_protocol::Progress) {
    let (found, moved) = (
        count(progress.differences, "differing row"),
        quantity::bytes(progress.bytes),
    );
    if progress.repaired == 0 {
        return bar.show(
            Some(progress.compared),
            format!("comparing: {found}, {moved}"),
        );
    }
    let repaired = progress.repaired as f64 / progress.differences.max(progress.repaired) as f64;
    let message = format!("repairing: {}, {moved}", count(progress.repaired, "row"));
    bar.show(Some(progress.compared * repaired), message);
}

/// The flags of the commands that list rows.
#[derive(clap::Args)]
#[command(next_help_heading = None::<&str>)]
pub(crate) struct RowFlags {
    /// Check the differing rows again after this delay, and skip those written meanwhile, which may
    /// be only replication lag
    #[arg(long, value_name = "TIME", value_parser = parse_time)]
    pub(crate) confirm_after: Option<Duration>,
    /// Print the summary, and no rows
    #[arg(long, short)]
    pub(crate) quiet: bool,
}

/// A row that differs.
#[derive(Serialize)]
#[serde(tag = "type", rename = "row")]
pub(crate) struct Row<'a> {
    cf: &'a str,
    kind: &'static str,
    key_hex: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    key: Option<&'a str>,
    #[serde(skip)]
    key_bytes: Option<&'a [u8]>,
}

impl<'a> Row<'a> {
    pub(crate) fn new(family: &'a str, key: Option<&'a [u8]>, kind: DifferenceKind) -> Self {
        Self {
            cf: family,
            kind: match kind {
                DifferenceKind::OnlyLeft => "only_left",
                DifferenceKind::OnlyRight => "only_right",
                DifferenceKind::Changed => "changed",
            },
            key_hex: key.map(hex::encode),
            key: key.and_then(|key| str::from_utf8(key).ok()),
            key_bytes: key,
        }
    }
}

impl fmt::Display for Row<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}\t{}\t", self.kind, escape::name(self.cf))?;
        match self.key_bytes {
            Some(key) => write!(f, "\"{}\"", escape::bytes(key)),
            None => f.write_str("(a sketch file holds no keys)"),
        }
    }
}

/// What a command cost.
#[derive(Serialize)]
pub(crate) struct Cost {
    rows_scanned: u64,
    bytes: u64,
    round_trips: u64,
    seconds: f64,
}

impl Cost {
    pub(crate) fn new(replicas: &Replicas, bytes: u64, round_trips: u64, started: Instant) -> Self {
        Self {
            rows_scanned: replicas.rows_scanned(),
            bytes,
            round_trips,
            seconds: quantity::seconds_since(started),
        }
    }
}

impl fmt::Display for Cost {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            f,
            "{} in {}, {} scanned, {}",
            quantity::bytes(self.bytes),
            count(self.round_trips, "round trip"),
            count(self.rows_scanned, "row"),
            quantity::time(self.seconds)
        )
    }
}

/// How many rows differ, of each kind.
#[derive(Serialize)]
pub(crate) struct Found {
    differences: u64,
    only_left: u64,
    only_right: u64,
    changed: u64,
    in_flight: u64,
    left_out: Vec<String>,
    absent: Vec<Absent>,
}

/// A family that one side lacks.
#[derive(Serialize)]
struct Absent {
    cf: String,
    side: &'static str,
}

impl From<DiffReport> for Found {
    fn from(report: DiffReport) -> Self {
        let absent = |(cf, side)| Absent {
            cf,
            side: side_name(side),
        };
        Self {
            differences: report.differences(),
            only_left: report.only_left,
            only_right: report.only_right,
            changed: report.changed,
            in_flight: report.in_flight,
            left_out: report.left_out,
            absent: report.absent.into_iter().map(absent).collect(),
        }
    }
}

impl fmt::Display for Found {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write_left_out(f, &self.left_out)?;
        for Absent { cf, side } in &self.absent {
            let name = escape::name(cf);
            writeln!(
                f,
                "family \"{name}\" is absent on the {side}, and counts as empty there"
            )?;
        }
        if self.in_flight > 0 {
            writeln!(
                f,
                "passed over {} written between the two looks",
                count(self.in_flight, "row")
            )?;
        }
        if self.differences == 0 {
            return f.write_str("no rows differ");
        }
        let [left, right, changed] =
            [self.only_left, self.only_right, self.changed].map(indicatif::HumanCount);
        let differences = count(self.differences, "differing row");
        write!(
            f,
            "{differences}: {left} only left, {right} only right, {changed} changed"
        )
    }
}

pub(crate) fn write_left_out(f: &mut fmt::Formatter<'_>, families: &[String]) -> fmt::Result {
    families.iter().try_for_each(|name| {
        writeln!(
            f,
            "family \"{}\" was not compared: a replica leaves it out",
            escape::name(name)
        )
    })
}

pub(crate) fn side_name(side: Side) -> &'static str {
    match side {
        Side::Left => "left",
        Side::Right => "right",
    }
}
