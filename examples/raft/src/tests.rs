use std::time::Duration;

use openraft::testing::{StoreBuilder, Suite};
use rocksync::DifferenceKind;
use rocksync::protocol::ErrorKind;
use tempfile::TempDir;

use crate::check::{Check, Differences, Findings};
use crate::cluster::PATIENCE;
use crate::command::{Changes, Command, LogId, NodeId, Types};
use crate::log::Log;
use crate::region::REGIONS;
use crate::scenario::{self, scan_every_node};
use crate::state_machine::StateMachine;
use crate::storage::{self, RaftResult, Storage};
use crate::with_cluster;

fn changes(rows: &[(&str, Option<&str>)]) -> Changes {
    (rows.iter())
        .map(|(key, value)| (key.to_string(), value.map(str::to_owned)))
        .collect()
}

fn holds_no_view(findings: &Findings, follower: NodeId) -> bool {
    (findings.0[&follower].as_ref()).is_err_and(|error| error.kind() == ErrorKind::NotFound)
}

#[test]
fn groups_that_share_a_family_raise_no_false_alarm_and_a_repair_needs_no_snapshot() {
    with_cluster(scenario::run).unwrap();
}

#[test]
fn a_follower_that_a_snapshot_takes_past_a_check_is_unchecked_until_the_next() {
    with_cluster(async |cluster| {
        let [group, neighbour, _] = &cluster.groups;
        let leader = group.leader();
        let [_, behind] = group.followers();
        let mut model = changes(&[("ada", Some("1815")), ("alan", Some("1912"))]);
        group.write_everywhere(model.clone()).await?;
        // The snapshot must spare this row, which is the first past its range.
        let next_door = changes(&[("h", Some("1"))]);
        neighbour.write_everywhere(next_door.clone()).await?;
        model.extend(next_door);

        group.network.cut_off(behind.id);
        let missed = changes(&[("alan", None), ("grace", Some("1906"))]);
        leader.propose(Command::Write(missed.clone())).await?;
        model.extend(missed);
        let check = Check::begin(group).await?;
        let (wait, index) = (leader.raft.wait(Some(PATIENCE)), Some(check.index));
        let index_of = |id: Option<LogId>| id.map(|id| id.index);
        leader.raft.trigger().snapshot().await?;
        wait.metrics(|now| index_of(now.snapshot) >= index, "a snapshot")
            .await?;
        leader.raft.trigger().purge_log(check.index).await?;
        wait.metrics(|now| index_of(now.purged) >= index, "a purge")
            .await?;

        group.network.reconnect(behind.id);
        scan_every_node(cluster, model).await?;
        assert!(group.network.snapshots_sent() > 0);
        let findings = check.compare(Duration::ZERO).await;
        assert!(holds_no_view(&findings, behind.id));
        assert_eq!(findings.agreeing(), 2);

        let next = Check::begin(group).await?;
        assert_eq!(next.compare(PATIENCE).await.agreeing(), 3);
        // Nobody ended the first check, so the second has released its views.
        assert_eq!(check.compare(Duration::ZERO).await.agreeing(), 1);
        Ok(())
    })
    .unwrap();
}

#[test]
fn a_corrupt_leader_is_not_copied() {
    with_cluster(async |cluster| {
        let rows = changes(&[("ada", Some("1815"))]);
        let [group, ..] = &cluster.groups;
        group.write_everywhere(rows).await?;
        group.leader().corrupt(&changes(&[("ada", None)]))?;

        let check = Check::begin(group).await?;
        let findings = check.compare(PATIENCE).await;
        let lost = Differences::from([("ada".to_owned(), DifferenceKind::OnlyRight)]);
        for follower in group.followers() {
            assert_eq!(findings.of(follower.id)?, &lost);
            let refusal = check.repair(&findings, follower.id).await.unwrap_err();
            assert!(refusal.to_string().starts_with("only 1 of 3 nodes"));
            let storage = &follower.storage;
            assert_eq!(storage.scan_rows(&storage.db.snapshot())?["ada"], "1815");
        }
        Ok(())
    })
    .unwrap();
}

struct NewStorage;

impl StoreBuilder<Types, Log, StateMachine, TempDir> for NewStorage {
    async fn build(&self) -> RaftResult<(TempDir, Log, StateMachine)> {
        let dir = tempfile::tempdir().unwrap();
        let storage = Storage {
            db: storage::open(&dir.path().join("node")).unwrap(),
            region: REGIONS[1],
        };
        Ok((dir, Log(storage.clone()), StateMachine::new(storage)))
    }
}

#[test]
fn the_storage_passes_the_suite_of_openraft() {
    Suite::test_all(NewStorage).unwrap();
}
