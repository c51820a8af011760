//! The write benchmark over a range of workloads, as one table.

use anyhow::Result;
use clap::Parser;

use crate::write;

/// Each differs from the first in one way. The flags are those of `rocksync-bench write`.
const SHORT: [(&str, &str); 9] = [
    ("uniform keys", ""),
    ("Zipfian keys", "--keys zipfian"),
    ("append-only keys", "--keys append"),
    ("100,000 rows", "--rows 100000"),
    (
        "16 KiB values",
        "--value-bytes 16384 --rows 30000 --writes 30000",
    ),
    ("four writers", "--writers 4"),
    ("100 families", "--families 100"),
    ("stamped writes", "--stamped"),
    ("1 MiB ledger cache, direct reads", "--cold-ledger"),
];
const LARGE: [(&str, &str); 3] = [
    ("10 million rows", "--rows 10000000"),
    ("50 million rows", "--rows 50000000"),
    (
        "10 million rows, 1 MiB ledger cache, direct reads",
        "--rows 10000000 --cold-ledger --writes 200000",
    ),
];
const COLUMNS: [&str; 8] = [
    "put_writer",
    "put_drained",
    "put_p99",
    "put_cpu",
    "batch_writer",
    "batch_drained",
    "batch_p99",
    "batch_cpu",
];

#[derive(clap::Args)]
pub(crate) struct Args {
    /// Runs the workloads of 10 and 50 million rows instead of the short ones
    #[arg(long)]
    large: bool,
}

#[derive(Parser)]
struct Flags {
    #[command(flatten)]
    write: write::Args,
}

pub(crate) fn run(args: &Args) -> Result<()> {
    println!("| workload | {} |", COLUMNS.join(" | "));
    println!("|{}", " --- |".repeat(1 + COLUMNS.len()));
    for (name, flags) in if args.large { &LARGE[..] } else { &SHORT[..] } {
        let figures = write::measure(
            &Flags::try_parse_from(
                ["write", "--quick"]
                    .into_iter()
                    .chain(flags.split_whitespace()),
            )?
            .write,
        )?;
        let ratios = COLUMNS
            .iter()
            .flat_map(|column| figures.iter().find(|figure| figure.name == *column));
        println!(
            "| {name} | {} |",
            ratios
                .map(|figure| format!("{:.2}", figure.ratio))
                .collect::<Vec<_>>()
                .join(" | ")
        );
    }
    Ok(())
}
