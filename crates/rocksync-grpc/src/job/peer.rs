use std::fmt;
use std::sync::Arc;

use rocksync_protocol::Replica;

use crate::Client;
use crate::client::Expiries;

/// A replica that a [`Job`](crate::Job) keeps in agreement with the local one.
///
/// A [`Client`] converts into one, named by its URL.
#[derive(Clone)]
pub struct Peer {
    pub(super) name: String,
    pub(super) replica: Arc<dyn Replica>,
    pub(super) expiries: Expiries,
}

impl Peer {
    /// Any replica, such as one behind a transport of your own. Unless it implements
    /// [`Replica::connect_until`], stopping the job waits for the message that it has in flight.
    pub fn new(name: impl Into<String>, replica: impl Replica + 'static) -> Self {
        Self {
            name: name.into(),
            replica: Arc::new(replica),
            expiries: Expiries::default(),
        }
    }

    /// Gives it this name in logs, metrics and [`PeerStatus`](crate::PeerStatus).
    #[must_use]
    pub fn named(mut self, name: impl Into<String>) -> Self {
        self.name = name.into();
        self
    }
}

impl From<Client> for Peer {
    fn from(client: Client) -> Self {
        Self {
            name: client.url().into(),
            expiries: client.expiries(),
            replica: Arc::new(client),
        }
    }
}

impl fmt::Debug for Peer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Peer").field(&self.name).finish()
    }
}
