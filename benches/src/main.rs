//! rocksync's benchmarks. Each reports ratios to a peer or a baseline that was measured in the same run.

mod checks;
mod hash_tree;
mod meter;
mod partitions;
mod reconcile;
mod scale;
mod stopped;
mod suite;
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
    /// Finding a difference, and the cost of each write, against a hash tree that is kept up to date
    HashTree(hash_tree::Args),
    /// `write` over a range of workloads
    Suite(suite::Args),
    /// Finding, indexing, recovery, disk and memory as the rows grow
    Scale(scale::Args),
    /// Memory and the cost of writes at 200 million rows, with small values
    Huge(scale::huge::Args),
    /// What a check costs under writes, against a scan of the idle pair
    Checks(checks::Args),
    /// Comparing, repairing and scrubbing stopped databases, against walking both
    Stopped(stopped::Args),
    /// What 10,000 partitions cost and save, against a family with none
    Partitions(partitions::Args),
    #[command(hide = true)]
    Probe(scale::Probe),
}

fn main() -> anyhow::Result<()> {
    match Benchmark::parse() {
        Benchmark::Write(args) => write::run(&args),
        Benchmark::Reconcile(args) => reconcile::run(&args),
        Benchmark::HashTree(args) => hash_tree::run(&args),
        Benchmark::Suite(args) => suite::run(&args),
        Benchmark::Scale(args) => scale::run(&args),
        Benchmark::Huge(args) => scale::huge::run(&args),
        Benchmark::Checks(args) => checks::run(&args),
        Benchmark::Stopped(args) => stopped::run(&args),
        Benchmark::Partitions(args) => partitions::run(&args),
        Benchmark::Probe(probe) => probe.run(),
    }
}
