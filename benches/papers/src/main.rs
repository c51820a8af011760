//! Reproduces the claims of the papers that rocksync builds on, and prints each paper's figure
//! beside ours. Exits with 1 if a claim fails, and 2 on trouble.

mod claim;
mod listing;
mod many;
mod peeling;
mod similar;

use std::io::{self, Write};
use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::{Context, Result};
use clap::Parser;
use clap::builder::PossibleValuesParser;
use rand::SeedableRng;
use rand_chacha::ChaCha8Rng;

use claim::Claim;

/// Measures the claims of one topic, with no randomness but what it is given.
type Measure = fn(&mut ChaCha8Rng) -> Result<Vec<Claim>>;

const TOPICS: &[(&str, Measure)] = &[
    ("xor", peeling::xor::claims),
    ("stash", peeling::stash::claims),
    ("overfull", peeling::overfull::claims),
    ("rounds", peeling::rounds::claims),
    ("threads", peeling::speed::claims),
    ("many", many::claims),
    ("listing", listing::claims),
    ("similar", similar::claims),
];

/// Reproduces the papers' claims, and prints each paper's figure beside ours.
#[derive(Parser)]
struct Args {
    /// The topics to run; all if none is named.
    #[arg(value_parser = PossibleValuesParser::new(TOPICS.iter().map(|(name, _)| name)))]
    topics: Vec<String>,
    /// Every figure but a time follows from this seed.
    #[arg(long, default_value_t = 1)]
    seed: u64,
    /// Instead, draws the plots of docs/schemes.md into this directory.
    #[arg(long, value_name = "DIR", conflicts_with_all = ["topics", "costs"])]
    plots: Option<PathBuf>,
    /// Instead, prints the bytes and time of each scheme.
    #[arg(long, conflicts_with = "topics")]
    costs: bool,
}

/// Returns how many claims failed.
fn run(args: &Args) -> Result<usize> {
    let mut out = io::stdout();
    if let Some(dir) = &args.plots {
        return peeling::draw_plots(dir, args.seed).map(|()| 0);
    }
    if args.costs {
        let rng = &mut ChaCha8Rng::seed_from_u64(args.seed);
        return peeling::costs::write_table(&mut out, rng).map(|()| 0);
    }
    let (mut total, mut failed) = (0, 0);
    for &(name, measure) in TOPICS {
        if !args.topics.is_empty() && !args.topics.iter().any(|topic| topic == name) {
            continue;
        }
        // A fresh generator, so that a topic gives the same figures alone as among the others.
        let claims = measure(&mut ChaCha8Rng::seed_from_u64(args.seed))
            .with_context(|| format!("cannot measure {name}"))?;
        writeln!(out, "### {name}\n")?;
        claim::write_table(&mut out, &claims)?;
        writeln!(out)?;
        total += claims.len();
        failed += claims.iter().filter(|claim| !claim.holds).count();
    }
    let held = total - failed;
    writeln!(out, "{held} of {total} claims hold (seed {}).", args.seed)?;
    Ok(failed)
}

fn main() -> ExitCode {
    match run(&Args::parse()) {
        Ok(0) => ExitCode::SUCCESS,
        Ok(_) => ExitCode::FAILURE,
        Err(error) if is_closed_pipe(&error) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {error:#}");
            ExitCode::from(2)
        }
    }
}

fn is_closed_pipe(error: &anyhow::Error) -> bool {
    error
        .downcast_ref::<io::Error>()
        .is_some_and(|error| error.kind() == io::ErrorKind::BrokenPipe)
}
