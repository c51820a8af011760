//! Limits how many exchanges and exports run at once.

use std::collections::HashMap;
use std::time::Duration;

use metrics::Gauge;
use rocksync_protocol::Error;
use tokio::sync::watch;
use tokio::time::{Instant, timeout_at};

use super::connection::Connection;

/// A client that ends one exchange and starts the next may arrive before its own slot is free.
const SLOT_WAIT: Duration = Duration::from_millis(200);
/// How long a call waits for one of the connections ahead of it to finish.
const CONNECTION_WAIT: Duration = Duration::from_secs(5);
/// How many threads may be left in a store that has not returned to a caller who has gone.
const MAX_ABANDONED: usize = 64;

pub(super) struct Slots {
    taken: watch::Sender<Taken>,
    gauge: Gauge,
}

#[derive(Default)]
struct Taken {
    active: usize,
    abandoned: usize,
    /// How many of the active ones each connection has.
    connections: HashMap<u64, usize>,
}

/// Why there is no slot, and how long to wait for one.
struct Full(String, Duration);

impl Slots {
    pub(super) fn new(gauge: Gauge) -> Self {
        Self {
            taken: watch::Sender::default(),
            gauge,
        }
    }

    pub(super) async fn take(
        &self,
        max_exchanges: usize,
        connection: Option<&Connection>,
    ) -> Result<Slot, Error> {
        let began = Instant::now();
        let mut changes = self.taken.subscribe();
        while let Err(Full(why, patience)) = self.try_take(max_exchanges, connection) {
            if timeout_at(began + patience, changes.changed())
                .await
                .is_err()
            {
                return Err(Error::Busy(format!("the server {why}; try again later")));
            }
        }
        self.gauge.increment(1);
        Ok(Slot {
            taken: self.taken.clone(),
            gauge: self.gauge.clone(),
            connection: connection.map(|connection| connection.id),
        })
    }

    fn try_take(&self, max_exchanges: usize, connection: Option<&Connection>) -> Result<(), Full> {
        if connection.is_some_and(Connection::is_stopping) {
            return Err(Full("is stopping".into(), Duration::ZERO));
        }
        let limit = connection.map(|it| (it.id, it.listener().max_connections));
        let mut outcome = Ok(());
        self.taken.send_if_modified(|taken| {
            outcome = taken.add(max_exchanges, limit);
            // Nobody waits for a slot to be taken.
            false
        });
        outcome
    }

    /// Waits until no exchange or export is running.
    pub(super) async fn all_free(&self) {
        let _ = (self.taken.subscribe().wait_for(|taken| taken.active == 0)).await;
    }
}

impl Taken {
    fn add(&mut self, max_exchanges: usize, connection: Option<(u64, usize)>) -> Result<(), Full> {
        if self.active >= max_exchanges {
            let why = format!("is at its limit of {max_exchanges} exchanges at once");
            return Err(Full(why, SLOT_WAIT));
        }
        if self.abandoned >= MAX_ABANDONED {
            return Err(Full("has a store that does not answer".into(), SLOT_WAIT));
        }
        if let Some((id, most)) = connection {
            if self.connections.len() >= most && !self.connections.contains_key(&id) {
                let why = format!("is at its limit of {most} connections at once");
                return Err(Full(why, CONNECTION_WAIT));
            }
            *self.connections.entry(id).or_default() += 1;
        }
        self.active += 1;
        Ok(())
    }
}

/// One of the `max_exchanges` places.
pub(super) struct Slot {
    taken: watch::Sender<Taken>,
    gauge: Gauge,
    connection: Option<u64>,
}

impl Slot {
    /// Frees it although the store has not returned, and counts that until `returned` ends.
    pub(super) fn abandon(self, returned: impl Future + Send + 'static) {
        let taken = self.taken.clone();
        taken.send_modify(|taken| taken.abandoned += 1);
        tokio::spawn(async move {
            returned.await;
            taken.send_modify(|taken| taken.abandoned -= 1);
        });
    }
}

impl Drop for Slot {
    fn drop(&mut self) {
        self.gauge.decrement(1);
        self.taken.send_modify(|taken| {
            taken.active -= 1;
            if let Some(count) = self
                .connection
                .and_then(|id| taken.connections.get_mut(&id))
            {
                *count -= 1;
            }
            taken.connections.retain(|_, count| *count > 0);
        });
    }
}
