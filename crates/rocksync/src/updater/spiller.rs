//! Takes the queue's backlog to disk while the updater is busy, so that writers need not wait for it.

use std::io;
use std::sync::Arc;
use std::thread::JoinHandle;

use crate::system;
use crate::updater::Shared;

/// Dropping it ends its thread.
pub(crate) struct Spiller {
    shared: Arc<Shared>,
    thread: Option<JoinHandle<()>>,
}

impl Spiller {
    pub(crate) fn start(shared: &Arc<Shared>) -> io::Result<Self> {
        let own = Arc::clone(shared);
        let thread = system::spawn("rocksync-spill", move || {
            let mut has_warned = false;
            while own.spills.1.recv() == Ok(true) {
                // The updater meets the same trouble, and reports it.
                match own.cut(None).map(|()| own.hook.spill()) {
                    Ok(Ok(())) if own.hook.queue.wants_spilling() => {
                        // It fails only if a signal is waiting.
                        let _ = own.spills.0.try_send(true);
                    }
                    Ok(Err(error)) if !has_warned => {
                        has_warned = true;
                        tracing::warn!(%error, "cannot spill the backlog, so writers may wait; check the state's disk");
                    }
                    _ => {}
                }
            }
        })?;
        Ok(Self {
            shared: Arc::clone(shared),
            thread: Some(thread),
        })
    }
}

impl Drop for Spiller {
    fn drop(&mut self) {
        let _ = self.shared.spills.0.send(false);
        self.thread.take().map(JoinHandle::join);
    }
}
