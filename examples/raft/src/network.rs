//! Carries one group's Raft messages within the process. It counts snapshots, and can cut a node off.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;
use std::{io, iter};

use openraft::error::{
    Infallible, InstallSnapshotError, RPCError, RaftError, RemoteError, Unreachable,
};
use openraft::network::{Backoff, RPCOption};
use openraft::raft::{
    AppendEntriesRequest, AppendEntriesResponse, InstallSnapshotRequest, InstallSnapshotResponse,
    VoteRequest, VoteResponse,
};
use openraft::{BasicNode, RaftNetwork, RaftNetworkFactory};
use parking_lot::Mutex;

use crate::command::{NodeId, Raft, Types};

const RETRY_PAUSE: Duration = Duration::from_millis(20);

type Reply<T, E = Infallible> = Result<T, RPCError<NodeId, BasicNode, RaftError<NodeId, E>>>;

#[derive(Clone, Default)]
pub(crate) struct Network(Arc<Mutex<State>>);

#[derive(Default)]
struct State {
    nodes: BTreeMap<NodeId, Raft>,
    cut_off: BTreeSet<NodeId>,
    snapshots_sent: u64,
}

impl Network {
    pub(crate) fn join(&self, id: NodeId, raft: Raft) {
        self.0.lock().nodes.insert(id, raft);
    }

    pub(crate) fn leave(&self, id: NodeId) {
        self.0.lock().nodes.remove(&id);
    }

    /// Drops the group's messages to and from a node. Its rocksync server still answers.
    pub(crate) fn cut_off(&self, id: NodeId) {
        self.0.lock().cut_off.insert(id);
    }

    pub(crate) fn reconnect(&self, id: NodeId) {
        self.0.lock().cut_off.remove(&id);
    }

    pub(crate) fn snapshots_sent(&self) -> u64 {
        self.0.lock().snapshots_sent
    }
}

/// The network, as one node uses it.
pub(crate) struct Port(pub(crate) Network, pub(crate) NodeId);

impl RaftNetworkFactory<Types> for Port {
    type Network = Link;

    async fn new_client(&mut self, target: NodeId, _: &BasicNode) -> Link {
        Link {
            network: self.0.clone(),
            source: self.1,
            target,
        }
    }
}

pub(crate) struct Link {
    network: Network,
    source: NodeId,
    target: NodeId,
}

impl Link {
    fn peer(&self) -> Result<Raft, Unreachable> {
        let state = self.network.0.lock();
        (state.nodes.get(&self.target).cloned())
            .filter(|_| {
                [self.source, self.target]
                    .iter()
                    .all(|id| !state.cut_off.contains(id))
            })
            .ok_or_else(|| Unreachable::new(&io::Error::from(io::ErrorKind::HostUnreachable)))
    }
}

impl RaftNetwork<Types> for Link {
    async fn append_entries(
        &mut self,
        request: AppendEntriesRequest<Types>,
        _: RPCOption,
    ) -> Reply<AppendEntriesResponse<NodeId>> {
        let reply = self.peer()?.append_entries(request).await;
        Ok(reply.map_err(|error| RemoteError::new(self.target, error))?)
    }

    async fn vote(
        &mut self,
        request: VoteRequest<NodeId>,
        _: RPCOption,
    ) -> Reply<VoteResponse<NodeId>> {
        let reply = self.peer()?.vote(request).await;
        Ok(reply.map_err(|error| RemoteError::new(self.target, error))?)
    }

    async fn install_snapshot(
        &mut self,
        chunk: InstallSnapshotRequest<Types>,
        _: RPCOption,
    ) -> Reply<InstallSnapshotResponse<NodeId>, InstallSnapshotError> {
        let peer = self.peer()?;
        self.network.0.lock().snapshots_sent += u64::from(chunk.offset == 0);
        let reply = peer.install_snapshot(chunk).await;
        Ok(reply.map_err(|error| RemoteError::new(self.target, error))?)
    }

    fn backoff(&self) -> Backoff {
        Backoff::new(iter::repeat(RETRY_PAUSE))
    }
}
