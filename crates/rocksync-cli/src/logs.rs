//! The log, on standard error.

use std::io::{self, Write};

use tracing_subscriber::filter::Targets;
use tracing_subscriber::prelude::*;

use crate::escape;

/// Logs nothing unless `RUST_LOG` asks, so that an error stays one message. Only a server, which
/// nobody is watching, logs by default.
pub(crate) fn start(is_server: bool) {
    let wanted = std::env::var("RUST_LOG")
        .ok()
        .filter(|text| !text.is_empty())
        .or(is_server.then(|| "warn,rocksync=info".into()));
    if let Some(targets) = wanted.and_then(|text| text.parse::<Targets>().ok()) {
        let lines = tracing_subscriber::fmt::layer()
            .with_writer(Line::default)
            .log_internal_errors(false);
        tracing_subscriber::registry()
            .with(lines)
            .with(targets)
            .init();
    }
}

/// One event, which stays one line of text whatever a family's name or a peer has put in it.
#[derive(Default)]
struct Line(Vec<u8>);

impl Write for Line {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.0.write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Drop for Line {
    fn drop(&mut self) {
        let line = escape::message(String::from_utf8_lossy(&self.0).trim_end_matches('\n'));
        let _ = io::stderr().write_all((line + "\n").as_bytes());
    }
}
