//! A group's clients, which write without a pause, each to keys of its own, and remember what they wrote.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use anyhow::{Context, Result};
use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};
use tokio::sync::watch;
use tokio::task::JoinSet;

use crate::cluster::PATIENCE;
use crate::command::{Changes, Command};
use crate::group::Group;
use crate::region::Region;

const CLIENTS: u64 = 2;
const KEYS_PER_CLIENT: u32 = 500;

pub(crate) struct Clients {
    tasks: JoinSet<Result<Changes>>,
    stopping: Arc<AtomicBool>,
    acknowledged: watch::Sender<u64>,
}

impl Clients {
    pub(crate) fn start(group: &Group) -> Self {
        let stopping = Arc::<AtomicBool>::default();
        let acknowledged = watch::Sender::new(0);
        let region = group.region;
        let mut tasks = JoinSet::new();
        for client in 0..CLIENTS {
            let mut leaders = group.leader.subscribe();
            let stopping = stopping.clone();
            let count = acknowledged.clone();
            tasks.spawn(async move {
                let mut rng = StdRng::seed_from_u64(client);
                let mut written = Changes::new();
                while !stopping.load(Relaxed) {
                    let changes = random_changes(region, client, &mut rng);
                    // A fallen leader may have committed it, but writing it twice does no harm.
                    loop {
                        let leader = leaders.borrow_and_update().clone();
                        tokio::select! {
                            Ok(_) = leader.propose(Command::Write(changes.clone())) => break,
                            changed = leaders.changed() => changed?,
                        }
                    }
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

fn random_changes(region: Region, client: u64, rng: &mut StdRng) -> Changes {
    let rows = rng.random_range(1..=3);
    let change = |_| {
        let number = rng.random_range(0..KEYS_PER_CLIENT);
        let key = region.key(&format!("session:{client}:{number}"));
        let value = rng.random::<u64>().to_string();
        (key, rng.random_bool(0.8).then_some(value))
    };
    (0..rows).map(change).collect()
}
