//! Ends a server that has been told to stop and does not, which is as safe as a crash.

use std::time::Duration;
use std::{io, thread};

use rocksync_protocol::Cancel;

/// Under the 30 seconds that Kubernetes allows by default.
const PATIENCE: Duration = Duration::from_secs(20);
const POLL: Duration = Duration::from_millis(200);

pub(super) fn start(stop: Cancel) -> io::Result<()> {
    let watch = move || {
        while !stop.is_cancelled() {
            thread::sleep(POLL);
        }
        thread::sleep(PATIENCE);
        // The log may be what is stuck.
        let _ = thread::Builder::new().spawn(|| {
            tracing::error!(
                "still not stopped after {PATIENCE:?}, so exiting; the next start may rescan"
            );
        });
        thread::sleep(POLL);
        exit_at_once(crate::ERROR.into());
    };
    let thread = thread::Builder::new().name("rocksync-watchdog".into());
    thread.spawn(watch).map(drop)
}

/// The usual exit runs RocksDB's destructors, which wait for its threads.
#[cfg(target_os = "linux")]
#[allow(unsafe_code)]
fn exit_at_once(code: i32) {
    // SAFETY: it takes an integer, and does not return.
    unsafe { libc::_exit(code) }
}

#[cfg(not(target_os = "linux"))]
fn exit_at_once(_: i32) {
    std::process::abort()
}
