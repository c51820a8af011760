use std::sync::Arc;

use rocksync_sketch::Registry;

use crate::{Access, Error, Responder, Status, Store, View, ViewRequest};

/// One side of an exchange, in this process or behind a transport.
///
/// Every [`Store`] is one. A transport implements it for its client.
pub trait Replica: Send + Sync {
    /// Begins one exchange. Dropping the connection ends it, and releases the view.
    fn connect(&self) -> Result<Box<dyn Connection + '_>, Error>;

    /// The store, if it is in this process. An exchange asks a local side freely to spare the
    /// other, and knows the schemes that it has registered.
    fn local(&self) -> Option<&dyn Store> {
        None
    }
}

/// Carries the messages of one exchange, in order, to one [`Responder`].
pub trait Connection: Send {
    /// Sends a request and waits for the response. It must give up on a silent peer.
    fn call(&mut self, request: Vec<u8>) -> Result<Vec<u8>, Error>;
}

impl<S: Store> Replica for S {
    fn connect(&self) -> Result<Box<dyn Connection + '_>, Error> {
        Ok(Box::new(Responder::new(self, Access::Writable)))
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
        }
    };
}

store_behind!(&S);
store_behind!(Arc<S>);
