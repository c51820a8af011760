//! Views held under names, so that replicas can be compared at the same point of a shared log.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::{Condvar, Mutex};
use rocksync_protocol::Error;

use crate::view::View;

/// Each keeps old rows from being compacted away, so the oldest goes when there are more.
const MAX_HELD: usize = 16;

#[derive(Default)]
struct Slot {
    view: Mutex<Option<Result<View, String>>>,
    filled: Condvar,
}

/// The updater's duty to supply a view. Dropping it says that there will be none.
pub(crate) struct Hold(Arc<Slot>);

impl Hold {
    /// Whether it has been released, so that nobody can ask for its view.
    pub(crate) fn is_abandoned(&self) -> bool {
        Arc::strong_count(&self.0) == 1
    }

    pub(crate) fn fulfil(self, view: Result<View, Error>) {
        *self.0.view.lock() = Some(view.map_err(|error| match error {
            Error::NotReady(reason) => reason,
            other => other.to_string(),
        }));
    }
}

impl Drop for Hold {
    fn drop(&mut self) {
        self.0.view.lock().get_or_insert_with(|| {
            Err("the state was being rebuilt when the view was held; hold another".into())
        });
        self.0.filled.notify_all();
    }
}

#[derive(Default)]
pub(crate) struct HeldViews(Mutex<VecDeque<(String, Arc<Slot>)>>);

impl HeldViews {
    pub(crate) fn reserve(&self, name: &str) -> Hold {
        self.release(name);
        let (slot, mut held) = (Arc::new(Slot::default()), self.0.lock());
        if held.len() == MAX_HELD {
            held.pop_front();
        }
        held.push_back((name.to_owned(), Arc::clone(&slot)));
        Hold(slot)
    }

    pub(crate) fn get(&self, name: &str, timeout: Duration) -> Result<View, Error> {
        let slot = self
            .0
            .lock()
            .iter()
            .find(|(held, _)| held == name)
            .map(|(_, slot)| Arc::clone(slot));
        let slot = slot.ok_or_else(|| Error::UnknownView(name.to_owned()))?;
        let mut view = slot.view.lock();
        slot.filled
            .wait_while_for(&mut view, |view| view.is_none(), timeout);
        view.clone()
            .unwrap_or_else(|| {
                Err("the updater has not reached the held view; try again later".into())
            })
            .map_err(Error::NotReady)
    }

    pub(crate) fn release(&self, name: &str) {
        self.0.lock().retain(|(held, _)| held != name);
    }

    pub(crate) fn release_all(&self) {
        self.0.lock().clear();
    }
}
