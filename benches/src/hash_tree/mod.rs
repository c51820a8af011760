//! rocksync beside a hash tree that is updated at each write and descended level by level.

mod descent;
mod finding;
mod index;
mod subject;
mod tree;
mod upkeep;

use anyhow::{Result, ensure};
use rocksync::{Config, DifferenceKind};

use crate::workload::{self, VALUE_LEN};

#[derive(clap::Args)]
pub(crate) struct Args {
    /// Rows in each replica
    #[arg(long, default_value_t = 1_000_000, value_parser = clap::value_parser!(u64).range(1..=1 << 30))]
    rows: u64,
    /// How many rows differ, in turn
    #[arg(long, value_delimiter = ',', default_value = "1,100,10000")]
    differing: Vec<usize>,
    /// Children of a node in the descent, in turn; each is a power of two
    #[arg(long, value_delimiter = ',', default_value = "4,16,64", value_parser = clap::value_parser!(u32).range(2..))]
    fan_out: Vec<u32>,
    /// Rows written in each run
    #[arg(long, default_value_t = 1_000_000, value_parser = clap::value_parser!(u64).range(100..))]
    writes: u64,
    /// Runs of the writes, whose median ratio is reported
    #[arg(long, default_value_t = 1, value_parser = clap::value_parser!(u64).range(1..))]
    rounds: u64,
}

/// A comparison's answer, in key order, and its cost.
struct Found {
    rows: Vec<(index::Key, DifferenceKind)>,
    bytes: u64,
    round_trips: u64,
}

pub(crate) fn run(args: &Args) -> Result<()> {
    ensure!(
        args.fan_out.iter().all(|fan_out| fan_out.is_power_of_two()),
        "each --fan-out must be a power of two"
    );
    let template = workload::indexed(args.rows, VALUE_LEN, 1, Config::default())?;
    let leaves = 1u64 << tree::leaf_depth(args.rows);
    println!("{} rows, and a tree of {leaves} leaves\n", args.rows);
    finding::run(template.path(), args)?;
    println!();
    upkeep::run(template.path(), args)
}
