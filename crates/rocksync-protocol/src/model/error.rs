/// Why an export, an exchange or a repair failed.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The replica's sketch cannot be trusted yet.
    #[error("not ready: {0}")]
    NotReady(String),
    /// The replica takes no repair.
    #[error("the replica is read-only: {0}")]
    ReadOnly(String),
    /// The replica has no such family.
    #[error("unknown family {name:?}; choose one of {known}")]
    UnknownFamily {
        /// The name asked for.
        name: String,
        /// The families that there are.
        known: String,
    },
    /// No view is held under this name.
    #[error("no view is held under the name {0:?}; it was released, or never taken")]
    UnknownView(String),
    /// The replica could not read or write.
    #[error("{0}")]
    Store(String),
    /// A sketch could not be made, read or decoded.
    #[error(transparent)]
    Sketch(#[from] rocksync_sketch::Error),
    /// The replica could not be reached, or the connection broke.
    #[error("unreachable: {0}")]
    Unreachable(String),
    /// The replica cannot take the exchange now.
    #[error("busy: {0}")]
    Busy(String),
    /// The replica did not accept the credentials.
    #[error("not authenticated: {0}")]
    Unauthenticated(String),
    /// A message is malformed or out of order, or contradicts an earlier one.
    #[error("the peer broke the protocol ({0}); check that it is a healthy rocksync replica")]
    Protocol(String),
    /// A message or a key is over its limit.
    #[error("{what} of {len} bytes is over the limit of {limit}")]
    TooLarge {
        /// What is too large.
        what: &'static str,
        /// Its length.
        len: usize,
        /// The most that is allowed.
        limit: usize,
    },
    /// The two sides differ in a setting that must match.
    #[error("the two sides differ in {setting} ({left} and {right}); give both the same")]
    Mismatch {
        /// The setting's name.
        setting: String,
        /// Its value on one side.
        left: String,
        /// Its value on the other.
        right: String,
    },
    /// A repair would delete most of a family.
    #[error(
        "refusing to delete {deletes} of the {rows} rows of family {family:?}; check the \
         direction, and pass --allow-mass-delete (SyncOptions::allow_mass_delete) if it is right"
    )]
    MassDelete {
        /// The family's name.
        family: String,
        /// How many rows would be deleted.
        deletes: u64,
        /// How many it has.
        rows: u64,
    },
    /// A repair would have to create a family.
    #[error(
        "the replica to repair has no family {0:?}; pass --create-cf \
         (SyncOptions::create_families) if its program can open a database with that family"
    )]
    MissingFamily(String),
    /// Last-writer-wins was asked of a family that keeps no versions.
    #[error(
        "family {0:?} keeps no stamps, which last-writer-wins needs; turn them on at both \
         replicas (FamilyConfig::stamp_writes), or use another policy"
    )]
    NoVersions(String),
    /// One replica has been away for longer than the other keeps tombstones.
    #[error(
        "refusing two-way repair of family {family:?}: the {stale} replica has a row from before \
         the other's tombstones expired or were lost, so a deleted row could come back; mirror \
         the current replica onto the stale one, or copy its rows with the add policy to keep them"
    )]
    TombstonesExpired {
        /// The family's name.
        family: String,
        /// The side that has the old row: "left" or "right".
        stale: &'static str,
    },
    /// A family that was asked for is not covered.
    #[error(
        "family {0:?} is left out of rocksync on a replica; include it there, or do not name it"
    )]
    LeftOut(String),
    /// The difference is more than a sketch file resolves.
    #[error(
        "too many differences for this sketch file; export it with a larger capacity, or compare \
         the replicas directly"
    )]
    FileTooSmall,
    /// Rows that differ have the same element, which a sketch file cannot resolve.
    #[error(
        "the rows differ in a way that a sketch file cannot show; compare the replicas directly"
    )]
    FileAmbiguous,
    /// The caller stopped the exchange.
    #[error("cancelled; every row is valid, and running it again finishes it")]
    Cancelled,
    /// The exchange outlasted its time limit.
    #[error("the exchange took over {0:?}; run it again to continue, or raise the time limit")]
    TimedOut(std::time::Duration),
    /// A [`Selection`](crate::Selection) cannot be used.
    #[error("bad choice of rows: {0}")]
    Selection(String),
    /// A row or a range is outside those that a replica shows, or that the exchange opened.
    #[error("out of bounds: only {0} can be read or repaired here; choose rows among those")]
    OutOfBounds(String),
    /// Rows were chosen, and a peer can only compare whole families.
    #[error(
        "the peer speaks protocol version 1, which cannot choose key ranges or ignore part of a \
         value; upgrade rocksync there"
    )]
    OldPeer,
    /// One replica of a [`compare`](crate::compare()) failed.
    #[error("the replica at position {position}: {cause}")]
    AtReplica {
        /// Its position in the list, from 0.
        position: usize,
        /// What went wrong.
        #[source]
        cause: Box<Error>,
    },
    /// An error that a remote replica reported.
    #[error("{message}")]
    Remote {
        /// Its kind.
        kind: ErrorKind,
        /// Its text.
        message: String,
    },
}

/// The class of an [`Error`]. It survives the trip from a remote replica, and a transport can
/// map it to a status code.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum ErrorKind {
    /// The replica could not read or write.
    Store,
    /// The sketch cannot be trusted yet. Try again later.
    NotReady,
    /// The replica takes no repair.
    ReadOnly,
    /// No family, view or scheme has the name.
    NotFound,
    /// A message, a file or a setting is not valid.
    Invalid,
    /// Something is over its limit.
    TooLarge,
    /// The two sides differ in a setting that must match.
    Mismatch,
    /// A guard refused the repair.
    Refused,
    /// The replica could not be reached.
    Unreachable,
    /// The replica cannot take the exchange now. Try again later.
    Busy,
    /// The credentials were not accepted.
    Unauthenticated,
    /// The exchange was cancelled, or ran out of time.
    Cancelled,
}

impl Error {
    pub(crate) fn cannot_trim() -> Self {
        let problem = "this store cannot read its rows to ignore part of each value; compare whole \
            values, or implement View::scan_rows and View::hash_row";
        Self::Selection(problem.to_owned())
    }

    /// Its class.
    pub fn kind(&self) -> ErrorKind {
        use rocksync_sketch::Error as Sketch;
        match self {
            Self::Store(_) => ErrorKind::Store,
            Self::NotReady(_) => ErrorKind::NotReady,
            Self::ReadOnly(_) => ErrorKind::ReadOnly,
            Self::UnknownFamily { .. }
            | Self::UnknownView(_)
            | Self::LeftOut(_)
            | Self::Sketch(Sketch::UnknownScheme { .. }) => ErrorKind::NotFound,
            Self::Mismatch { .. } | Self::OldPeer | Self::Sketch(Sketch::Mismatch { .. }) => {
                ErrorKind::Mismatch
            }
            Self::Protocol(_) | Self::Selection(_) | Self::FileAmbiguous | Self::Sketch(_) => {
                ErrorKind::Invalid
            }
            Self::TooLarge { .. } | Self::FileTooSmall => ErrorKind::TooLarge,
            Self::MassDelete { .. }
            | Self::MissingFamily(_)
            | Self::OutOfBounds(_)
            | Self::NoVersions(_)
            | Self::TombstonesExpired { .. } => ErrorKind::Refused,
            Self::Unreachable(_) => ErrorKind::Unreachable,
            Self::Busy(_) => ErrorKind::Busy,
            Self::Unauthenticated(_) => ErrorKind::Unauthenticated,
            Self::Cancelled | Self::TimedOut(_) => ErrorKind::Cancelled,
            Self::AtReplica { cause, .. } => cause.kind(),
            Self::Remote { kind, .. } => *kind,
        }
    }
}
