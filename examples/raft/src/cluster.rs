//! Three nodes, each with a RocksDB, a Raft and a rocksync server on loopback.

use std::collections::BTreeMap;
use std::net::Ipv4Addr;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use openraft::{BasicNode, SnapshotPolicy};
use rocksync::rocksdb::WriteBatch;
use rocksync_grpc::{Server, Service, ServiceConfig};

use crate::command::{Changes, Command, NodeId, Raft, Rows};
use crate::log::Log;
use crate::network::Network;
use crate::state_machine::StateMachine;
use crate::storage::{Rocks, Storage};

/// How long anything that should happen is waited for.
pub(crate) const PATIENCE: Duration = Duration::from_secs(60);

pub(crate) struct Node {
    pub(crate) id: NodeId,
    pub(crate) raft: Raft,
    pub(crate) storage: Storage,
    pub(crate) server: Server,
}

impl Node {
    async fn start(id: NodeId, dir: &Path, network: &Network) -> Result<Self> {
        let storage = Storage::open(&dir.join(format!("node-{id}")))?;
        let takes_repairs = ServiceConfig::default().writable(true);
        let service = Service::new(storage.db.handle().clone(), takes_repairs)?;
        let server = Server::builder(service).listen((Ipv4Addr::LOCALHOST, 0).into())?;

        let config = openraft::Config {
            // The first leader stays, so that every run tells the same story.
            enable_elect: false,
            heartbeat_interval: 500,
            election_timeout_min: 20_000,
            election_timeout_max: 30_000,
            install_snapshot_timeout: 20_000,
            snapshot_policy: SnapshotPolicy::LogsSinceLast(50_000),
            max_in_snapshot_log_to_keep: 50_000,
            ..Default::default()
        };
        let (log, machine) = (Log(storage.clone()), StateMachine::new(storage.clone()));
        let config = Arc::new(config.validate()?);
        let raft = Raft::new(id, config, network.clone(), log, machine).await?;
        network.join(id, raft.clone());
        Ok(Self {
            id,
            raft,
            storage,
            server,
        })
    }

    /// Gives the entry's index, once this node, which must be the leader, has applied it.
    pub(crate) async fn propose(&self, command: Command) -> Result<u64> {
        Ok(self.raft.client_write(command).await?.log_id.index)
    }

    pub(crate) fn scan(&self) -> Result<Rows> {
        self.storage.scan_rows(&self.storage.db.snapshot())
    }

    /// Changes rows with no log entry, and past rocksync's hook too.
    pub(crate) fn corrupt(&self, changes: &Changes) -> Result<()> {
        let mut batch = WriteBatch::default();
        self.storage.change_rows(&mut batch, changes)?;
        let unhooked: &Rocks = &self.storage.db;
        Ok(unhooked.write(batch)?)
    }
}

pub(crate) struct Cluster {
    pub(crate) leader: Node,
    pub(crate) followers: [Node; 2],
    pub(crate) network: Network,
}

impl Cluster {
    pub(crate) async fn start(dir: &Path) -> Result<Self> {
        let network = Network::default();
        let start = |id| Node::start(id, dir, &network);
        let (leader, followers) = (start(1).await?, [start(2).await?, start(3).await?]);
        let cluster = Self {
            leader,
            followers,
            network,
        };

        // The membership is where the leader finds each node's rocksync server.
        let members: BTreeMap<_, _> = (cluster.nodes())
            .map(|node| (node.id, BasicNode::new(node.server.url())))
            .collect();
        let Node { id, raft, .. } = &cluster.leader;
        raft.initialize(members).await?;
        let wait = raft.wait(Some(PATIENCE));
        wait.current_leader(*id, "the first election").await?;
        Ok(cluster)
    }

    pub(crate) fn nodes(&self) -> impl Iterator<Item = &Node> {
        [&self.leader].into_iter().chain(&self.followers)
    }

    /// Commits `changes`, and waits until every node has applied them and all before them.
    pub(crate) async fn write_everywhere(&self, changes: Changes) -> Result<()> {
        let index = self.leader.propose(Command::Write(changes)).await?;
        for node in self.nodes() {
            let wait = node.raft.wait(Some(PATIENCE));
            wait.applied_index_at_least(Some(index), "a write").await?;
        }
        Ok(())
    }

    pub(crate) async fn stop(self) -> Result<()> {
        for node in self.nodes() {
            self.network.leave(node.id);
            node.raft.shutdown().await?;
        }
        Ok(())
    }
}
