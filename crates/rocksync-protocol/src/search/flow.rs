//! What the state machines of an exchange hand to each other.
//!
//! Each has an `advance` that takes the answers to the queries that it last gave, if it gave any.

use std::sync::Arc;
use std::time::Duration;

use rocksync_sketch::{KeyHash, Side};

use super::{Pair, Pairing};
use crate::wire::link::Answers;
use crate::wire::{Fetched, Query, RowRef};
use crate::{Difference, DifferenceKind};

/// The most rows, and the bytes of keys after which no more are taken, in one query.
pub(crate) const BATCH_ROWS: usize = 8192;
pub(crate) const BATCH_KEY_BYTES: usize = 1 << 20;

pub(crate) type Queries = Pair<Vec<Query>>;
pub(crate) type Replies = Pair<Answers>;

/// The queries for each of any number of sides.
pub(crate) struct Round(pub(crate) Vec<Vec<Query>>);

impl Round {
    pub(super) fn new(sides: usize) -> Self {
        Self((0..sides).map(|_| Vec::new()).collect())
    }

    /// These queries, and then those.
    pub(super) fn and(mut self, later: Self) -> Self {
        for (queries, later) in self.0.iter_mut().zip(later.0) {
            queries.extend(later);
        }
        self
    }
}

impl From<Queries> for Round {
    fn from(queries: Queries) -> Self {
        Self(queries.into_array().into())
    }
}

/// What a state machine needs next.
pub(crate) enum Flow<T> {
    Ask(Queries),
    Wait(Duration),
    Yield(T),
    Done,
}

impl<T> Flow<T> {
    pub(crate) fn map<U>(self, convert: impl FnOnce(T) -> U) -> Flow<U> {
        match self {
            Self::Ask(queries) => Flow::Ask(queries),
            Self::Wait(delay) => Flow::Wait(delay),
            Self::Yield(item) => Flow::Yield(convert(item)),
            Self::Done => Flow::Done,
        }
    }
}

/// A row that is known to differ.
pub(crate) struct Found {
    pub(crate) family: Arc<Pairing>,
    pub(crate) hash: KeyHash,
    pub(crate) key: Vec<u8>,
    pub(crate) kind: DifferenceKind,
    /// What the left side has, if that came with the key.
    pub(crate) left: Option<Box<Fetched>>,
}

impl Found {
    /// Whether `side` has the row.
    pub(crate) fn is_on(&self, side: Side) -> bool {
        self.kind == DifferenceKind::Changed || self.kind == DifferenceKind::only(side)
    }

    /// The memory that it points to.
    pub(crate) fn heap_bytes(&self) -> usize {
        let fetched = self.left.as_deref().map_or(0, |fetched| match fetched {
            Fetched::Row { value, .. } => size_of::<Fetched>() + value.as_ref().map_or(0, Vec::len),
            _ => size_of::<Fetched>(),
        });
        self.key.len() + fetched
    }

    /// How to ask `side` about it, unless that side lacks the family.
    pub(crate) fn reference(&self, side: Side) -> Option<RowRef> {
        Some(RowRef {
            family: self.family.position(side)?,
            hash: self.hash,
            key: self.key.clone(),
        })
    }
}

impl From<Found> for Difference {
    fn from(found: Found) -> Self {
        Self {
            family: Arc::clone(&found.family.name),
            key: Some(found.key),
            kind: found.kind,
        }
    }
}

/// Takes from the front of `rows` as many as one query should name.
pub(crate) fn take_batch(rows: &mut impl Iterator<Item = Found>) -> Vec<Found> {
    let (mut batch, mut key_bytes) = (Vec::new(), 0);
    while batch.len() < BATCH_ROWS && key_bytes < BATCH_KEY_BYTES {
        let Some(row) = rows.next() else { break };
        key_bytes += row.key.len();
        batch.push(row);
    }
    batch
}

/// Asks each side about those of `rows` whose family it has.
pub(crate) fn ask_about<'a>(
    rows: impl Iterator<Item = &'a Found> + Clone,
    query: fn(Vec<RowRef>) -> Query,
) -> Queries {
    Pair::from_fn(|side| {
        let references: Vec<_> = rows.clone().filter_map(|row| row.reference(side)).collect();
        Vec::from_iter((!references.is_empty()).then(|| query(references)))
    })
}
