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
const LARGE: [(&str, &str); 6] = [
    ("2 million rows", ""),
    ("10 million rows", "--rows 10000000"),
    ("new keys in order", "--keys append"),
    (
        "the same, with no bottommost compactions",
        "--keys append --options bottommost_file_compaction_delay=4294967295",
    ),
    (
        "a ledger that is read from disk",
        "--rows 10000000 --cold-ledger",
    ),
    ("stamped writes", "--stamped"),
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
    /// Runs the long workloads, three times each, instead of the short ones
    #[arg(long)]
    large: bool,
}

pub(crate) fn run(args: &Args) -> Result<()> {
    println!("| workload | {} |", COLUMNS.join(" | "));
    println!("|{}", " --- |".repeat(1 + COLUMNS.len()));
    for (name, flags) in if args.large { &LARGE[..] } else { &SHORT[..] } {
        let figures = write::measure(
            &write::Flags::try_parse_from(
                ["write"]
                    .into_iter()
                    .chain((!args.large).then_some("--quick"))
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
                .map(|figure| figure.rounds.to_string())
                .collect::<Vec<_>>()
                .join(" | ")
        );
    }
    Ok(())
}
