//! What the example shows. Each step prints what it found, and fails if that is not as it should be.

use std::collections::BTreeMap;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use rocksync::DiffOptions;
use rocksync::DifferenceKind::{Changed, OnlyLeft, OnlyRight};
use rocksync::protocol::ErrorKind;
use rocksync::rocksdb::IteratorMode;

use crate::check::{Check, Differences};
use crate::clients::Clients;
use crate::cluster::{Cluster, PATIENCE};
use crate::command::{Changes, Rows};
use crate::group::Group;
use crate::region::Region;
use crate::storage::ROWS;

/// In each group.
const ACCOUNTS: usize = 5000;
const FAILOVERS: usize = 2;
/// How many client writes pass between two steps.
const WRITES_BETWEEN: u64 = 30;
/// How many rows are changed, how many deleted, and how many added.
const CORRUPTED_EACH_WAY: usize = 10;

fn account(region: Region, number: usize) -> String {
    region.key(&format!("account:{number:05}"))
}

pub(crate) async fn run(cluster: &Cluster) -> Result<()> {
    let mut model = Changes::new();
    let mut clients = BTreeMap::new();
    for group in &cluster.groups {
        let accounts: Changes = (0..ACCOUNTS)
            .map(|n| (account(group.region, n), Some(format!("balance {n}"))))
            .collect();
        group.write_everywhere(accounts.clone()).await?;
        model.extend(accounts);
        clients.insert(group.region.id, Clients::start(group));
    }
    let clients_of = |group: &Group| &clients[&group.region.id];

    let check_healthy_group = async |group: &Group| {
        let clients = clients_of(group);
        check_healthy_nodes(group, clients).await?;
        check_a_lagging_follower(group, clients).await?;
        for _ in 0..FAILOVERS {
            check_across_a_failover(group, clients).await?;
            check_healthy_nodes(group, clients).await?;
        }
        Ok(())
    };
    cluster.in_each_group(check_healthy_group).await?;

    let [before, victim, after] = &cluster.groups;
    let expected = corrupt(victim)?;
    // Its neighbours share the node and the family, and see nothing of it.
    for group in [before, after] {
        check_healthy_nodes(group, clients_of(group)).await?;
    }
    model.extend(name_and_repair(victim, clients_of(victim), expected).await?);
    let check_again = async |group: &Group| check_healthy_nodes(group, clients_of(group)).await;
    cluster.in_each_group(check_again).await?;

    for clients in clients.into_values() {
        model.extend(clients.stop().await?);
    }
    scan_every_node(cluster, model).await?;
    let sent = |group: &Group| group.network.snapshots_sent();
    let snapshots: u64 = cluster.groups.iter().map(sent).sum();
    ensure!(snapshots == 0, "{snapshots} snapshots were sent");
    println!("snapshots sent: {snapshots}");
    Ok(())
}

async fn check_healthy_nodes(group: &Group, clients: &Clients) -> Result<()> {
    let check = Check::begin(group).await?;
    clients.let_write(WRITES_BETWEEN).await?;
    expect_agreement(check).await
}

async fn expect_agreement(check: Check<'_>) -> Result<()> {
    let findings = check.compare(PATIENCE).await;
    let place = format!("{} at index {}", check.group.region, check.index);
    let nodes = findings.nodes();
    ensure!(
        findings.agreeing() == nodes,
        "a false alarm in {place}: {:?}",
        findings.0
    );
    println!("{place}: all {nodes} nodes agree");
    check.end().await
}

async fn check_across_a_failover(group: &Group, clients: &Clients) -> Result<()> {
    let check = Check::begin(group).await?;
    group.fail_over().await?;
    clients.let_write(WRITES_BETWEEN).await?;
    expect_agreement(check).await
}

/// The follower is asked for its view before it has the entry at which to hold it.
async fn check_a_lagging_follower(group: &Group, clients: &Clients) -> Result<()> {
    let [lagging, _] = group.followers();
    group.network.cut_off(lagging.id);
    clients.let_write(WRITES_BETWEEN).await?;
    let check = Check::begin(group).await?;

    let [ours, theirs] = [&group.leader(), &lagging].map(|member| member.storage.db.clone());
    let latest = DiffOptions::default().select(group.region.selection()?);
    let diff = move || rocksync::diff(&*ours, &*theirs, &latest, drop);
    let apart = tokio::task::spawn_blocking(diff).await??.differences();
    ensure!(apart > 0, "the follower does not lag");
    println!(
        "{}: node {} lags, and its latest rows differ from the leader's in {apart} keys",
        group.region, lagging.id
    );

    let too_early = check.compare(Duration::ZERO).await;
    let answer = too_early.0.get(&lagging.id);
    ensure!(
        matches!(answer, Some(Err(error)) if error.kind() == ErrorKind::NotFound),
        "the lagging follower answered {answer:?} for an entry that it has not applied"
    );
    group.network.reconnect(lagging.id);
    expect_agreement(check).await
}

/// Changes a follower's rows that no client writes, and gives how a check must name them.
fn corrupt(group: &Group) -> Result<Differences> {
    let mut damage = Changes::new();
    let mut named = Differences::new();
    for first in (0..ACCOUNTS).step_by(ACCOUNTS / CORRUPTED_EACH_WAY) {
        for (number, value, kind) in [
            (first, Some("garbage"), Changed),
            (first + 1, None, OnlyLeft),
            (first + ACCOUNTS, Some("stray"), OnlyRight),
        ] {
            let key = account(group.region, number);
            damage.insert(key.clone(), value.map(str::to_owned));
            named.insert(key, kind);
        }
    }
    let [_, victim] = group.followers();
    victim.corrupt(&damage)?;
    println!(
        "{}: node {} has {} rows corrupted",
        group.region,
        victim.id,
        damage.len()
    );
    Ok(named)
}

/// Gives the write that it made through Raft.
async fn name_and_repair(
    group: &Group,
    clients: &Clients,
    expected: Differences,
) -> Result<Changes> {
    let [healthy, victim] = group.followers();
    let check = Check::begin(group).await?;
    let findings = check.compare(PATIENCE).await;
    ensure!(findings.of(healthy.id)?.is_empty(), "a false alarm");
    let found = findings.of(victim.id)?;
    ensure!(*found == expected, "the check named {found:?}");
    println!(
        "{} at index {}: node {} differs in exactly those keys",
        group.region, check.index, victim.id
    );
    for kind in [Changed, OnlyLeft, OnlyRight] {
        let keys = found.iter().filter(|(_, found)| **found == kind);
        let keys = Vec::from_iter(keys.map(|(key, _)| key.as_str()));
        println!("  {kind:?}: {}", keys.join(" "));
    }

    // One of those rows is written again after the check. The repair must not put the old value back.
    let newer = Changes::from([(account(group.region, 0), Some("closed".to_owned()))]);
    group.write_everywhere(newer.clone()).await?;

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

/// Reads RocksDB itself, so it does not rest on anything that rocksync says.
pub(crate) async fn scan_every_node(cluster: &Cluster, model: Changes) -> Result<()> {
    let settle = async |group: &Group| group.write_everywhere(Changes::new()).await;
    cluster.in_each_group(settle).await?;
    let model: Rows = (model.into_iter())
        .filter_map(|(key, value)| Some((key, value?)))
        .collect();
    for node in &cluster.nodes {
        let family = node.db.cf_handle(ROWS).context("there are no rows")?;
        let mut rows = Rows::new();
        for row in node.db.iterator_cf(family, IteratorMode::Start) {
            let (key, value) = row?;
            rows.insert(
                String::from_utf8(key.into())?,
                String::from_utf8(value.into())?,
            );
        }
        ensure!(rows == model, "node {} has wrong rows", node.id);
    }
    println!(
        "full scans: each node has the clients' {} rows",
        model.len()
    );
    Ok(())
}
