//! Standard output, as text or JSON.

use std::fmt::Display;
use std::io::{self, Write};
use std::time::{Duration, Instant};

use anyhow::anyhow;
use serde::Serialize;

use crate::escape;
use crate::progress::Progress;

const FLUSH_LEN: usize = 64 << 10;
const FLUSH_INTERVAL: Duration = Duration::from_millis(200);

/// Takes a command's results. Printing never fails, since a repair must not stop for its reader:
/// the first failure is kept for [`Console::finish`].
pub(crate) struct Console {
    json: bool,
    pending: Vec<u8>,
    flushed: Instant,
    failure: Option<io::Error>,
    pub(crate) progress: Progress,
}

impl Console {
    pub(crate) fn new(json: bool) -> Self {
        Self {
            json,
            pending: Vec::new(),
            flushed: Instant::now(),
            failure: None,
            progress: Progress::new(),
        }
    }

    /// Prints a result in the form that was asked for.
    pub(crate) fn print(&mut self, result: &(impl Serialize + Display)) {
        self.json(result);
        self.text(result);
    }

    /// Prints a line, unless JSON was asked for.
    pub(crate) fn text(&mut self, line: impl Display) {
        if !self.json {
            self.write(format!("{line}\n").as_bytes());
        }
    }

    /// Prints an object, if JSON was asked for.
    pub(crate) fn json(&mut self, object: &impl Serialize) {
        if self.json {
            match serde_json::to_string(object) {
                Ok(line) => self.write((escape::json(line) + "\n").as_bytes()),
                Err(error) => self.failure = Some(error.into()),
            }
        }
    }

    /// Prints bytes as they are.
    pub(crate) fn write(&mut self, bytes: &[u8]) {
        self.pending.extend_from_slice(bytes);
        if self.pending.len() >= FLUSH_LEN || self.flushed.elapsed() >= FLUSH_INTERVAL {
            self.flush();
        }
    }

    pub(crate) fn flush(&mut self) {
        if self.failure.is_none() {
            let mut out = io::stdout().lock();
            let write = || out.write_all(&self.pending).and_then(|()| out.flush());
            self.failure = self.progress.aside(write).err();
        }
        self.pending.clear();
        self.flushed = Instant::now();
    }

    /// Whether nothing more can be printed.
    pub(crate) fn is_closed(&self) -> bool {
        self.failure.is_some()
    }

    /// Prints what is pending. A reader that has gone away is no failure.
    pub(crate) fn finish(mut self) -> anyhow::Result<()> {
        self.progress.clear();
        self.flush();
        match self.failure {
            Some(error) if error.kind() != io::ErrorKind::BrokenPipe => {
                let message = format!(
                    "cannot write to standard output: {error}; check the file or device that it is redirected to"
                );
                Err(anyhow!(error).context(message))
            }
            _ => Ok(()),
        }
    }
}
