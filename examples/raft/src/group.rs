//! One Raft group, which has a member on each node.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Result, bail};
use openraft::storage::RaftLogStorage;
use openraft::{BasicNode, ServerState, SnapshotPolicy};
use rocksync::rocksdb::WriteBatch;
use tokio::sync::watch;

use crate::cluster::{Node, PATIENCE};
use crate::command::{Changes, Command, NodeId, Raft};
use crate::log::Log;
use crate::network::{Network, Port};
use crate::region::Region;
use crate::state_machine::StateMachine;
use crate::storage::{Rocks, Storage};

/// How long a first election is given. Votes are refused until the old leader's lease has run out.
const ELECTION: Duration = Duration::from_millis(600);

#[derive(Clone)]
pub(crate) struct Member {
    pub(crate) id: NodeId,
    pub(crate) raft: Raft,
    pub(crate) storage: Storage,
}

impl Member {
    async fn start(node: &Node, region: Region, network: &Network) -> Result<Self> {
        let config = openraft::Config {
            // A leader changes only in `Group::fail_over`, so that every run tells the same story.
            enable_elect: false,
            heartbeat_interval: 500,
            election_timeout_min: 1000,
            election_timeout_max: 1100,
            install_snapshot_timeout: 20_000,
            snapshot_policy: SnapshotPolicy::LogsSinceLast(50_000),
            max_in_snapshot_log_to_keep: 50_000,
            ..Default::default()
        };
        let id = node.id;
        let storage = Storage {
            db: Arc::clone(&node.db),
            region,
        };
        let config = Arc::new(config.validate()?);
        let port = Port(network.clone(), id);
        let machine = StateMachine::new(storage.clone());
        let raft = Raft::new(id, config, port, Log(storage.clone()), machine).await?;
        network.join(id, raft.clone());
        Ok(Self { id, raft, storage })
    }

    /// Gives the entry's index, once this member, which must be the leader, has applied it.
    pub(crate) async fn propose(&self, command: Command) -> Result<u64> {
        Ok(self.raft.client_write(command).await?.log_id.index)
    }

    /// Changes rows with no log entry, and past rocksync's hook too.
    pub(crate) fn corrupt(&self, changes: &Changes) -> Result<()> {
        let mut batch = WriteBatch::default();
        self.storage.change_rows(&mut batch, changes)?;
        let unhooked: &Rocks = &self.storage.db;
        Ok(unhooked.write(batch)?)
    }
}

pub(crate) struct Group {
    pub(crate) region: Region,
    pub(crate) network: Network,
    pub(crate) leader: watch::Sender<Member>,
    members: [Member; 3],
}

impl Group {
    pub(crate) async fn start(region: Region, nodes: &[Node; 3], leader: usize) -> Result<Self> {
        let network = Network::default();
        let start = |at: usize| Member::start(&nodes[at], region, &network);
        let members = [start(0).await?, start(1).await?, start(2).await?];

        // The membership is where the leader finds each node's rocksync server.
        let servers: BTreeMap<_, _> = (nodes.iter())
            .map(|node| (node.id, BasicNode::new(node.server.url())))
            .collect();
        let leader = members[leader].clone();
        leader.raft.initialize(servers).await?;
        let wait = leader.raft.wait(Some(PATIENCE));
        wait.current_leader(leader.id, "the first election").await?;
        Ok(Self {
            region,
            network,
            leader: watch::Sender::new(leader),
            members,
        })
    }

    pub(crate) fn leader(&self) -> Member {
        self.leader.borrow().clone()
    }

    pub(crate) fn followers(&self) -> [Member; 2] {
        let leader = self.leader().id;
        let at = self.members.iter().take_while(|m| m.id != leader).count();
        [1, 2].map(|next| self.members[(at + next) % self.members.len()].clone())
    }

    /// Cuts the leader off in the middle of its work, until the others have chosen a new one.
    pub(crate) async fn fail_over(&self) -> Result<()> {
        let fallen = self.leader().id;
        self.network.cut_off(fallen);
        let leader = elect(self.followers()).await?;
        println!(
            "{}: node {} takes over from node {fallen}",
            self.region, leader.id
        );
        self.leader.send_replace(leader);
        self.network.reconnect(fallen);
        Ok(())
    }

    /// Commits `changes`, and waits until every member has applied them and all before them.
    pub(crate) async fn write_everywhere(&self, changes: Changes) -> Result<()> {
        let index = self.leader().propose(Command::Write(changes)).await?;
        for member in &self.members {
            let wait = member.raft.wait(Some(PATIENCE));
            wait.applied_index_at_least(Some(index), "a write").await?;
        }
        Ok(())
    }

    pub(crate) async fn stop(&self) -> Result<()> {
        for member in &self.members {
            self.network.leave(member.id);
            member.raft.shutdown().await?;
        }
        Ok(())
    }
}

/// Has the member with the longer log stand until it wins. The other could only spoil its terms.
async fn elect([first, second]: [Member; 2]) -> Result<Member> {
    let last_entry = async |member: &Member| {
        let state = Log(member.storage.clone()).get_log_state().await;
        state.map(|state| state.last_log_id)
    };
    let started = Instant::now();
    let mut patience = ELECTION;
    while started.elapsed() < PATIENCE {
        let candidate = match last_entry(&first).await? >= last_entry(&second).await? {
            true => &first,
            false => &second,
        };
        candidate.raft.trigger().elect().await?;
        let wait = candidate.raft.wait(Some(patience));
        // A commit shows that the other has accepted it.
        let nothing = Command::Write(Changes::new());
        if wait.state(ServerState::Leader, "an election").await.is_ok()
            && candidate.propose(nothing).await.is_ok()
        {
            return Ok(candidate.clone());
        }
        patience += ELECTION;
    }
    bail!("no leader was elected")
}
