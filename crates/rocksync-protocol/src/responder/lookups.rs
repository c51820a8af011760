//! Finds rows by their elements, their places or their keys.

use std::ops::ControlFlow::{Break, Continue};

use rocksync_sketch::{Digest, KeyHash};

use super::ledger::Ledger;
use crate::wire::{FULL_LEN, Fetched, KeyCheck, Named, Page, PageRow, RowRef, Sought, Standing};
use crate::{Error, MAX_KEY_LEN, MAX_VALUE_LEN};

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

    /// The entry of each row.
    pub(super) fn standings(&self, rows: &[RowRef]) -> Result<Vec<Option<Standing>>, Error> {
        let place = |at: usize| (rows[at].hash, &rows[at].key[..]);
        let mut order = Vec::from_iter(0..rows.len());
        order.sort_by_key(|&at| place(at));
        let hashes = distinct(order.iter().map(|&at| rows[at].hash));
        let mut order = order.into_iter().peekable();
        let mut standings = vec![None; rows.len()];
        self.entries(&hashes, &mut |entry| {
            let here = (entry.hash, entry.key);
            while let Some(at) = order.next_if(|&at| place(at) <= here) {
                standings[at] = (place(at) == here).then_some(Standing {
                    fingerprint: entry.fingerprint,
                    version: entry.version,
                });
            }
            Continue(())
        })?;
        Ok(standings)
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

    /// A row's value, if the row is still what its entry says, and how many bytes were read for it.
    pub(super) fn fetch(
        &self,
        key: &[u8],
        standing: Option<Standing>,
    ) -> Result<(Fetched, usize), Error> {
        self.check_chosen(key)?;
        let value = self.view.value(self.at, key)?;
        let read = value.as_ref().map_or(0, |value| value.bytes.len());
        let fetched =
            if value.as_ref().map(|v| v.fingerprint) != standing.and_then(|s| s.fingerprint) {
                Fetched::Changed
            } else if read > MAX_VALUE_LEN {
                Fetched::TooLarge
            } else {
                Fetched::Row {
                    value: value.map(|value| value.bytes),
                    version: standing.map(|standing| standing.version),
                }
            };
        Ok((fetched, read))
    }

    pub(super) fn check_chosen(&self, key: &[u8]) -> Result<(), Error> {
        match self.covers(key) {
            true => Ok(()),
            false => Err(self.selection.refusal()),
        }
    }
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
