//! What the example shows. Each step prints what it found, and fails if that is not as it should be.

use std::time::Duration;

use anyhow::{Result, ensure};
use rocksync::DifferenceKind::{Changed, OnlyLeft, OnlyRight};

use crate::check::{Check, Differences};
use crate::clients::Clients;
use crate::cluster::{Cluster, PATIENCE};
use crate::command::{Changes, Rows};

const ACCOUNTS: usize = 10_000;
const QUIET_CHECKS: usize = 5;
/// How many client writes pass between two steps.
const WRITES_BETWEEN: u64 = 50;
/// How many rows are changed, how many deleted, and how many added.
const CORRUPTED_EACH_WAY: usize = 10;
const LAG: Duration = Duration::from_millis(100);

fn account(number: usize) -> String {
    format!("account:{number:05}")
}

pub(crate) async fn run(cluster: &Cluster) -> Result<()> {
    let mut model: Changes = (0..ACCOUNTS)
        .map(|number| (account(number), Some(format!("balance {number}"))))
        .collect();
    cluster.write_everywhere(model.clone()).await?;
    let clients = Clients::start(&cluster.leader.raft);

    for _ in 0..QUIET_CHECKS {
        check_healthy_nodes(cluster, &clients).await?;
    }
    check_a_lagging_follower(cluster, &clients).await?;
    model.extend(corrupt_and_repair(cluster, &clients).await?);
    check_healthy_nodes(cluster, &clients).await?;

    model.extend(clients.stop().await?);
    scan_every_node(cluster, model).await?;
    let snapshots = cluster.network.snapshots_sent();
    ensure!(snapshots == 0, "{snapshots} snapshots were sent");
    println!("snapshots sent: {snapshots}");
    Ok(())
}

async fn check_healthy_nodes(cluster: &Cluster, clients: &Clients) -> Result<()> {
    let check = Check::begin(&cluster.leader).await?;
    clients.let_write(WRITES_BETWEEN).await?;
    expect_agreement(check).await
}

async fn expect_agreement(check: Check<'_>) -> Result<()> {
    let (findings, index) = (check.compare(PATIENCE).await, check.index);
    let nodes = findings.nodes();
    ensure!(
        findings.agreeing() == nodes,
        "a false alarm at index {index}: {:?}",
        findings.0
    );
    println!("check at index {index}: all {nodes} nodes agree");
    check.end().await
}

/// The follower is asked for its view before it has the entry at which to hold it.
async fn check_a_lagging_follower(cluster: &Cluster, clients: &Clients) -> Result<()> {
    let lagging = &cluster.followers[0];
    cluster.network.cut_off(lagging.id);
    clients.let_write(WRITES_BETWEEN).await?;
    let check = Check::begin(&cluster.leader).await?;

    let latest = [&cluster.leader, lagging].map(|node| node.storage.db.clone());
    let diff = move || latest[0].diff(&*latest[1], drop);
    let apart = tokio::task::spawn_blocking(diff).await??.differences();
    ensure!(apart > 0, "the follower does not lag");
    println!(
        "node {} lags: its latest rows differ from the leader's in {apart} keys",
        lagging.id
    );

    let reconnect = async {
        tokio::time::sleep(LAG).await;
        cluster.network.reconnect(lagging.id);
    };
    tokio::join!(expect_agreement(check), reconnect).0
}

/// Gives the write that it made through Raft.
async fn corrupt_and_repair(cluster: &Cluster, clients: &Clients) -> Result<Changes> {
    let [healthy, victim] = &cluster.followers;
    let (damage, expected) = damage();
    victim.corrupt(&damage)?;
    println!("node {} has {} rows corrupted", victim.id, damage.len());

    let check = Check::begin(&cluster.leader).await?;
    let findings = check.compare(PATIENCE).await;
    ensure!(findings.of(healthy.id)?.is_empty(), "a false alarm");
    let found = findings.of(victim.id)?;
    ensure!(*found == expected, "the check named {found:?}");
    println!(
        "check at index {}: node {} differs in exactly those keys",
        check.index, victim.id
    );
    for kind in [Changed, OnlyLeft, OnlyRight] {
        let keys = found.iter().filter(|(_, found)| **found == kind);
        let keys = Vec::from_iter(keys.map(|(key, _)| key.as_str()));
        println!("  {kind:?}: {}", keys.join(" "));
    }

    // One of those rows is written again after the check. The repair must not put the old value back.
    let newer = Changes::from([(account(0), Some("closed".to_owned()))]);
    cluster.write_everywhere(newer.clone()).await?;

    let before = clients.acknowledged();
    let report = check.repair(&findings, victim.id).await?;
    let meanwhile = clients.acknowledged() - before;
    let each = CORRUPTED_EACH_WAY as u64;
    let done = (report.written, report.deleted, report.skipped);
    ensure!(done == (2 * each - 1, each, 1), "the repair did {report:?}");
    println!(
        "repair: {} written, {} deleted, {} left as newer, in {} bytes, beside {meanwhile} client writes",
        report.written, report.deleted, report.skipped, report.diff.bytes
    );
    check.end().await?;
    Ok(newer)
}

/// Changes to rows that no client writes, and how a check must name them.
fn damage() -> (Changes, Differences) {
    let (mut damage, mut named) = (Changes::new(), Differences::new());
    for number in (0..ACCOUNTS).step_by(ACCOUNTS / CORRUPTED_EACH_WAY) {
        for (key, value, kind) in [
            (account(number), Some("garbage"), Changed),
            (account(number + 1), None, OnlyLeft),
            (account(number + ACCOUNTS), Some("stray"), OnlyRight),
        ] {
            damage.insert(key.clone(), value.map(str::to_owned));
            named.insert(key, kind);
        }
    }
    (damage, named)
}

/// Reads RocksDB itself, so it does not rest on anything that rocksync says.
pub(crate) async fn scan_every_node(cluster: &Cluster, model: Changes) -> Result<()> {
    cluster.write_everywhere(Changes::new()).await?;
    let model: Rows = (model.into_iter())
        .filter_map(|(key, value)| Some((key, value?)))
        .collect();
    for node in cluster.nodes() {
        ensure!(node.scan()? == model, "node {} has wrong rows", node.id);
    }
    println!(
        "full scans: each node has the clients' {} rows",
        model.len()
    );
    Ok(())
}
