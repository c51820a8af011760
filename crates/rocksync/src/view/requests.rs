//! What handles and views ask of the updater.

use std::sync::Arc;
use std::time::Instant;

use crossbeam::channel::Sender;
use rocksync_protocol::{Error, Outcome, RowRepair, ViewRequest};

use super::View;
use crate::Layout;
use crate::ledger::Ledger;
use crate::partitions::SplitKeys;

pub(crate) type Reply<T> = Sender<Result<T, Error>>;

pub(crate) enum Command {
    /// There is enough in the queue to fold.
    Wake,
    Request(Request),
    /// A reader found the ledger damaged.
    Damaged(String),
    Stop,
}

pub(crate) enum Request {
    View {
        request: ViewRequest,
        deadline: Option<Instant>,
        reply: Reply<View>,
    },
    Repair {
        job: RepairJob,
        reply: Reply<Vec<Outcome>>,
    },
    /// Catches up, and notes a change of table files by hand if there is one.
    CatchUp {
        change: Option<HandChange>,
        reply: Reply<()>,
    },
    /// Scrubs these families, or all, at full speed, and gives the rows mended.
    Fix {
        request: ViewRequest,
        reply: Reply<u64>,
    },
    Layout {
        family: String,
        layout: Layout,
        reply: Reply<()>,
    },
    /// Gives the split keys that the family then has.
    Rearrange {
        family: String,
        change: Rearrangement,
        reply: Reply<Arc<SplitKeys>>,
    },
}

/// A call that adds or removes a family's table files.
#[derive(Clone, Copy)]
pub(crate) struct HandChange {
    pub(crate) family: u32,
    /// Tells it from others that are under way.
    pub(crate) number: u64,
    pub(crate) stage: HandStage,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum HandStage {
    Coming,
    Done,
    /// It went ahead before the updater had heard that it was coming.
    DoneUnheard,
}

/// Split keys, in order, to add or to remove.
pub(crate) enum Rearrangement {
    Split(Vec<Arc<[u8]>>),
    Merge(Vec<Arc<[u8]>>),
}

pub(crate) struct RepairJob {
    pub(crate) family: u32,
    /// The view's token, by which it is known to come from this state.
    pub(crate) token: Arc<()>,
    pub(crate) cut: u64,
    pub(crate) sequence: u64,
    /// How many commits the view's ledger had had.
    pub(crate) commits: u64,
    pub(crate) repairs: Vec<RowRepair>,
    /// The view's.
    pub(crate) ledger: Ledger,
}

impl Request {
    pub(crate) fn fail(self, error: Error) {
        // Nobody may be listening any more, here and below.
        match self {
            Self::View { reply, .. } => drop(reply.send(Err(error))),
            Self::Repair { reply, .. } => drop(reply.send(Err(error))),
            Self::Fix { reply, .. } => drop(reply.send(Err(error))),
            Self::Rearrange { reply, .. } => drop(reply.send(Err(error))),
            Self::CatchUp { reply, .. } | Self::Layout { reply, .. } => {
                drop(reply.send(Err(error)))
            }
        }
    }

    pub(crate) fn waits_for(&self, name: &str) -> bool {
        match self {
            Self::View { request, .. } | Self::Fix { request, .. } => request.wants(name),
            Self::Layout { family, .. } | Self::Rearrange { family, .. } => family == name,
            Self::Repair { .. } | Self::CatchUp { .. } => false,
        }
    }

    pub(crate) fn deadline(&self) -> Option<Instant> {
        if let Self::View { deadline, .. } = self {
            *deadline
        } else {
            None
        }
    }
}
