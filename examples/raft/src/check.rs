//! The leader's side of a check: compare a group's range in the views held at one of its log
//! indices, and repair from them.

use std::collections::BTreeMap;
use std::sync::mpsc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use rocksync::protocol::ErrorKind;
use rocksync::{DiffOptions, DifferenceKind, Error, Policy, SyncOptions, SyncReport};
use rocksync_grpc::{Client, ClientConfig, nonblocking};

use crate::command::{Command, NodeId};
use crate::group::{Group, Member};
use crate::region::Region;

const RETRY_PAUSE: Duration = Duration::from_millis(20);
/// Low enough for the example's few rows to be repaired in several batches, with writes between.
const REPAIR_ROWS_PER_SECOND: u64 = 100;

/// The keys in which a follower differs. The leader is the left side.
pub(crate) type Differences = BTreeMap<String, DifferenceKind>;

/// A committed index names one entry of a group for ever, whoever leads.
pub(crate) fn view_name(region: Region, index: u64) -> String {
    format!("check-{}-{index}", region.id)
}

pub(crate) struct Check<'a> {
    pub(crate) group: &'a Group,
    /// It need not stay the leader, since the views do not change.
    leader: Member,
    options: DiffOptions,
    pub(crate) index: u64,
    followers: BTreeMap<NodeId, Client>,
}

/// What each follower's comparison gave. An error says nothing about its rows.
pub(crate) struct Findings(pub(crate) BTreeMap<NodeId, Result<Differences, Error>>);

impl Findings {
    /// How many nodes are known to have exactly the leader's rows, the leader among them.
    pub(crate) fn agreeing(&self) -> usize {
        let agrees = |found: &&Result<Differences, _>| found.as_ref().is_ok_and(BTreeMap::is_empty);
        1 + self.0.values().filter(agrees).count()
    }

    pub(crate) fn nodes(&self) -> usize {
        1 + self.0.len()
    }

    pub(crate) fn of(&self, follower: NodeId) -> Result<&Differences> {
        let found = self.0.get(&follower).context("it is not a follower")?;
        (found.as_ref()).map_err(|error| anyhow::anyhow!("node {follower} is unchecked: {error}"))
    }
}

impl<'a> Check<'a> {
    /// Commits the entry at which each node holds its view.
    pub(crate) async fn begin(group: &'a Group) -> Result<Self> {
        let leader = group.leader();
        let index = leader.propose(Command::BeginCheck).await?;
        let members = leader.raft.metrics().borrow().membership_config.clone();
        let mut followers = BTreeMap::new();
        for (&id, node) in members.nodes().filter(|(id, _)| **id != leader.id) {
            followers.insert(id, Client::new(&node.addr, ClientConfig::default())?);
        }
        // Outside its range, each node's view is at another index of another group.
        let options = DiffOptions::default()
            .held(view_name(group.region, index))
            .select(group.region.selection()?);
        Ok(Self {
            group,
            leader,
            options,
            index,
            followers,
        })
    }

    /// Compares the leader's view with each follower's, waiting up to `patience` for one that lags.
    pub(crate) async fn compare(&self, patience: Duration) -> Findings {
        let mut findings = BTreeMap::new();
        for (&id, follower) in &self.followers {
            let deadline = Instant::now() + patience;
            let found = loop {
                match self.diff(follower).await {
                    // It has not applied the entry yet. It never will if a snapshot took it past.
                    Err(error)
                        if error.kind() == ErrorKind::NotFound && Instant::now() < deadline =>
                    {
                        tokio::time::sleep(RETRY_PAUSE).await;
                    }
                    found => break found,
                }
            };
            findings.insert(id, found);
        }
        Findings(findings)
    }

    async fn diff(&self, follower: &Client) -> Result<Differences, Error> {
        let ours = self.leader.storage.db.handle().clone();
        let (found, rows) = mpsc::channel();
        let on_row = move |row| drop(found.send(row));
        nonblocking::diff(ours, follower.clone(), self.options.clone(), on_row).await?;
        let named = rows.try_iter().map(|row| {
            let key = row.key.unwrap_or_default();
            (key.escape_ascii().to_string(), row.kind)
        });
        Ok(named.collect())
    }

    /// Gives a follower the leader's rows as of the check. A row that it has written since then is
    /// left alone, as Raft has made it newer than either view.
    pub(crate) async fn repair(&self, findings: &Findings, follower: NodeId) -> Result<SyncReport> {
        // Leading does not make a node's rows right.
        let (agreeing, nodes) = (findings.agreeing(), findings.nodes());
        ensure!(
            agreeing > nodes / 2,
            "only {agreeing} of {nodes} nodes are known to have the leader's rows, so they are not copied"
        );
        let theirs = (self.followers.get(&follower)).context("it is not a follower")?;
        let options = SyncOptions::new(Policy::Mirror)
            .diff(self.options.clone())
            .rows_per_second(REPAIR_ROWS_PER_SECOND);
        let ours = self.leader.storage.db.handle().clone();
        Ok(nonblocking::sync(ours, theirs.clone(), options, drop).await?)
    }

    /// Commits the entry at which each node releases its view.
    pub(crate) async fn end(self) -> Result<()> {
        let command = Command::EndCheck(self.index);
        self.group.leader().propose(command).await.map(drop)
    }
}
