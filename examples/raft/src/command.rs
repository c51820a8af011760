//! What goes into the Raft log.

use std::collections::BTreeMap;
use std::io::Cursor;

use serde::{Deserialize, Serialize};

pub(crate) type NodeId = u64;
pub(crate) type Rows = BTreeMap<String, String>;
/// Each key's new value, or `None` to delete its row.
pub(crate) type Changes = BTreeMap<String, Option<String>>;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) enum Command {
    Write(Changes),
    /// Has each node hold a view of its rows as they are at this entry.
    BeginCheck,
    /// Has each node release the view that it held at the entry with this index.
    EndCheck(u64),
}

openraft::declare_raft_types!(pub(crate) Types: D = Command, R = ());

pub(crate) type Raft = openraft::Raft<Types>;
pub(crate) type Entry = openraft::Entry<Types>;
pub(crate) type LogId = openraft::LogId<NodeId>;
