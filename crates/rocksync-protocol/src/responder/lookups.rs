//! Finds rows by their elements, their places or their keys.

use std::cmp::Ordering;
use std::ops::ControlFlow::{Break, Continue};

use rocksync_sketch::{Digest, Fingerprint, KeyHash};

use super::ledger::Ledger;
use crate::parallel::try_map;
use crate::wire::{FULL_LEN, Fetched, KeyCheck, Named, Page, PageRow, RowRef, Sought, Standing};
use crate::{Error, MAX_KEY_LEN, MAX_VALUE_LEN};

/// Fewer rows than this are not worth a thread.
const ROWS_A_THREAD: usize = 1024;
/// Each may hold an answer's worth of values.
const MOST_THREADS: usize = 4;

/// A row as the store has it, not yet checked against the ledger.
struct Read {
    fingerprint: Option<Fingerprint>,
    /// `None` also if it is too large to send.
    value: Option<Vec<u8>>,
    len: usize,
}

impl Ledger<'_> {
    /// The first row with each element, or `None` if the wanted keys exceed `limit`.
    ///
    /// `recent` are all the rows of a part that spans the elements, if they are at hand.
    pub(super) fn name(
        &self,
        sought: &[Sought],
        limit: usize,
        recent: Option<Page>,
    ) -> Result<Option<Named>, Error> {
        let limit = limit.min(FULL_LEN);
        let mut keys: Vec<Option<Vec<u8>>> = vec![None; sought.len()];
        let (mut digest, mut key_check) = (Digest::default(), KeyCheck::default());
        let (mut next, mut len, mut longest) = (0, 0, 0);
        let mut visit = |row: PageRow<'_>| {
            while sought.get(next).is_some_and(|s| s.hash() < row.hash) {
                next += 1;
            }
            let mut same_hash = sought[next..].iter().take_while(|s| s.hash() == row.hash);
            let at = same_hash
                .position(|s| s.element == row.element())
                .map(|at| next + at);
            let Some(at) = at.filter(|&at| keys[at].is_none()) else {
                return Continue(());
            };
            digest += row.fingerprint.into();
            longest = longest.max(row.key.len());
            keys[at] = Some(if sought[at].wants_key {
                len += row.key.len();
                row.key.to_vec()
            } else {
                key_check.add(row.key);
                Vec::new()
            });
            if len > limit { Break(()) } else { Continue(()) }
        };
        match recent {
            Some(page) => page.visit(visit)?,
            None => self.rows_with(&distinct(sought.iter().map(|s| s.hash())), &mut visit)?,
        }
        check_key_len(longest)?;
        Ok((len <= limit).then(|| Named {
            digest,
            key_check: key_check.finish(),
            keys: (keys.into_iter().zip(sought))
                .filter_map(|(key, sought)| sought.wants_key.then_some(key))
                .collect(),
        }))
    }

    /// The next rows, and at least one if there is any.
    pub(super) fn page(
        &self,
        from: (KeyHash, &[u8]),
        last: KeyHash,
        limit: usize,
    ) -> Result<Page, Error> {
        let limit = limit.clamp(1, FULL_LEN);
        let (mut page, mut previous, mut longest) = (Page::default(), KeyHash(0), 0);
        if from.0 > last {
            return Ok(page);
        }
        self.rows_between(from, last, &mut |row| {
            longest = longest.max(row.key.len());
            if page.len() >= limit || longest > MAX_KEY_LEN {
                page.more = true;
                return Break(());
            }

            page.push(previous, row);
            previous = row.hash;
            Continue(())
        })?;
        check_key_len(longest)?;
        Ok(page)
    }

    /// The entry of each row. Many are shared out among threads by key hash.
    pub(super) fn standings(&self, rows: &[RowRef]) -> Result<Vec<Option<Standing>>, Error> {
        let place = |at: usize| (rows[at].hash, &rows[at].key[..]);
        let order = in_ledger_order(rows.len(), place);
        let found = try_map(shares(&order), |share| self.find(share, place))?;
        let mut standings = vec![None; rows.len()];
        for (at, standing) in found.into_iter().flatten() {
            standings[at] = Some(standing);
        }
        Ok(standings)
    }

    /// The index and entry of each row that has one, of those that [`in_ledger_order`] gave.
    pub(super) fn find<'k>(
        &self,
        rows: &[(KeyHash, usize)],
        place: impl Fn(usize) -> (KeyHash, &'k [u8]),
    ) -> Result<Vec<(usize, Standing)>, Error> {
        // The keys lie all over memory, and a loop that only fetches them waits for many at once.
        let mut keys = Vec::new();
        let mut ends = vec![0];
        for &(_, at) in rows {
            keys.extend_from_slice(place(at).1);
            ends.push(keys.len());
        }
        let mut found = Vec::with_capacity(rows.len());
        let mut next = 0;
        self.entries(&distinct(rows.iter().map(|row| row.0)), &mut |entry| {
            while let Some(&(hash, at)) = rows.get(next) {
                let by_key = || keys[ends[next]..ends[next + 1]].cmp(entry.key);
                match hash.cmp(&entry.hash).then_with(by_key) {
                    Ordering::Greater => break,
                    Ordering::Less => {}
                    Ordering::Equal => found.push((
                        at,
                        Standing {
                            fingerprint: entry.fingerprint,
                            version: entry.version,
                        },
                    )),
                }
                next += 1;
            }
            Continue(())
        })?;
        Ok(found)
    }

    /// The same, with the fingerprints under which the rows are compared.
    pub(super) fn versions(&self, rows: &[RowRef]) -> Result<Vec<Option<Standing>>, Error> {
        let compared = |(row, entry): (&RowRef, Option<Standing>)| {
            let kept = entry.and_then(|entry| entry.fingerprint);
            let fingerprint = self.fingerprint((row.hash, &row.key), kept)?;
            // A row that has gone with no write has no tombstone.
            let is_known = fingerprint.is_some() || (entry.is_some() && kept.is_none());
            Ok(is_known.then(|| Standing {
                fingerprint,
                version: entry.map(|entry| entry.version).unwrap_or_default(),
            }))
        };
        rows.iter()
            .zip(self.standings(rows)?)
            .map(compared)
            .collect()
    }

    /// The values of the first rows, until they reach `limit`, and how many bytes were read. Each is
    /// given only if the row is still what its entry says.
    pub(super) fn values(
        &self,
        rows: &[RowRef],
        limit: usize,
    ) -> Result<(Vec<Fetched>, usize), Error> {
        let mut read: Vec<Read> = Vec::new();
        let mut len = 0;
        while read.len() < rows.len() && (len < limit || read.is_empty()) {
            // Threads share as many rows as should fit, going by those so far.
            let room = limit.saturating_sub(len);
            let fitting = room.saturating_mul(read.len()) / len.max(1);
            let rest = &rows[read.len()..];
            let wave = &rest[..fitting.min(8 * read.len()).clamp(1, rest.len())];
            let shares = try_map(shares(wave), |share| self.read_values(share, room))?;
            for row in shares.into_iter().flatten() {
                len += row.len;
                read.push(row);
                if len >= limit {
                    break;
                }
            }
        }
        let standings = self.standings(&rows[..read.len()])?;
        let checked = |(row, standing): (Read, Option<Standing>)| match row.value {
            _ if row.fingerprint != standing.and_then(|own| own.fingerprint) => Fetched::Changed,
            _ if row.len > MAX_VALUE_LEN => Fetched::TooLarge,
            value => Fetched::Row {
                value,
                version: standing.map(|own| own.version),
            },
        };
        Ok((read.into_iter().zip(standings).map(checked).collect(), len))
    }

    /// It stops short only once it has read `limit` bytes.
    fn read_values(&self, rows: &[RowRef], limit: usize) -> Result<Vec<Read>, Error> {
        let mut read = Vec::with_capacity(rows.len());
        let mut total = 0;
        for row in rows {
            self.cancel.check()?;
            self.check_chosen(&row.key)?;
            let value = self.view.value(self.at, &row.key)?;
            let len = value.as_ref().map_or(0, |value| value.bytes.len());
            read.push(Read {
                fingerprint: value.as_ref().map(|value| value.fingerprint),
                value: value.filter(|_| len <= MAX_VALUE_LEN).map(|own| own.bytes),
                len,
            });
            total += len;
            if total >= limit {
                break;
            }
        }
        Ok(read)
    }

    pub(super) fn check_chosen(&self, key: &[u8]) -> Result<(), Error> {
        match self.covers(key) {
            true => Ok(()),
            false => Err(self.selection.refusal()),
        }
    }
}

/// The key hash and index of each of `len` rows.
pub(super) fn in_ledger_order<'k>(
    len: usize,
    place: impl Fn(usize) -> (KeyHash, &'k [u8]),
) -> Vec<(KeyHash, usize)> {
    let mut order = Vec::from_iter((0..len).map(|at| (place(at).0, at)));
    order.sort_unstable_by_key(|&(hash, _)| hash);
    for same_hash in order.chunk_by_mut(|a, b| a.0 == b.0) {
        same_hash.sort_by_key(|&(_, at)| place(at));
    }
    order
}

fn shares<T>(rows: &[T]) -> Vec<&[T]> {
    let share = rows.len().div_ceil(MOST_THREADS).max(ROWS_A_THREAD);
    rows.chunks(share).collect()
}

fn distinct(ascending: impl Iterator<Item = KeyHash>) -> Vec<KeyHash> {
    let mut hashes: Vec<KeyHash> = ascending.collect();
    hashes.dedup();
    hashes
}

pub(super) fn check_key_len(len: usize) -> Result<(), Error> {
    if len > MAX_KEY_LEN {
        return Err(Error::TooLarge {
            what: "a key",
            len,
            limit: MAX_KEY_LEN,
        });
    }
    Ok(())
}
