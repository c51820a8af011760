//! `rocksync compare`

use std::fmt;
use std::path::{Path, PathBuf};
use std::time::Instant;

use anyhow::{Result, anyhow, ensure};
use indicatif::HumanCount;
use rocksync_protocol::{CompareReport, Error};
use serde::Serialize;

use crate::console::Console;
use crate::exchange::{Cost, ExchangeFlags, write_left_out};
use crate::quantity::count;
use crate::replica::ReplicaFlags;
use crate::table::table;
use crate::{Verdict, escape};

const MAX_REPLICAS: usize = 64;

const AFTER_HELP: &str = "\
The cost grows with the number of replicas, not of pairs: each sends its sketches once for each \
capacity that is tried. The exit \
code is 0 if all are equal, 1 if some differ, and 2 for an error.

Examples:
  rocksync compare /data/a /data/b /data/c
  rocksync compare https://a:7000 https://b:7000 https://c:7000 --cf users --json";

#[derive(clap::Args)]
#[command(after_help = AFTER_HELP)]
pub(crate) struct Args {
    /// From 2 to 64 RocksDB directories or URLs
    #[arg(value_name = "REPLICA", required = true)]
    paths: Vec<PathBuf>,
    #[command(flatten)]
    exchange: ExchangeFlags,
    #[command(flatten)]
    replicas: ReplicaFlags,
}

#[derive(Serialize)]
#[serde(tag = "type", rename_all = "lowercase")]
enum Line {
    Pair {
        left: usize,
        right: usize,
        differences: u64,
    },
    Edge {
        from: usize,
        to: usize,
        differences: u64,
    },
}

#[derive(Serialize)]
#[serde(tag = "type", rename = "summary")]
struct Summary<'a> {
    replicas: &'a [String],
    differences: u64,
    tree_weight: u64,
    outvoted: &'a [u64],
    dissenters: Vec<usize>,
    undecided: u64,
    left_out: &'a [String],
    absent: Vec<Absent<'a>>,
    capacities_tried: u64,
    sketch_fetches: u64,
    #[serde(flatten)]
    cost: Cost,
    #[serde(skip)]
    report: &'a CompareReport,
}

/// A family that a replica lacks.
#[derive(Serialize)]
struct Absent<'a> {
    cf: &'a str,
    replica: usize,
}

impl Summary<'_> {
    fn matrix(&self) -> String {
        let positions = (0..self.replicas.len()).map(|position| format!("[{position}]"));
        let mut rows = vec![
            ["differing rows".to_owned()]
                .into_iter()
                .chain(positions)
                .collect(),
        ];
        for (left, counts) in self.report.differences.iter().enumerate() {
            let cell = |(right, &count)| match left == right {
                true => "-".to_owned(),
                false => HumanCount(count).to_string(),
            };
            rows.push(
                [self.name(left)]
                    .into_iter()
                    .chain(counts.iter().enumerate().map(cell))
                    .collect(),
            );
        }
        table(&rows, |column| column > 0)
    }

    fn name(&self, position: usize) -> String {
        format!("[{position}] {}", escape::message(&self.replicas[position]))
    }
}

impl fmt::Display for Summary<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "{}\n", self.matrix())?;
        write_left_out(f, self.left_out)?;
        for Absent { cf, replica } in &self.absent {
            let (cf, name) = (escape::name(cf), self.name(*replica));
            writeln!(
                f,
                "family \"{cf}\" is absent from {name}, and counts as empty there"
            )?;
        }
        if self.differences == 0 {
            return write!(f, "no rows differ\n{}", self.cost);
        }
        for &position in &self.dissenters {
            let rows = count(self.outvoted[position], "row");
            writeln!(
                f,
                "{} disagrees with the majority on {rows}",
                self.name(position)
            )?;
        }
        if self.undecided > 0 {
            writeln!(f, "no majority agrees on {}", count(self.undecided, "row"))?;
        }
        writeln!(f, "\nthe cheapest order in which to repair:")?;
        for edge in &self.report.tree {
            let (from, to) = (self.name(edge.from), self.name(edge.to));
            writeln!(f, "  {from} -> {to}: {}", count(edge.weight, "row"))?;
        }
        write!(
            f,
            "\n{}\n{}",
            count(self.differences, "differing row"),
            self.cost
        )
    }
}

pub(crate) fn run(args: Args, console: &mut Console) -> Result<Verdict> {
    let started = Instant::now();
    let paths: Vec<&Path> = args.paths.iter().map(PathBuf::as_path).collect();
    ensure!(
        (2..=MAX_REPLICAS).contains(&paths.len()),
        "cannot compare {}; name from 2 to {MAX_REPLICAS}",
        count(paths.len() as u64, "replica")
    );
    let exchange = args.exchange.check(&paths, &args.replicas)?;
    let replicas = exchange
        .plan(&paths, &args.replicas)?
        .open(&console.progress)?;

    let names: Vec<String> = paths
        .iter()
        .map(|path| path.display().to_string())
        .collect();
    let options = exchange.options(&replicas, None);
    let report =
        rocksync_protocol::compare(&replicas.all(), &options).map_err(|error| match error {
            Error::AtReplica { position, cause } => {
                anyhow!(*cause).context(names[position].clone())
            }
            other => other.into(),
        })?;

    for (left, counts) in report.differences.iter().enumerate() {
        for (right, &differences) in counts.iter().enumerate().skip(left + 1) {
            console.json(&Line::Pair {
                left,
                right,
                differences,
            });
        }
    }
    for edge in &report.tree {
        console.json(&Line::Edge {
            from: edge.from,
            to: edge.to,
            differences: edge.weight,
        });
    }
    console.print(&Summary {
        replicas: &names,
        differences: report.differing_rows,
        tree_weight: report.tree.iter().map(|edge| edge.weight).sum(),
        outvoted: &report.outvoted,
        dissenters: report.dissenters(),
        undecided: report.undecided,
        left_out: &report.left_out,
        absent: (report.absent.iter())
            .map(|(cf, replica)| Absent {
                cf,
                replica: *replica,
            })
            .collect(),
        capacities_tried: report.capacities_tried,
        sketch_fetches: report.sketch_fetches,
        cost: Cost::new(&replicas, report.bytes, report.round_trips, started),
        report: &report,
    });
    Ok(Verdict::differ_if(!report.is_equal()))
}
