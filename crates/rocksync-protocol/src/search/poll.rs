//! Turns decoded elements into every member's fingerprint of the rows behind them.
//!
//! Differences add up, so a row in which any two members differ shows between the first and one of
//! them. No other pair needs a decode.

use std::collections::BTreeSet;

use rocksync_sketch::{Digest, Element, Fingerprint, KeyHash};

use super::members::{Members, all_equal};
use super::naming::checked;
use super::{BATCH_ROWS, Round, Votes};
use crate::Error;
use crate::wire::link::{Answers, next_answer, of_len};
use crate::wire::{FULL_LEN, Query, RowRef, Seeking, SoughtList};

pub(super) enum Poll {
    /// The elements that each member is asked to name.
    Naming(Vec<SoughtList>),
    /// The rows whose fingerprints all are asked for.
    Voting(Vec<(KeyHash, Vec<u8>)>),
}

pub(super) enum Polled {
    More,
    /// All the rows that differ have been counted.
    Counted,
    /// A decode was wrong, elements collided, or the keys are too long to hold at once.
    Failed,
}

impl Poll {
    /// `elements` has a list for each member but the first.
    pub(super) fn new(elements: Vec<Vec<Element>>) -> Self {
        let all = BTreeSet::from_iter(elements.iter().flatten().copied());
        let others = elements.into_iter().map(SoughtList::from_iter);
        let first = SoughtList::from_iter(all);
        Self::Naming([first].into_iter().chain(others).collect())
    }

    pub(super) fn ask(&self, members: &Members) -> Round {
        match self {
            Self::Naming(sought) => members.ask(|member, family| {
                (!sought[member].0.is_empty()).then(|| {
                    Query::Name(Seeking {
                        family,
                        limit: FULL_LEN,
                        elements: sought[member].clone(),
                        key_check: None,
                    })
                })
            }),
            Self::Voting(rows) => members.ask(|_, family| {
                let reference = move |(hash, key): &(KeyHash, Vec<u8>)| RowRef {
                    family,
                    hash: *hash,
                    key: key.clone(),
                };
                (rows.chunks(BATCH_ROWS))
                    .map(move |batch| Query::Versions(batch.iter().map(reference).collect()))
            }),
        }
    }

    /// `digests` are each member's, of the window.
    pub(super) fn advance(
        &mut self,
        members: &Members,
        replies: &mut [Answers],
        digests: &[Digest],
        votes: &mut Votes,
    ) -> Result<Polled, Error> {
        match self {
            Self::Naming(sought) => {
                let mut rows = BTreeSet::new();
                let fitted = members.read(replies, |member, answers| {
                    read_keys(&sought[member], answers, &mut rows)
                })?;
                let len: usize = rows.iter().map(|(_, key)| key.len()).sum();
                if fitted.contains(&false) || len > FULL_LEN {
                    return Ok(Polled::Failed);
                }
                *self = Self::Voting(Vec::from_iter(rows));
                Ok(Polled::More)
            }
            Self::Voting(rows) => count(rows.len(), members, replies, digests, votes),
        }
    }
}

/// Adds the rows that a member names, and says whether their keys fitted in its answer.
fn read_keys(
    sought: &SoughtList,
    answers: &mut Answers,
    rows: &mut BTreeSet<(KeyHash, Vec<u8>)>,
) -> Result<bool, Error> {
    if sought.0.is_empty() {
        return Ok(true);
    }
    let Some(named) = next_answer!(answers, Name)? else {
        return Ok(false);
    };
    let found = sought.0.iter().zip(checked(named, sought)?.keys);
    rows.extend(found.filter_map(|(sought, key)| Some((sought.hash(), key?))));
    Ok(true)
}

/// Counts `len` rows, if the digests show that all others are equal.
fn count(
    len: usize,
    members: &Members,
    replies: &mut [Answers],
    digests: &[Digest],
    votes: &mut Votes,
) -> Result<Polled, Error> {
    let mut rows = vec![Vec::<Option<Fingerprint>>::new(); len];
    let rests = members.read(replies, |member, answers| {
        let mut rest = digests[member];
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
    if !all_equal(&rests) {
        return Ok(Polled::Failed);
    }
    for row in rows.iter().filter(|row| !all_equal(row)) {
        votes.count(row, members);
    }
    Ok(Polled::Counted)
}
