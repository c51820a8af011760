//! What a search is for, and what it may use.

use std::sync::Arc;

use rocksync_sketch::{Registry, Scheme, Side};

use super::other;
use super::pair::number;
use crate::{DiffOptions, Error};

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Goal {
    /// The rows in which two sides differ. The near side is asked more, to spare the other.
    Rows { near: Side },
    /// How two sides or more vote on each row that differs. All are asked alike.
    Votes,
}

impl Goal {
    /// The side to spare, if there is one.
    pub(super) fn far(self) -> Option<usize> {
        match self {
            Self::Rows { near } => Some(number(other(near))),
            Self::Votes => None,
        }
    }
}

pub(crate) struct Terms {
    pub(super) goal: Goal,
    pub(super) registry: Registry,
    pub(super) forced: Option<Arc<dyn Scheme>>,
    /// Whether there is a far side that can be asked to decode.
    pub(super) far_decodes: bool,
}

impl Terms {
    pub(crate) fn new(goal: Goal, options: &DiffOptions) -> Result<Self, Error> {
        let registry = options.registry.clone().unwrap_or_default();
        let forced = options.scheme.as_ref().map(|name| registry.get(name));
        Ok(Self {
            goal,
            forced: forced.transpose()?,
            registry,
            far_decodes: false,
        })
    }
}
