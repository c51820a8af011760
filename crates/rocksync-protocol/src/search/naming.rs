//! Turns decoded elements into keys.
//!
//! The near side names the elements that it has, and the far side is asked for the rest.

use std::sync::Arc;

use rocksync_sketch::{Digest, Element, Side};

use super::{Found, Pair, Pairing, Queries, Replies, other};
use crate::wire::link::{next_answer, of_len};
use crate::wire::{KeyCheck, Named, Place, Query, Seeking, SoughtList, broken};
use crate::{DifferenceKind, Error, MAX_KEY_LEN};

/// Whose rows are named.
#[derive(Clone)]
pub(super) struct Sides {
    pub(super) family: Arc<Pairing>,
    pub(super) near: Side,
    /// The most bytes of keys to take from a side.
    pub(super) limit: usize,
}

pub(super) struct Naming {
    sides: Sides,
    /// The side being asked, and what for.
    asked: Side,
    sought: SoughtList,
    near_rows: Vec<Place>,
    near_digest: Digest,
}

pub(super) enum Verdict {
    More,
    Named(Suspects),
    /// A decode was wrong, or elements collided.
    Wrong,
    KeysTooLong,
}

/// Rows that seem to be a difference. They are one if all other rows have equal digests.
#[derive(Default)]
pub(super) struct Suspects {
    pub(super) rows: Vec<Found>,
    pub(super) digests: Pair<Digest>,
}

impl Naming {
    pub(super) fn new(sides: Sides, elements: Vec<Element>) -> Self {
        Self {
            asked: sides.near,
            sides,
            sought: SoughtList::from_iter(elements),
            near_rows: Vec::new(),
            near_digest: Digest::default(),
        }
    }

    pub(super) fn ask(&self) -> Queries {
        let spares_keys = self.sought.0.iter().any(|sought| !sought.wants_key);
        let key_check = spares_keys.then(|| self.expected_check());
        self.sides.seek(self.asked, self.sought.clone(), key_check)
    }

    pub(super) fn advance(&mut self, replies: &mut Replies) -> Result<Verdict, Error> {
        let Some(named) = next_answer!(replies[self.asked], Name)? else {
            return Ok(Verdict::KeysTooLong);
        };
        // The far side has seen that two keys share a hash.
        if named.keys.len() == self.sought.0.len() {
            self.sought = self.sought.with_every_key();
        }
        let named = checked(named, &self.sought)?;
        Ok(if self.asked == self.sides.near {
            self.hear_near(named)
        } else {
            self.hear_far(named)
        })
    }

    fn expected_check(&self) -> [u8; 16] {
        key_check(&self.near_rows, &self.sought)
    }

    fn hear_near(&mut self, named: Named) -> Verdict {
        self.near_digest = named.digest;
        self.asked = other(self.sides.near);
        (self.near_rows, self.sought) = std::mem::take(&mut self.sought).sort_out(named.keys);
        if self.sought.0.is_empty() {
            return self.finish(Vec::new(), Digest::default());
        }
        Verdict::More
    }

    fn hear_far(&mut self, named: Named) -> Verdict {
        let Some(far_rows) = places(&self.sought, named.keys) else {
            return Verdict::Wrong;
        };
        if self.expected_check() == named.key_check {
            return self.finish(far_rows, named.digest);
        }
        if far_rows.len() == self.sought.0.len() {
            return Verdict::Wrong;
        }
        // Two keys share a hash, and a side of version 1 is not told what to expect.
        self.sought = self.sought.with_every_key();
        Verdict::More
    }

    fn finish(&mut self, far_rows: Vec<Place>, far_digest: Digest) -> Verdict {
        let near = (std::mem::take(&mut self.near_rows), self.near_digest);
        Verdict::Named((self.sides).pair_up(near, (far_rows, far_digest), &self.sought))
    }
}

impl Sides {
    /// The query for one side, from the family's position there.
    pub(super) fn ask(&self, side: Side, query: impl FnOnce(usize) -> Query) -> Queries {
        let mut queries = Queries::default();
        queries[side].extend(self.family.position(side).map(query));
        queries
    }

    pub(super) fn seek(
        &self,
        side: Side,
        elements: SoughtList,
        key_check: Option<[u8; 16]>,
    ) -> Queries {
        self.ask(side, |family| {
            Query::Name(Seeking {
                family,
                limit: self.limit,
                elements,
                key_check,
            })
        })
    }

    /// The far side's rows are without those whose keys `sought` has spared it from sending.
    pub(super) fn pair_up(
        &self,
        (near_rows, near_digest): (Vec<Place>, Digest),
        (far_rows, far_digest): (Vec<Place>, Digest),
        sought: &SoughtList,
    ) -> Suspects {
        let far = other(self.near);
        let mut suspects = Suspects::default();
        suspects.digests[self.near] = near_digest;
        suspects.digests[far] = far_digest;
        let found = &mut suspects.rows;
        for (side, rows) in [(self.near, near_rows), (far, far_rows)] {
            found.extend(rows.into_iter().map(|Place { hash, key }| Found {
                family: Arc::clone(&self.family),
                hash,
                key,
                kind: match sought.spares_key(hash) {
                    true => DifferenceKind::Changed,
                    false => DifferenceKind::only(side),
                },
                left: None,
            }));
        }
        found.sort_by(|a, b| (a.hash, &a.key).cmp(&(b.hash, &b.key)));
        found.dedup_by(|later, kept| {
            let same = (later.hash, &later.key) == (kept.hash, &kept.key);
            if same {
                kept.kind = DifferenceKind::Changed;
            }
            same
        });
        suspects
    }
}

/// `named`, if it has a key of a fit length, or none, for each element that wants one.
pub(super) fn checked(mut named: Named, sought: &SoughtList) -> Result<Named, Error> {
    let wanted = sought.0.iter().filter(|sought| sought.wants_key).count();
    named.keys = of_len(named.keys, wanted)?;
    if named.keys.iter().flatten().any(|k| k.len() > MAX_KEY_LEN) {
        return Err(broken("a key is too long"));
    }
    Ok(named)
}

/// The row of each element that wants its key, or `None` if one has no row.
pub(super) fn places(sought: &SoughtList, keys: Vec<Option<Vec<u8>>>) -> Option<Vec<Place>> {
    let wanted = sought.0.iter().filter(|sought| sought.wants_key);
    let places = wanted.zip(keys).map(|(sought, key)| {
        Some(Place {
            hash: sought.hash(),
            key: key?,
        })
    });
    places.collect()
}

/// The check of the keys among `rows` that `sought` spares the far side from sending.
pub(super) fn key_check(rows: &[Place], sought: &SoughtList) -> [u8; 16] {
    let spared = rows.iter().filter(|row| sought.spares_key(row.hash));
    KeyCheck::from_iter(spared.map(|row| &row.key)).finish()
}
