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

/// What a topic measures, with no randomness but what it is given.
#[derive(Clone, Copy)]
enum Measure {
    Claims(fn(&mut ChaCha8Rng) -> Result<Vec<Claim>>),
    /// A sentence with a figure that no paper claims, so that it neither holds nor fails.
    Figure(fn(&mut ChaCha8Rng) -> Result<String>),
}

const TOPICS: &[(&str, Measure)] = &[
    ("xor", Measure::Claims(peeling::xor::claims)),
    ("stash", Measure::Claims(peeling::stash::claims)),
    ("overfull", Measure::Claims(peeling::overfull::claims)),
    ("rounds", Measure::Claims(peeling::rounds::claims)),
    ("threads", Measure::Figure(peeling::speed::figure)),
    ("many", Measure::Claims(many::claims)),
    ("listing", Measure::Claims(listing::claims)),
    ("similar", Measure::Claims(similar::claims)),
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
        let rng = &mut ChaCha8Rng::seed_from_u64(args.seed);
        let trouble = || format!("cannot measure {name}");
        writeln!(out, "### {name}\n")?;
        match measure {
            Measure::Figure(figure) => writeln!(out, "{}", figure(rng).with_context(trouble)?)?,
            Measure::Claims(claims) => {
                let claims = claims(rng).with_context(trouble)?;
                claim::write_table(&mut out, &claims)?;
                total += claims.len();
                failed += claims.iter().filter(|claim| !claim.holds).count();
            }
        }
        writeln!(out)?;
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
