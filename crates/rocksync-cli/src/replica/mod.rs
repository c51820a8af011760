//! The replicas that a command names: checked as a [`Plan`], then opened as [`Replicas`].

mod flags;
mod local;
mod plan;
pub(crate) mod state_dir;

use std::io::{self, Write};
use std::panic::resume_unwind;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread;
use std::time::Duration;

use rocksync_grpc::Client;
use rocksync_protocol::{Cancel, Error, Replica, Store, Versioning, ViewRequest};

pub(crate) use self::flags::{ClientFlags, DirectoryFlags, FamilyFlags, ReplicaFlags};
use self::local::Local;
pub(crate) use self::plan::{Plan, as_url, check_directory, list_families};
use crate::escape;
use crate::progress::Progress;
use crate::quantity::count;

const POLL: Duration = Duration::from_millis(50);

/// Open replicas, in the order of the arguments. Dropping them seals each directory's state.
pub(crate) struct Replicas {
    opened: Vec<Opened>,
    pub(crate) cancel: Cancel,
    pub(crate) progress: Progress,
}

enum Opened {
    Directory(Local),
    Server(Client),
}

impl Replicas {
    pub(crate) fn all(&self) -> Vec<&dyn Replica> {
        (0..self.opened.len())
            .map(|position| self.at(position))
            .collect()
    }

    pub(crate) fn at(&self, position: usize) -> &dyn Replica {
        match &self.opened[position] {
            Opened::Directory(local) => local,
            Opened::Server(client) => client,
        }
    }

    pub(crate) fn directories(&self) -> impl Iterator<Item = &Local> {
        self.opened.iter().filter_map(|opened| match opened {
            Opened::Directory(local) => Some(local),
            Opened::Server(_) => None,
        })
    }

    /// The user rows that this process has read to build or check its state.
    pub(crate) fn rows_scanned(&self) -> u64 {
        self.directories().map(Local::rows_scanned).sum()
    }

    /// Lets directories that have never been stamped settle their rows as ties. Where only some
    /// lack stamps, theirs may have been mislaid, so the repair is still refused.
    pub(crate) fn allow_unstamped(&self, families: &[String]) -> Result<(), Error> {
        let mut request = ViewRequest::default();
        request.families = families.to_vec();
        let mut unstamped = 0;
        for directory in self.directories() {
            let view = directory.view(&request)?;
            unstamped += usize::from(
                view.families()
                    .iter()
                    .all(|family| family.versioning == Versioning::None),
            );
        }
        if unstamped == self.opened.len() {
            self.directories().for_each(Local::offer_unstamped);
        }
        Ok(())
    }

    /// Does work that knows nothing of progress or cancellation. Meanwhile it shows the rows
    /// scanned, and on Ctrl-C it closes the directories, which ends the work.
    pub(crate) fn watch<T>(
        &self,
        doing: &str,
        work: impl FnOnce() -> Result<T, Error>,
    ) -> Result<T, Error> {
        let (working, done) = mpsc::channel::<()>();
        let outcome = thread::scope(|scope| {
            scope.spawn(move || {
                while done.recv_timeout(POLL) == Err(RecvTimeoutError::Timeout) {
                    if self.cancel.is_cancelled() {
                        return self.directories().for_each(Local::close);
                    }
                    let scanned = count(self.rows_scanned(), "row");
                    self.progress
                        .show(None, format!("{doing}: {scanned} scanned"));
                }
            });
            let _working = working;
            work()
        });
        self.progress.clear();
        if self.cancel.is_cancelled() {
            return Err(Error::Cancelled);
        }
        outcome
    }

    /// Other warnings are of costs, and wait for `status`. This one is of the answer itself.
    fn warn_of_unknown_options(&self) {
        let statuses = self.directories().filter_map(|local| local.status().ok());
        for warning in statuses.flat_map(|status| status.warnings) {
            if warning.contains("options that rocksync does not know") {
                // With standard error closed, there is nobody to warn.
                let _ = writeln!(
                    io::stderr(),
                    "rocksync: warning: {}",
                    escape::message(&warning)
                );
            }
        }
    }

    fn index(&self, families: &[String]) -> Result<(), Error> {
        let mut request = ViewRequest::default();
        request.families = families.to_vec();
        self.watch("indexing", || {
            thread::scope(|scope| {
                let threads: Vec<_> = (self.directories())
                    .map(|local| scope.spawn(|| local.view(&request).map(drop)))
                    .collect();
                (threads.into_iter()).try_for_each(|thread| {
                    thread.join().unwrap_or_else(|panic| resume_unwind(panic))
                })
            })
        })
    }
}
