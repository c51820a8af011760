//! Turns Ctrl-C and `SIGTERM` into a cancellation, so that databases are closed in good order.

use std::io;

use anyhow::Context;
use rocksync_protocol::Cancel;
use tokio::signal;

/// Gives a flag that the first signal sets. The second ends the process, which is as safe as a crash.
pub(crate) fn watch() -> anyhow::Result<Cancel> {
    let cancel = Cancel::default();
    spawn(cancel.clone()).context("cannot watch for Ctrl-C")?;
    Ok(cancel)
}

fn spawn(cancel: Cancel) -> io::Result<()> {
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_io()
        .build()?;
    let entered = runtime.enter();
    #[cfg(unix)]
    let (mut interrupt, mut terminate) = (
        signal::unix::signal(signal::unix::SignalKind::interrupt())?,
        signal::unix::signal(signal::unix::SignalKind::terminate())?,
    );
    #[cfg(windows)]
    let (mut interrupt, mut terminate) =
        (signal::windows::ctrl_c()?, signal::windows::ctrl_break()?);
    let signals = async move {
        loop {
            tokio::select! {
                _ = interrupt.recv() => {}
                _ = terminate.recv() => {}
            }
            if cancel.is_cancelled() {
                std::process::exit(crate::ERROR.into());
            }
            cancel.cancel();
        }
    };
    drop(entered);
    let thread = std::thread::Builder::new().name("rocksync-signals".into());
    thread.spawn(move || runtime.block_on(signals)).map(drop)
}
