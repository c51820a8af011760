//! Holds a thread of rocksync's or RocksDB's inside a function that a test gave it.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, RwLock};

use crate::eventually;

/// It starts open. Its clones are the same gate.
#[derive(Clone, Default)]
pub struct Gate {
    lock: Arc<RwLock<()>>,
    is_reached: Arc<AtomicBool>,
}

impl Gate {
    /// Returns once the gate is open.
    pub fn pass(&self) {
        self.is_reached.store(true, SeqCst);
        drop(self.lock.read());
    }

    /// It opens again when the result is dropped.
    #[must_use]
    pub fn close(&self) -> impl Sized + '_ {
        let closed = self.lock.write().unwrap();
        self.is_reached.store(false, SeqCst);
        closed
    }

    /// Waits until a thread has come to the gate since it was closed.
    #[track_caller]
    pub fn wait_until_reached(&self) {
        eventually("the gate was reached", || self.is_reached.load(SeqCst));
    }
}
