//! The `rocksync` command. Each subcommand is a module with its `Args` and a `run`.

mod causes;
mod compare;
mod console;
mod demo;
mod diff;
mod escape;
mod exchange;
mod export;
mod interrupt;
mod job;
mod job_status;
mod logs;
mod manual;
mod patch;
mod progress;
mod quantity;
mod replica;
mod resources;
mod schemes;
mod selection;
mod serve;
mod sketch;
mod status;
mod sync;
mod table;
mod text;
mod verify;
mod wrapped_view;

use std::io::{self, Write};
use std::process::ExitCode;

use clap::{Parser, Subcommand};

use crate::console::Console;

const ERROR: u8 = 2;

const AFTER_HELP: &str = "\
A replica is a RocksDB directory, or the URL of `rocksync serve`.
The exit code is 0 for equal or done, 1 if they differ, and 2 for an error.
RUST_LOG=debug logs to standard error.

Examples:
  rocksync demo
  rocksync diff /data/primary /data/standby
  rocksync sync https://primary:7000 /data/standby --dry-run";

/// Finds and repairs the rows in which RocksDB databases differ
#[derive(Parser)]
#[command(name = "rocksync", version, after_help = AFTER_HELP)]
struct Cli {
    #[command(subcommand)]
    command: Command,
    /// Print one JSON object per line; the last is the summary
    #[arg(long, global = true, help_heading = "Output")]
    json: bool,
}

#[derive(Subcommand)]
enum Command {
    /// Let two databases drift apart, then find and repair the difference, timed against a full scan
    Demo(demo::Args),
    /// List the rows in which two replicas differ
    Diff(diff::Args),
    /// Repair one replica from another
    Sync(sync::Args),
    /// Apply a patch from `diff --json --values`, or undo a repair from its record
    Apply(patch::apply::Args),
    /// Count the differences among many replicas, and find the cheapest order in which to repair
    Compare(compare::Args),
    /// Write a sketch file, to compare replicas offline
    Export(export::Args),
    /// Show the rows, digest, scheme, lag and readiness of each family, and a server's job
    Status(status::Args),
    /// Scan a database, and check its ledger and sketch against the rows
    Verify(verify::Args),
    /// Serve a directory over gRPC, and keep it in agreement with its peers
    Serve(serve::Args),
    /// Pause, resume or run the anti-entropy job of a server
    Job(job::Args),
    /// List the sketch schemes, each with its guarantee and cost
    #[command(after_help = schemes::AFTER_HELP)]
    Schemes,
    /// Encode and decode sketches of sets of numbers
    Sketch(sketch::Args),
    /// Print a script that completes these commands in a shell
    Completions(manual::CompletionsArgs),
    /// Print the manual page
    Man(manual::ManArgs),
}

/// How a command that met no error ends.
#[derive(Clone, Copy)]
enum Verdict {
    Done = 0,
    Differ = 1,
}

impl Verdict {
    fn differ_if(differ: bool) -> Self {
        if differ { Self::Differ } else { Self::Done }
    }
}

fn main() -> ExitCode {
    let cli = Cli::parse();
    resources::allow_many_open_files();
    if matches!(cli.command, Command::Sync(_) | Command::Apply(_)) {
        resources::return_large_buffers();
    }
    logs::start(matches!(cli.command, Command::Serve(_)));
    let mut console = Console::new(cli.json);
    let verdict = run(cli.command, &mut console);
    let printed = console.finish();
    match verdict.and_then(|verdict| printed.map(|()| verdict)) {
        Ok(verdict) => ExitCode::from(verdict as u8),
        Err(error) => {
            let message = escape::message(&causes::one_line(&error));
            // With standard error closed too, the exit code is all that is left.
            let _ = writeln!(io::stderr(), "rocksync: {message}");
            ExitCode::from(ERROR)
        }
    }
}

fn run(command: Command, console: &mut Console) -> anyhow::Result<Verdict> {
    match command {
        Command::Demo(args) => demo::run(args, console),
        Command::Diff(args) => diff::run(args, console),
        Command::Serve(args) => serve::run(args, console),
        Command::Job(args) => job::run(args, console),
        Command::Sync(args) => sync::run(args, console),
        Command::Apply(args) => patch::apply::run(args, console),
        Command::Compare(args) => compare::run(args, console),
        Command::Export(args) => export::run(args, console),
        Command::Status(args) => status::run(args, console),
        Command::Verify(args) => verify::run(args, console),
        Command::Schemes => Ok(schemes::run(console)),
        Command::Sketch(args) => sketch::run(args, console),
        Command::Completions(args) => Ok(manual::completions(args, console)),
        Command::Man(args) => manual::man(args, console),
    }
}
