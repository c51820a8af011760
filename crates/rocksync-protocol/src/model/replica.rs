use std::sync::Arc;

use rocksync_sketch::Registry;

use crate::wire::FULL_LEN;
use crate::{Access, Cancel, Error, PeerVersion, Responder, Status, Store, View, ViewRequest};

/// One side of an exchange, in this process or behind a transport.
///
/// Every [`Store`] is one. A transport implements it for its client.
pub trait Replica: Send + Sync {
    /// Begins one exchange. Dropping the connection ends it, and releases the view.
    fn connect(&self) -> Result<Box<dyn Connection + '_>, Error>;

    /// Begins an exchange that the caller keeps working on until it drops the connection, or until
    /// `cancel` says so. A transport should then stop waiting, with [`Error::Cancelled`]. Until
    /// then it may tell the peer that the caller is still there.
    fn connect_until(&self, cancel: &Cancel) -> Result<Box<dyn Connection + '_>, Error> {
        let _ = cancel;
        self.connect()
    }

    /// The store, if it is in this process. An exchange asks a local side freely to spare the
    /// other, and knows the schemes that it has registered.
    fn local(&self) -> Option<&dyn Store> {
        None
    }

    /// Where to remember that the peer speaks only protocol version 1. With none, each exchange
    /// with such a peer takes a connection and a round trip more.
    fn peer_version(&self) -> Option<&PeerVersion> {
        None
    }
}

/// Carries the messages of one exchange, in order, to one [`Responder`].
pub trait Connection: Send {
    /// Sends a request and waits for the response. It must give up on a silent peer.
    fn call(&mut self, request: Vec<u8>) -> Result<Vec<u8>, Error>;

    /// How many bytes of rows a repair should send at a time, up to the default of 4 MiB. A batch
    /// that is cut off is lost whole, so a slow link should ask for less.
    fn batch_len(&self) -> usize {
        FULL_LEN
    }
}

impl<S: Store> Replica for S {
    fn connect(&self) -> Result<Box<dyn Connection + '_>, Error> {
        self.connect_until(&Cancel::default())
    }

    fn connect_until(&self, cancel: &Cancel) -> Result<Box<dyn Connection + '_>, Error> {
        let responder = Responder::new(self, Access::Writable);
        Ok(Box::new(responder.cancel(cancel.clone())))
    }

    fn local(&self) -> Option<&dyn Store> {
        Some(self)
    }
}

impl<S: Store> Connection for Responder<S> {
    fn call(&mut self, request: Vec<u8>) -> Result<Vec<u8>, Error> {
        self.respond(&request)
    }
}

macro_rules! store_behind {
    ($pointer:ty) => {
        impl<S: Store + ?Sized> Store for $pointer {
            fn registry(&self) -> &Registry {
                (**self).registry()
            }

            fn view(&self, request: &ViewRequest) -> Result<Arc<dyn View>, Error> {
                (**self).view(request)
            }

            fn status(&self) -> Result<Status, Error> {
                (**self).status()
            }

            fn create_family(&self, name: &str) -> Result<(), Error> {
                (**self).create_family(name)
            }

            fn database_label(&self) -> Option<String> {
                (**self).database_label()
            }
        }
    };
}

store_behind!(&S);
store_behind!(Arc<S>);
