use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use rocksync_sketch::Side;

/// A row in which two replicas differ.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
pub struct Difference {
    /// The family's name.
    pub family: Arc<str>,
    /// The key. Only a row that a sketch file alone has is without one.
    pub key: Option<Vec<u8>>,
    /// How it differs.
    pub kind: DifferenceKind,
}

/// How a row differs.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum DifferenceKind {
    /// Only the left side has it.
    OnlyLeft,
    /// Only the right side has it.
    OnlyRight,
    /// Both have it, with different values.
    Changed,
}

impl DifferenceKind {
    pub(crate) fn only(side: Side) -> Self {
        match side {
            Side::Left => Self::OnlyLeft,
            Side::Right => Self::OnlyRight,
        }
    }
}

/// What a comparison found, and what it cost.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct DiffReport {
    /// Rows that only the left side has.
    pub only_left: u64,
    /// Rows that only the right side has.
    pub only_right: u64,
    /// Rows with different values.
    pub changed: u64,
    /// Rows that differed, but were written before the second look. They are in no other count.
    pub in_flight: u64,
    /// The families compared.
    pub families: Vec<String>,
    /// The families not compared, because a side leaves them out.
    pub left_out: Vec<String>,
    /// Those of `families` that one side lacks, each with that side. There it counted as empty.
    pub absent: Vec<(String, Side)>,
    /// Bytes of messages to and from the remote sides, or the right side if both are local.
    pub bytes: u64,
    /// How many of those bytes were sketches and tallies.
    pub sketch_bytes: u64,
    /// How many times the exchange waited for those sides.
    pub round_trips: u64,
    /// Time spent decoding sketches, summed over threads.
    pub decode_time: Duration,
}

impl DiffReport {
    /// How many rows differ.
    pub fn differences(&self) -> u64 {
        self.only_left + self.only_right + self.changed
    }

    pub(crate) fn count(&mut self, kind: DifferenceKind) {
        match kind {
            DifferenceKind::OnlyLeft => self.only_left += 1,
            DifferenceKind::OnlyRight => self.only_right += 1,
            DifferenceKind::Changed => self.changed += 1,
        }
    }
}

/// What a repair did with a row, or in a dry run would do.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct RowReport {
    /// The family's name.
    pub family: Arc<str>,
    /// The key.
    pub key: Vec<u8>,
    /// How it differed.
    pub kind: DifferenceKind,
    /// What was done. A merged row is reported once for each side that it changes.
    pub action: Action,
    /// Whether the versions were equal or both absent, so that a fixed rule chose the winner.
    pub tie: bool,
    /// The values, for a row that is written or deleted, under [`SyncOptions::report_values`](crate::SyncOptions::report_values).
    pub change: Option<Change>,
}

/// A row's value before and after. `None` is no row.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Change {
    /// What it is replaced from.
    pub old: Option<Vec<u8>>,
    /// What it becomes.
    pub new: Option<Vec<u8>>,
}

impl Change {
    /// A change from `old` to `new`.
    pub fn new(old: Option<Vec<u8>>, new: Option<Vec<u8>>) -> Self {
        Self { old, new }
    }

    /// How the two differ, with the new value on the left.
    pub fn kind(&self) -> DifferenceKind {
        match (&self.new, &self.old) {
            (Some(_), None) => DifferenceKind::OnlyLeft,
            (None, Some(_)) => DifferenceKind::OnlyRight,
            _ => DifferenceKind::Changed,
        }
    }
}

/// What was done with a row.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Action {
    /// It was written on this side.
    Written(Side),
    /// It was deleted on this side.
    Deleted(Side),
    /// It was left as it is.
    Skipped(Skip),
}

/// Why a row was left as it is.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Skip {
    /// The policy does not touch such a row.
    Policy,
    /// The row to be replaced was written after the view was taken.
    Newer,
    /// The row to be copied is no longer as the view has it.
    SourceChanged,
    /// A stamp is lost, so the later write cannot be told.
    LostVersion,
    /// Its stamp is too far ahead of the receiver's clock.
    FutureStamp,
    /// Its value is longer than [`MAX_VALUE_LEN`](crate::MAX_VALUE_LEN).
    TooLarge,
    /// The replica could not apply it, for this reason.
    Failed(String),
}

impl fmt::Display for Skip {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Policy => "the policy leaves it alone",
            Self::Newer => "it was written during the repair",
            Self::SourceChanged => "its source changed during the repair",
            Self::LostVersion => "its stamp is lost; write it again, or mirror a trusted replica",
            Self::FutureStamp => "its stamp is far in the future; check the clocks",
            Self::TooLarge => "its value is too large to carry; copy it another way",
            Self::Failed(reason) => reason,
        })
    }
}

/// What a repair did, or in a dry run would do.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct SyncReport {
    /// The difference that it found, with the cost of the whole exchange.
    pub diff: DiffReport,
    /// Rows written, on either side.
    pub written: u64,
    /// Rows deleted, on either side.
    pub deleted: u64,
    /// Rows left as they are.
    pub skipped: u64,
    /// Rows whose winner a fixed rule chose.
    pub ties: u64,
    /// The families created.
    pub created: Vec<String>,
}

impl SyncReport {
    /// Rows that only we had, where we are the replica to repair: the right side.
    pub fn only_ours(&self) -> u64 {
        self.diff.only_right
    }

    /// Rows that only the replica to repair from had: the left side.
    pub fn only_theirs(&self) -> u64 {
        self.diff.only_left
    }
}

/// How far an exchange has come.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct Progress {
    /// The share of the differing families' key hashes that is compared, from 0 to 1. It starts
    /// again once if a large repair must be counted before it is applied.
    pub compared: f64,
    /// Differing rows found.
    pub differences: u64,
    /// Rows written, deleted or skipped.
    pub repaired: u64,
    /// Bytes of messages, as in [`DiffReport::bytes`].
    pub bytes: u64,
}
