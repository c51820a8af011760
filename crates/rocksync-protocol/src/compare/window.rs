//! Settles one range of a family's key hashes.
//!
//! Its sketches are decoded, the elements named, and the rows verified against its digests. If any
//! of that fails it is split. Pieces shrink and a small one is listed, so the count is always exact.

use std::collections::BTreeSet;

use rocksync_sketch::{Digest, Element, Fingerprint, KeyHash, Part, Sketch};

use super::family::Family;
use super::peers::{Peers, at};
use super::route::{MAX_SKETCH_BYTES, Route, Sketching};
use super::{CompareReport, listing};
use crate::parallel::try_map;
use crate::search::{BATCH_ROWS, check_adds_up};
use crate::wire::link::{next_answer, of_len};
use crate::wire::{FULL_LEN, MAX_LIST_LEN, Parts, Query, RowRef, Seeking, Shape, broken};
use crate::{Error, MAX_KEY_LEN};

const SPLIT_LEVELS: u32 = 4;
/// The most parts to sketch at once.
const MAX_PARTS: usize = 8192;
/// A window with no more rows than this is listed.
const FEW_ROWS: u64 = 64;

pub(super) struct Window<'a> {
    family: &'a Family<'a>,
    pub(super) part: Part,
    sketching: Option<&'a Sketching>,
    /// One for each member.
    digests: Vec<Digest>,
}

type Keys = BTreeSet<(KeyHash, Vec<u8>)>;

impl<'a> Window<'a> {
    pub(super) fn whole(family: &'a Family<'a>, route: &'a Route) -> Self {
        Self {
            family,
            part: Part::WHOLE,
            sketching: route.sketching.as_ref(),
            digests: family.members.iter().map(|m| m.digest()).collect(),
        }
    }

    /// Counts its rows that differ, or else gives the pieces to settle in its place.
    pub(super) fn settle(
        self,
        peers: &mut Peers<'_>,
        report: &mut CompareReport,
    ) -> Result<Vec<Self>, Error> {
        if all_equal(&self.digests) {
            return Ok(Vec::new());
        }
        let small = self.part.depth() == Part::MAX_DEPTH || self.most_rows() <= FEW_ROWS;
        let Some(sketching) = self.sketching.filter(|_| !small) else {
            listing::count(peers, self.family, self.part, &self.digests, report)?;
            return Ok(Vec::new());
        };
        if let Some(elements) = self.decode(peers, sketching, report)?
            && let Some(keys) = self.name(peers, elements)?
            && let Some(rows) = self.verify(peers, &keys)?
        {
            (rows.iter()).for_each(|row| report.count(row, &self.family.member_of));
            return Ok(Vec::new());
        }
        self.split(peers, SPLIT_LEVELS)
    }

    fn most_rows(&self) -> u64 {
        self.digests.iter().map(|d| d.rows).max().unwrap_or(0)
    }

    /// For each member, the elements in which it seems to differ from the first; for the first,
    /// all of those. A part that does not decode is halved, which doubles its capacity.
    fn decode(
        &self,
        peers: &mut Peers<'_>,
        sketching: &Sketching,
        report: &mut CompareReport,
    ) -> Result<Option<Vec<BTreeSet<Element>>>, Error> {
        let len = sketching.scheme.encoded_len(sketching.params)?;
        let levels = sketching.depth.saturating_sub(self.part.depth());
        let affordable = (MAX_SKETCH_BYTES / len.max(1)).clamp(1, MAX_PARTS);
        let mut open: Vec<Part> = self.part.split(levels).take(affordable + 1).collect();
        let mut elements = vec![BTreeSet::new(); self.digests.len()];
        while let Some(first) = open.first() {
            if open.len() > affordable || first.depth() == Part::MAX_DEPTH {
                return Ok(None);
            }
            let sketches = self.sketches(peers, sketching, &open)?;
            report.capacities_tried += 1;
            report.sketch_fetches += sketches.len() as u64;
            let attempt = |(index, &part): (usize, &Part)| {
                let others = sketches[1..].iter();
                let lists =
                    others.map(|other| difference(&*sketches[0][index], &*other[index], part));
                lists.collect::<Option<Vec<_>>>().ok_or(part)
            };
            let attempts = try_map(open.iter().enumerate().collect(), |part| Ok(attempt(part)))?;
            open.clear();
            for attempt in attempts {
                match attempt {
                    Ok(lists) => {
                        for (member, list) in (1..).zip(lists) {
                            elements[0].extend(&list);
                            elements[member].extend(list);
                        }
                    }
                    Err(part) => open.extend(part.split(1)),
                }
            }
            if elements[0].len() > MAX_LIST_LEN {
                return Ok(None);
            }
        }
        Ok(Some(elements))
    }

    /// Each member's sketch of each part.
    fn sketches(
        &self,
        peers: &mut Peers<'_>,
        Sketching { scheme, params, .. }: &Sketching,
        parts: &[Part],
    ) -> Result<Vec<Vec<Box<dyn Sketch>>>, Error> {
        let len = scheme.encoded_len(*params)?;
        let queries = self.family.queries(|_, family| {
            [Query::Sketches {
                family,
                shape: Shape {
                    scheme: scheme.name().to_owned(),
                    params: *params,
                },
                skip: 0,
                parts: Parts(parts.to_vec()),
            }]
        });
        peers.ask(queries, |_, mut answers| {
            let bytes = of_len(next_answer!(answers, Sketches)?, len * parts.len())?;
            let read = |index| scheme.read(*params, &bytes[index * len..][..len]);
            let sketches: Result<_, _> = (0..parts.len()).map(read).collect();
            sketches.map_err(|_| broken("a sketch cannot be read"))
        })
    }

    /// The keys of the rows behind the elements, or `None` if they are too long to hold at once.
    fn name(
        &self,
        peers: &mut Peers<'_>,
        elements: Vec<BTreeSet<Element>>,
    ) -> Result<Option<Keys>, Error> {
        let queries = self.family.queries(|member, family| {
            (!elements[member].is_empty()).then(|| {
                Query::Name(Seeking {
                    family,
                    limit: FULL_LEN,
                    elements: elements[member].iter().copied().collect(),
                    key_check: None,
                })
            })
        });
        let mut keys = Keys::new();
        let fitted = peers.ask(queries, |member, mut answers| {
            if elements[member].is_empty() {
                return Ok(true);
            }
            let Some(named) = next_answer!(answers, Name)? else {
                return Ok(false);
            };
            let found = of_len(named.keys, elements[member].len())?;
            if found.iter().flatten().any(|key| key.len() > MAX_KEY_LEN) {
                return Err(broken("a key is too long"));
            }
            let found = elements[member].iter().zip(found);
            keys.extend(found.filter_map(|(&element, key)| Some((KeyHash::of(element), key?))));
            Ok(true)
        })?;
        let len: usize = keys.iter().map(|(_, key)| key.len()).sum();
        Ok((!fitted.contains(&false) && len <= FULL_LEN).then_some(keys))
    }

    /// Each member's fingerprint for each key, if all other rows are equal.
    fn verify(
        &self,
        peers: &mut Peers<'_>,
        keys: &Keys,
    ) -> Result<Option<Vec<Vec<Option<Fingerprint>>>>, Error> {
        let keys = Vec::from_iter(keys);
        let queries = self.family.queries(|_, family| {
            let reference = move |(hash, key): &&(KeyHash, Vec<u8>)| RowRef {
                family,
                hash: *hash,
                key: key.clone(),
            };
            let batches = keys.chunks(BATCH_ROWS);
            batches.map(move |batch| Query::Versions(batch.iter().map(reference).collect()))
        });
        let mut rows = vec![Vec::new(); keys.len()];
        let rests = peers.ask(queries, |member, mut answers| {
            let mut rest = self.digests[member];
            for batch in rows.chunks_mut(BATCH_ROWS) {
                let standings = of_len(next_answer!(answers, Versions)?, batch.len())?;
                for (row, standing) in batch.iter_mut().zip(standings) {
                    let fingerprint = standing.and_then(|standing| standing.fingerprint);
                    rest -= fingerprint.map(Digest::from).unwrap_or_default();
                    row.push(fingerprint);
                }
            }
            Ok(rest)
        })?;
        Ok(all_equal(&rests).then_some(rows))
    }

    /// Its `2^levels` pieces.
    pub(super) fn split(self, peers: &mut Peers<'_>, levels: u32) -> Result<Vec<Self>, Error> {
        if levels == 0 {
            return Ok(vec![self]);
        }
        let parts: Vec<Part> = self.part.split(levels).collect();
        let digests = digests(peers, self.family, &parts)?;
        for (member, pieces) in digests.iter().enumerate() {
            check_adds_up(self.digests[member], pieces.iter().copied())
                .map_err(at(self.family.members[member].replica))?;
        }
        let pieces = parts.into_iter().enumerate().map(|(index, part)| Self {
            part,
            digests: digests.iter().map(|pieces| pieces[index]).collect(),
            ..self
        });
        Ok(pieces.collect())
    }
}

/// Each member's digest of each part.
fn digests(
    peers: &mut Peers<'_>,
    family: &Family<'_>,
    parts: &[Part],
) -> Result<Vec<Vec<Digest>>, Error> {
    let queries = family.queries(|_, family| {
        let parts = Parts(parts.to_vec());
        [Query::Digests { family, parts }]
    });
    peers.ask(queries, |member, mut answers| {
        match family.members[member].held {
            Some(_) => of_len(next_answer!(answers, Digests)?, parts.len()),
            None => Ok(vec![Digest::default(); parts.len()]),
        }
    })
}

/// An element outside the part shows at no cost that an overfull sketch decoded wrongly.
fn difference(left: &dyn Sketch, right: &dyn Sketch, part: Part) -> Option<Vec<Element>> {
    let mut difference = left.boxed_clone();
    difference.subtract(right).ok()?;
    let list = difference.decode().ok()?.into_iter();
    let inside = |element: &Element| part.contains(KeyHash::of(*element));
    list.map(|decoded| Some(decoded.element).filter(inside))
        .collect()
}

fn all_equal(digests: &[Digest]) -> bool {
    digests.iter().all(|digest| *digest == digests[0])
}
