//! Clients that write without a pause, each to keys of its own, and remember what they wrote.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use anyhow::{Context, Result};
use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};
use tokio::sync::watch;
use tokio::task::JoinSet;

use crate::cluster::PATIENCE;
use crate::command::{Changes, Command, Raft};

const CLIENTS: u64 = 4;
const KEYS_PER_CLIENT: u32 = 500;

pub(crate) struct Clients {
    tasks: JoinSet<Result<Changes>>,
    stopping: Arc<AtomicBool>,
    acknowledged: watch::Sender<u64>,
}

impl Clients {
    pub(crate) fn start(leader: &Raft) -> Self {
        let (stopping, acknowledged) = (Arc::<AtomicBool>::default(), watch::Sender::new(0));
        let mut tasks = JoinSet::new();
        for client in 0..CLIENTS {
            let (leader, stopping, count) =
                (leader.clone(), stopping.clone(), acknowledged.clone());
            tasks.spawn(async move {
                let (mut rng, mut written) = (StdRng::seed_from_u64(client), Changes::new());
                while !stopping.load(Relaxed) {
                    let changes = random_changes(client, &mut rng);
                    leader.client_write(Command::Write(changes.clone())).await?;
                    written.extend(changes);
                    count.send_modify(|count| *count += 1);
                }
                Ok(written)
            });
        }
        Self {
            tasks,
            stopping,
            acknowledged,
        }
    }

    pub(crate) fn acknowledged(&self) -> u64 {
        *self.acknowledged.borrow()
    }

    /// Waits until this many more writes have been acknowledged.
    pub(crate) async fn let_write(&self, writes: u64) -> Result<()> {
        let (target, mut count) = (self.acknowledged() + writes, self.acknowledged.subscribe());
        let reached = tokio::time::timeout(PATIENCE, count.wait_for(|count| *count >= target));
        reached.await.context("the clients have stalled")??;
        Ok(())
    }

    /// Gives the last acknowledged change of each key.
    pub(crate) async fn stop(self) -> Result<Changes> {
        self.stopping.store(true, Relaxed);
        let mut all = Changes::new();
        for written in self.tasks.join_all().await {
            all.extend(written?);
        }
        Ok(all)
    }
}

fn random_changes(client: u64, rng: &mut StdRng) -> Changes {
    let rows = rng.random_range(1..=3);
    let change = |_| {
        let key = format!("session:{client}:{}", rng.random_range(0..KEYS_PER_CLIENT));
        let value = rng.random::<u64>().to_string();
        (key, rng.random_bool(0.8).then_some(value))
    };
    (0..rows).map(change).collect()
}
