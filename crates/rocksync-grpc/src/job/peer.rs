use std::fmt;
use std::sync::Arc;
use std::time::SystemTime;

use rocksync_protocol::{Cancel, Error, Replica};

use crate::Client;

/// A replica that a [`Job`](crate::Job) keeps in agreement with the local one.
///
/// A [`Client`] converts into one, named by its URL.
#[derive(Clone)]
pub struct Peer {
    pub(super) name: String,
    link: Link,
}

#[derive(Clone)]
enum Link {
    Client(Client),
    Other(Arc<dyn Replica>),
}

impl Peer {
    /// Any replica, such as one behind a transport of your own. Stopping the job waits for the
    /// message that it has in flight.
    pub fn new(name: impl Into<String>, replica: impl Replica + 'static) -> Self {
        Self {
            name: name.into(),
            link: Link::Other(Arc::new(replica)),
        }
    }

    /// Gives it this name in logs, metrics and [`PeerStatus`].
    #[must_use]
    pub fn named(mut self, name: impl Into<String>) -> Self {
        self.name = name.into();
        self
    }

    pub(super) fn replica(&self, cancel: &Cancel) -> Arc<dyn Replica> {
        match &self.link {
            Link::Client(client) => Arc::new(client.clone().cancel(cancel.clone())),
            Link::Other(replica) => replica.clone(),
        }
    }
}

impl From<Client> for Peer {
    fn from(client: Client) -> Self {
        Self {
            name: client.url().into(),
            link: Link::Client(client),
        }
    }
}

impl fmt::Debug for Peer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Peer").field(&self.name).finish()
    }
}

/// How a [`Job`](crate::Job) is doing with one peer.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct PeerStatus {
    /// The peer's name.
    pub name: String,
    /// When the last exchange that ended in agreement began. Every difference from before then
    /// has been repaired as the policy asks, or overtaken by a newer write.
    pub last_agreement: Option<SystemTime>,
    /// How many exchanges have ended, well or not.
    pub exchanges: u64,
    /// How many rows differed in the last exchange that finished.
    pub differences: u64,
    /// How many of those it left unrepaired, and the next will too.
    pub unresolved: u64,
    /// How many rows have been written or deleted, on either side.
    pub repaired: u64,
    /// How many exchanges in a row have failed.
    pub failures: u32,
    /// Why the last exchange failed, if it did.
    pub error: Option<Arc<Error>>,
}
