//! Turns the decoded elements of a window into keys, and verifies them.
//!
//! The near side names the elements that it has, and the far side is asked for the rest. If the
//! window's digests are equal once those rows are taken out, all other rows are equal, so those
//! rows are the whole difference.

use std::sync::Arc;

use rocksync_sketch::{Digest, Element, KeyHash, Side};

use super::{Found, Pair, Pairing, Queries, Replies, other};
use crate::wire::KeyCheck;
use crate::wire::link::{next_answer, of_len};
use crate::wire::{Named, Query, Sought, SoughtList, broken};
use crate::{DifferenceKind, Error, MAX_KEY_LEN};

pub(super) struct Naming {
    family: Arc<Pairing>,
    near: Side,
    /// The most bytes of keys to take from a side.
    limit: usize,
    /// The window's digests, less the near side's rows once they are named.
    rest: Pair<Digest>,
    /// The side being asked, and what for.
    asked: Side,
    sought: Vec<Sought>,
    near_rows: Vec<(KeyHash, Vec<u8>)>,
}

pub(super) enum Verdict {
    More,
    Verified(Vec<Found>),
    /// A decode was wrong, or elements collided.
    Wrong,
    KeysTooLong,
}

impl Naming {
    pub(super) fn new(
        family: Arc<Pairing>,
        near: Side,
        limit: usize,
        digests: Pair<Digest>,
        elements: Vec<Element>,
    ) -> Self {
        Self {
            family,
            near,
            limit,
            rest: digests,
            asked: near,
            sought: elements.into_iter().map(Sought::with_key).collect(),
            near_rows: Vec::new(),
        }
    }

    pub(super) fn ask(&self) -> Queries {
        let mut queries = Queries::default();
        queries[self.asked].extend(self.family.position(self.asked).map(|family| Query::Name {
            family,
            limit: self.limit,
            elements: SoughtList(self.sought.clone()),
        }));
        queries
    }

    pub(super) fn advance(&mut self, replies: &mut Replies) -> Result<Verdict, Error> {
        let Some(mut named) = next_answer!(replies[self.asked], Name)? else {
            return Ok(Verdict::KeysTooLong);
        };
        let wanted = self.sought.iter().filter(|sought| sought.wants_key).count();
        named.keys = of_len(named.keys, wanted)?;
        if named.keys.iter().flatten().any(|k| k.len() > MAX_KEY_LEN) {
            return Err(broken("a key is too long"));
        }
        Ok(if self.asked == self.near {
            self.hear_near(named)
        } else {
            self.hear_far(named)
        })
    }

    fn hear_near(&mut self, named: Named) -> Verdict {
        self.rest[self.near] -= named.digest;
        self.asked = other(self.near);
        let mut found: Vec<_> = std::mem::take(&mut self.sought)
            .into_iter()
            .zip(named.keys)
            .collect();
        for same_hash in found.chunk_by_mut(|(a, _), (b, _)| a.hash() == b.hash()) {
            // One element from each side is nearly always one changed row, whose key is known.
            let changed = matches!(same_hash, [(_, a), (_, b)] if a.is_some() != b.is_some());
            for (sought, key) in same_hash {
                match key.take() {
                    Some(key) => self.near_rows.push((sought.hash(), key)),
                    None => self.sought.push(Sought {
                        wants_key: !changed,
                        ..*sought
                    }),
                }
            }
        }
        if !self.sought.is_empty() {
            Verdict::More
        } else if self.rest.left == self.rest.right {
            Verdict::Verified(self.pair_up(&[], Vec::new()))
        } else {
            Verdict::Wrong
        }
    }

    fn hear_far(&mut self, named: Named) -> Verdict {
        let mut rest = self.rest;
        rest[self.asked] -= named.digest;
        if rest.left != rest.right {
            return Verdict::Wrong;
        }
        let (mut keys, mut near_rows) = (named.keys.into_iter(), self.near_rows.iter().enumerate());
        let (mut far_rows, mut changed, mut key_check) =
            (Vec::new(), Vec::new(), KeyCheck::default());
        for sought in &self.sought {
            if sought.wants_key {
                let Some(key) = keys.next().flatten() else {
                    return Verdict::Wrong;
                };
                far_rows.push((sought.hash(), key));
            } else if let Some((at, (_, key))) = near_rows.find(|(_, row)| row.0 == sought.hash()) {
                key_check.add(key);
                changed.push(at);
            }
        }
        if key_check.finish() == named.key_check {
            return Verdict::Verified(self.pair_up(&changed, far_rows));
        }
        if changed.is_empty() {
            return Verdict::Wrong;
        }
        // Two keys share a hash.
        self.sought.iter_mut().for_each(|s| s.wants_key = true);
        Verdict::More
    }

    /// `changed` are the near rows whose keys the far side has too, and `far_rows` its other rows.
    fn pair_up(&mut self, changed: &[usize], far_rows: Vec<(KeyHash, Vec<u8>)>) -> Vec<Found> {
        let near_rows = std::mem::take(&mut self.near_rows);
        let mut found = Vec::with_capacity(near_rows.len() + far_rows.len());
        for (side, rows) in [(self.near, near_rows), (other(self.near), far_rows)] {
            found.extend(rows.into_iter().map(|(hash, key)| Found {
                family: Arc::clone(&self.family),
                hash,
                key,
                kind: DifferenceKind::only(side),
            }));
        }
        changed
            .iter()
            .for_each(|&at| found[at].kind = DifferenceKind::Changed);
        found.sort_by(|a, b| (a.hash, &a.key).cmp(&(b.hash, &b.key)));
        found.dedup_by(|later, kept| {
            let same = (later.hash, &later.key) == (kept.hash, &kept.key);
            if same {
                kept.kind = DifferenceKind::Changed;
            }
            same
        });
        found
    }
}
