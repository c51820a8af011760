//! What handles and views ask of the updater.

use std::sync::Arc;
use std::time::Instant;

use crossbeam::channel::Sender;
use rocksync_protocol::{Error, Outcome, RowRepair, ViewRequest};

use super::View;
use crate::Layout;
use crate::ledger::Known;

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
    /// Catches up, records whether table files are being changed by hand, and rebuilds the family whose files were.
    FilesChange {
        changed: Option<u32>,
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
    /// What the view held for each repair's key.
    pub(crate) expected: Vec<Known>,
}

impl Request {
    pub(crate) fn fail(self, error: Error) {
        // Nobody may be listening any more, here and below.
        match self {
            Self::View { reply, .. } => drop(reply.send(Err(error))),
            Self::Repair { reply, .. } => drop(reply.send(Err(error))),
            Self::Fix { reply, .. } => drop(reply.send(Err(error))),
            Self::FilesChange { reply, .. } | Self::Layout { reply, .. } => {
                drop(reply.send(Err(error)))
            }
        }
    }

    pub(crate) fn waits_for(&self, name: &str) -> bool {
        match self {
            Self::View { request, .. } | Self::Fix { request, .. } => request.wants(name),
            Self::Layout { family, .. } => family == name,
            Self::Repair { .. } | Self::FilesChange { .. } => false,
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
