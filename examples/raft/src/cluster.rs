//! Three nodes, each with one RocksDB and one rocksync server on loopback, and the groups on them.

use std::net::Ipv4Addr;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use rocksync::Db;
use rocksync_grpc::{Server, Service, ServiceConfig};

use crate::command::NodeId;
use crate::group::Group;
use crate::region::REGIONS;
use crate::storage::{self, Rocks};

/// How long anything that should happen is waited for.
pub(crate) const PATIENCE: Duration = Duration::from_secs(60);

pub(crate) struct Node {
    pub(crate) id: NodeId,
    pub(crate) db: Arc<Db<Rocks>>,
    pub(crate) server: Server,
}

impl Node {
    fn start(id: NodeId, dir: &Path) -> Result<Self> {
        let db = storage::open(&dir.join(format!("node-{id}")))?;
        let takes_repairs = ServiceConfig::default().writable(true);
        let service = Service::new(db.handle().clone(), takes_repairs)?;
        let server = Server::builder(service).listen((Ipv4Addr::LOCALHOST, 0).into())?;
        Ok(Self { id, db, server })
    }
}

pub(crate) struct Cluster {
    pub(crate) groups: [Group; 3],
    pub(crate) nodes: [Node; 3],
}

impl Cluster {
    pub(crate) async fn start(dir: &Path) -> Result<Self> {
        let nodes = [
            Node::start(1, dir)?,
            Node::start(2, dir)?,
            Node::start(3, dir)?,
        ];
        // Each node leads one group at first.
        let start = |at: usize| Group::start(REGIONS[at], &nodes, at);
        let groups = [start(0).await?, start(1).await?, start(2).await?];
        Ok(Self { groups, nodes })
    }

    /// Does the same work in all the groups at once.
    pub(crate) async fn in_each_group(
        &self,
        work: impl AsyncFn(&Group) -> Result<()>,
    ) -> Result<()> {
        let [a, b, c] = &self.groups;
        tokio::try_join!(work(a), work(b), work(c)).map(drop)
    }
}
