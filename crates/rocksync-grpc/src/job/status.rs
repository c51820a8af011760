//! What a job says of itself.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use rocksync_protocol::Error;

use crate::codes;

/// How a [`Job`](crate::Job) is doing.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct JobStatus {
    /// Since when it is paused, if it is.
    pub paused_since: Option<SystemTime>,
    /// When its next window opens, if it is outside them.
    pub window_opens: Option<SystemTime>,
    /// Its windows and their time zone, in words, if it has any.
    pub windows: Option<String>,
    /// Its peers, in order of name.
    pub peers: Vec<PeerStatus>,
}

/// How a [`Job`](crate::Job) is doing with one peer.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct PeerStatus {
    /// The peer's name.
    pub name: String,
    /// When the last exchange that ended in agreement began. Every family was compared, and every
    /// difference from before then has been repaired as the policy asks, or overtaken by a newer
    /// write.
    pub last_agreement: Option<SystemTime>,
    /// How many exchanges have ended, well or not. One that the job interrupted is not counted.
    pub exchanges: u64,
    /// How many rows differed in the last exchange that finished.
    pub differences: u64,
    /// How many of those it left unrepaired, and the next will too.
    pub unresolved: u64,
    /// The families that it did not find on both sides.
    pub uncompared: Vec<Uncompared>,
    /// How many rows have been written or deleted, on either side.
    pub repaired: u64,
    /// How many exchanges in a row have failed.
    pub failures: u32,
    /// Why the last exchange failed, if it did.
    pub error: Option<Arc<Error>>,
    /// The last attempt that failed, however long ago.
    pub last_failure: Option<Attempt>,
    /// The last ten attempts, oldest first.
    pub history: Vec<Attempt>,
    /// When the running exchange began, if one is running.
    pub running_since: Option<SystemTime>,
    /// When the next is due. It is not known while one is running, or the job is paused.
    pub next_run: Option<SystemTime>,
}

/// A family that one side lacks or leaves out.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Uncompared {
    /// The family's name.
    pub family: String,
    /// Which it is, in words.
    pub reason: String,
}

/// One exchange of a job with one peer.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Attempt {
    /// When it began.
    pub began: SystemTime,
    /// How long it took.
    pub duration: Duration,
    /// How it ended.
    pub outcome: AttemptOutcome,
    /// How many rows it found to differ, if it finished.
    pub differences: u64,
    /// How many rows it wrote or deleted, on either side.
    pub repaired: u64,
    /// How many rows it could not repair.
    pub unresolved: u64,
}

/// How an [`Attempt`] ended.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub enum AttemptOutcome {
    /// In agreement. See [`PeerStatus::last_agreement`].
    Agreed,
    /// Rows still differ.
    Differs,
    /// What was compared agrees, but a side lacks a family or leaves one out.
    Partial,
    /// The job stopped it: for a pause, the end of a window, or new settings.
    Interrupted,
    /// With this error.
    Failed(Arc<Error>),
}

impl AttemptOutcome {
    /// `agreed`, `differs`, `partial`, `interrupted`, or the kind of the error, as in metrics.
    pub fn name(&self) -> &'static str {
        match self {
            Self::Agreed => "agreed",
            Self::Differs => "differs",
            Self::Partial => "partial",
            Self::Interrupted => "interrupted",
            Self::Failed(error) => codes::kind_name(error.kind()),
        }
    }

    /// The error, if it failed.
    pub fn error(&self) -> Option<&Arc<Error>> {
        match self {
            Self::Failed(error) => Some(error),
            _ => None,
        }
    }
}
