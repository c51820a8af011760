//! rocksync's benchmarks. Each reports ratios to a peer or a baseline that was measured in the same run.

mod meter;
mod reconcile;
mod workload;
mod write;

use clap::Parser;

#[derive(Parser)]
#[command(about = "rocksync's benchmarks, each beside its peer or baseline in one run")]
enum Benchmark {
    /// What the hook costs writes and reads, against plain RocksDB
    Write(write::Args),
    /// What finding a difference costs, against negentropy, merkle-search-tree and a full scan
    Reconcile(reconcile::Args),
}

fn main() -> anyhow::Result<()> {
    match Benchmark::parse() {
        Benchmark::Write(args) => write::run(&args),
        Benchmark::Reconcile(args) => reconcile::run(&args),
    }
}
