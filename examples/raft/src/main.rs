//! Three `openraft` groups on three nodes, with all their rows in one family. Each group checks its
//! own range at its own log index, and repairs a follower with no snapshot.
//! rocksync's part is in `storage`, `state_machine` and `check`.
//!
//! `cargo run -p rocksync-raft-example`

mod check;
mod clients;
mod cluster;
mod command;
mod group;
mod log;
mod network;
mod region;
mod scenario;
mod snapshot;
mod state_machine;
mod storage;
#[cfg(test)]
mod tests;

use anyhow::Result;

use crate::cluster::Cluster;
use crate::group::Group;

fn main() -> Result<()> {
    with_cluster(scenario::run)
}

/// Runs `work` on a new cluster in a temporary directory.
fn with_cluster(work: impl AsyncFnOnce(&Cluster) -> Result<()>) -> Result<()> {
    // Dropped after the runtime, whose tasks keep the databases open.
    let dir = tempfile::tempdir()?;
    let runtime = tokio::runtime::Runtime::new()?;
    runtime.block_on(async {
        let cluster = Cluster::start(dir.path()).await?;
        let outcome = work(&cluster).await;
        outcome.and(cluster.in_each_group(Group::stop).await)
    })
}
