//! Compares a window row by row, by keys and full fingerprints. Nothing can collide here.

use std::cmp::Ordering;
use std::sync::Arc;

use rocksync_sketch::{Digest, Part};

use super::{Found, Pair, Pairing, Queries, Replies, SIDES, Stream};
use crate::wire::link::next_answer;
use crate::{DifferenceKind, Error};

pub(super) struct Listing {
    family: Arc<Pairing>,
    streams: Pair<Stream>,
}

impl Listing {
    pub(super) fn new(family: Arc<Pairing>, part: Part) -> Self {
        let streams = Pair::from_fn(|side| Stream::new(part, family.position(side).is_some()));
        Self { family, streams }
    }

    pub(super) fn is_done(&self) -> bool {
        SIDES.iter().all(|&side| !self.streams[side].wants_page())
    }

    pub(super) fn ask(&self) -> Queries {
        Pair::from_fn(|side| {
            let family = self.family.position(side);
            Vec::from_iter(family.and_then(|family| self.streams[side].query(family)))
        })
    }

    /// The rows that differ, as far as both sides have been heard.
    pub(super) fn advance(
        &mut self,
        replies: &mut Replies,
        digests: Pair<Digest>,
    ) -> Result<Vec<Found>, Error> {
        for side in SIDES {
            if self.streams[side].wants_page() {
                let page = next_answer!(replies[side], Rows)?;
                self.streams[side].receive(page, digests[side])?;
            }
        }
        let mut found = Vec::new();
        let Pair { left, right } = &mut self.streams;
        while !left.wants_page() && !right.wants_page() {
            let (l, r) = (left.head()?, right.head()?);
            let (order, row) = match (l, r) {
                (None, None) => break,
                (Some((l, _)), None) => (Ordering::Less, l),
                (None, Some((r, _))) => (Ordering::Greater, r),
                (Some((l, _)), Some((r, _))) => match l.place().cmp(&r.place()) {
                    Ordering::Greater => (Ordering::Greater, r),
                    order => (order, l),
                },
            };
            let kind = match order {
                Ordering::Less => Some(DifferenceKind::OnlyLeft),
                Ordering::Greater => Some(DifferenceKind::OnlyRight),
                Ordering::Equal => (r.is_some_and(|(r, _)| r.fingerprint != row.fingerprint))
                    .then_some(DifferenceKind::Changed),
            };
            found.extend(kind.map(|kind| Found {
                family: Arc::clone(&self.family),
                hash: row.hash,
                key: row.key.to_vec(),
                kind,
                left: None,
            }));
            let (l, r) = (l.map(|(_, next)| next), r.map(|(_, next)| next));
            if let Some(next) = l.filter(|_| order.is_le()) {
                left.skip_to(next);
            }
            if let Some(next) = r.filter(|_| order.is_ge()) {
                right.skip_to(next);
            }
        }
        Ok(found)
    }
}
