//! Memory and the cost of writes, once, at a size where the ledger is many gigabytes.

use anyhow::Result;
use clap::Parser;
use rocksync::Config;

use super::overwrite;
use crate::meter::{disk_use, timed, wait_until_idle};
use crate::workload;
use crate::write::{self, Side};

const VALUE_LEN: usize = 8;

#[derive(clap::Args)]
pub(crate) struct Args {
    /// Allow 150 bytes of disk for each
    #[arg(long, default_value_t = 200_000_000, value_parser = clap::value_parser!(u64).range(1000..))]
    rows: u64,
    /// Rows written in each run
    #[arg(long, default_value_t = 5_000_000, value_parser = clap::value_parser!(u64).range(1000..))]
    writes: u64,
}

pub(crate) fn run(args: &Args) -> Result<()> {
    let plain = tempfile::tempdir()?;
    let rocks = workload::open(&plain.path().join("db"), &workload::options(), 1)?;
    workload::load(&rocks, args.rows, VALUE_LEN, 1)?;
    drop(rocks);
    let ((memory, indexed), seconds) = timed(|| overwrite(plain.path(), args.rows, 1))?;
    drop(plain);
    println!("Indexing, and a million overwrites on each side: {seconds:.0} s");
    println!(
        "Peak memory beyond RocksDB's own: {:.0} MiB",
        memory / f64::from(1 << 20)
    );
    println!(
        "State: {:.1} GB",
        disk_use(&indexed.path().join("db.rocksync"))? as f64 / 1e9
    );
    wait_until_idle()?;

    let flags = format!(
        "write --rounds 1 --rows {} --writes {} --value-bytes {VALUE_LEN}",
        args.rows, args.writes
    );
    let flags = write::Flags::try_parse_from(flags.split(' '))?;
    let side = |config| Side {
        template: indexed.path(),
        config,
    };
    let sides = [side(None), side(Some(Config::default()))];
    write::print(
        &write::measure_sides(&flags.write, &sides)?,
        ["plain", "hooked"],
    );
    Ok(())
}
