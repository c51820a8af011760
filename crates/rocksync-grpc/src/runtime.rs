use std::io;

use parking_lot::Mutex;
use rocksync_protocol::Cancel;
use tokio::runtime::{Builder, Handle, Runtime};

/// The runtime that carries every client's messages, started on first use.
///
/// It is never the caller's: a caller that blocks its own runtime would wait for itself.
pub(crate) fn shared() -> io::Result<Handle> {
    static RUNTIME: Mutex<Option<Runtime>> = Mutex::new(None);
    let mut slot = RUNTIME.lock();
    let runtime = match &mut *slot {
        Some(runtime) => runtime,
        empty => empty.insert(
            Builder::new_multi_thread()
                .worker_threads(2)
                .thread_name("rocksync-client")
                .enable_all()
                .build()?,
        ),
    };
    Ok(runtime.handle().clone())
}

/// Stops blocking work when the future that waits for it is dropped.
#[derive(Default)]
pub(crate) struct CancelOnDrop(pub(crate) Cancel);

impl Drop for CancelOnDrop {
    fn drop(&mut self) {
        self.0.cancel();
    }
}
