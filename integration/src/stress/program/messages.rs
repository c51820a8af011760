//! What passes through the program's pipes.

use std::{fmt, io};

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::peer::Failure;
use crate::rows::{RowId, Rows};
use crate::setup::Way;

/// How the program has rocksync in it.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) enum Embedding {
    Hook,
    Follower,
}

impl Embedding {
    pub(crate) fn way(self) -> Way {
        match self {
            Self::Hook => Way::Hook,
            Self::Follower => Way::Follower,
        }
    }
}

#[derive(Clone, Serialize, Deserialize)]
pub(crate) enum Change {
    Put(Vec<u8>),
    Merge(Vec<u8>),
    Delete,
    SingleDelete,
    DeleteUntil(String),
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) enum Route {
    Logged,
    Unlogged,
    Committed,
    RolledBack,
}

impl Route {
    pub(crate) fn is_transaction(self) -> bool {
        matches!(self, Self::Committed | Self::RolledBack)
    }
}

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Write {
    pub(crate) route: Route,
    pub(crate) changes: Vec<(RowId, Change)>,
}

impl fmt::Display for Write {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:?}:", self.route)?;
        for (id, change) in &self.changes {
            match change {
                Change::Put(value) => write!(f, " put {id:?} of {}", value.len()),
                Change::Merge(_) => write!(f, " merge {id:?}"),
                Change::Delete => write!(f, " delete {id:?}"),
                Change::SingleDelete => write!(f, " single-delete {id:?}"),
                Change::DeleteUntil(end) => write!(f, " delete {id:?} until {end:?}"),
            }?;
        }
        Ok(())
    }
}

#[derive(Serialize, Deserialize)]
pub(crate) enum Request {
    /// A failure to attach leaves the database closed.
    Open(Option<Embedding>),
    Close,
    Write(Write),
    /// Flushes the families at these positions.
    Flush(Vec<usize>),
    FlushWal,
    Compact,
    Read,
    /// Reads a copy of the closed database, so that rocksync finds the original as it was left.
    ReadCopy,
    Compare {
        embedding: Embedding,
        expected: Rows,
        other: Rows,
    },
    Repair {
        before: Rows,
        target: Rows,
    },
}

/// Reads and repairs give the rows that the database has.
pub(super) type Response = Result<Rows, Failure>;

pub(super) fn send(pipe: &mut impl io::Write, message: &impl Serialize) {
    let bytes = postcard::to_stdvec(message).unwrap();
    let framed = [&bytes.len().to_le_bytes()[..], &bytes].concat();
    pipe.write_all(&framed).expect("the other process runs");
    pipe.flush().expect("the other process runs");
}

/// `None` once the other process has ended.
pub(super) fn receive<T: DeserializeOwned>(pipe: &mut impl io::Read) -> Option<T> {
    let mut length = [0; size_of::<usize>()];
    pipe.read_exact(&mut length).ok()?;
    let mut bytes = vec![0; usize::from_le_bytes(length)];
    pipe.read_exact(&mut bytes).ok()?;
    Some(postcard::from_bytes(&bytes).unwrap())
}
