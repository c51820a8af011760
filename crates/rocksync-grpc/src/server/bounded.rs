//! The store as callers see it. Every method reaches it through a responder, which keeps the bounds.

use std::sync::Arc;

use rocksync_protocol::{Access, Cancel, Connection, Error, Replica, Responder, Selection, Store};

use super::ServiceConfig;

pub(super) struct Bounded {
    store: Arc<dyn Store>,
    access: Access,
    bounds: Selection,
}

impl Bounded {
    pub(super) fn new(store: &Arc<dyn Store>, config: &ServiceConfig) -> Self {
        Self {
            store: Arc::clone(store),
            access: config.access,
            bounds: config.bounds.clone(),
        }
    }

    pub(super) fn responder(&self, cancel: Cancel) -> Responder {
        Responder::new(Arc::clone(&self.store), self.access)
            .bounds(self.bounds.clone())
            .cancel(cancel)
    }
}

impl Replica for Bounded {
    fn connect(&self) -> Result<Box<dyn Connection + '_>, Error> {
        self.connect_until(&Cancel::default())
    }

    fn connect_until(&self, cancel: &Cancel) -> Result<Box<dyn Connection + '_>, Error> {
        Ok(Box::new(self.responder(cancel.clone())))
    }
}
