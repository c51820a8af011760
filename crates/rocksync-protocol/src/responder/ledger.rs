//! Finds rows in one family of a view.

use std::ops::ControlFlow::{self, Break, Continue};

use rocksync_sketch::{Digest, KeyHash, Part, ShardedSketch};

use crate::key_check::KeyCheck;
use crate::wire::{FULL_LEN, Fetched, Named, Page, PageRow, RowRef, Sought, Standing};
use crate::{
    Cancel, Entry, Error, FamilyView, MAX_KEY_LEN, MAX_VALUE_LEN, Outcome, RowRepair, View,
};

/// Looking one hash up costs about as much as scanning this many entries.
const ENTRIES_PER_LOOKUP: u128 = 16;
/// A scan looks this often at whether it is cancelled.
const ENTRIES_PER_CHECK: u64 = 256;

pub(super) struct Ledger<'a> {
    view: &'a dyn View,
    at: usize,
    family: &'a FamilyView,
    pub(super) cancel: &'a Cancel,
}

impl<'a> Ledger<'a> {
    pub(super) fn new(view: &'a dyn View, at: usize, cancel: &'a Cancel) -> Option<Self> {
        let family = view.families().get(at)?;
        Some(Self {
            view,
            at,
            family,
            cancel,
        })
    }

    pub(super) fn family_name(&self) -> &'a str {
        &self.family.name
    }

    pub(super) fn kept(&self) -> &'a ShardedSketch {
        &self.family.sketch
    }

    /// Visits the rows of a part, without its tombstones.
    pub(super) fn rows(
        &self,
        part: Part,
        mut visit: impl FnMut(PageRow<'_>) -> ControlFlow<()>,
    ) -> Result<(), Error> {
        let visit = &mut |entry: Entry<'_>| row_of(entry).map_or(Continue(()), &mut visit);
        self.scan((part.first(), &[]), part.last(), visit)
    }

    /// [`View::scan`], which fails once the exchange is cancelled.
    fn scan(
        &self,
        from: (KeyHash, &[u8]),
        last: KeyHash,
        visit: &mut dyn FnMut(Entry<'_>) -> ControlFlow<()>,
    ) -> Result<(), Error> {
        let mut visited = 0u64;
        self.view.scan(self.at, from, last, &mut |entry| {
            visited += 1;
            if visited.is_multiple_of(ENTRIES_PER_CHECK) && self.cancel.is_cancelled() {
                return Break(());
            }
            visit(entry)
        })?;
        self.cancel.check()
    }

    /// Visits at least the entries that have one of `hashes`, in the cheaper way.
    fn entries(
        &self,
        hashes: impl Iterator<Item = KeyHash>,
        visit: &mut dyn FnMut(Entry<'_>) -> ControlFlow<()>,
    ) -> Result<(), Error> {
        let mut hashes: Vec<KeyHash> = hashes.collect();
        hashes.dedup();
        let (Some(&first), Some(&last)) = (hashes.first(), hashes.last()) else {
            return Ok(());
        };
        let between = (u128::from(self.kept().digest().rows) * u128::from(last.0 - first.0)) >> 32;
        if between < ENTRIES_PER_LOOKUP * (hashes.len() as u128 - 1) {
            self.scan((first, &[]), last, visit)
        } else {
            self.view.lookup(self.at, &hashes, visit)
        }
    }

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
            None => self.entries(sought.iter().map(|s| s.hash()), &mut |entry| {
                row_of(entry).map_or(Continue(()), &mut visit)
            })?,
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
        self.scan(from, last, &mut |entry| {
            let Some(row) = row_of(entry) else {
                return Continue(());
            };
            longest = longest.max(entry.key.len());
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

    /// The entry of each row. The rows ascend.
    pub(super) fn standings(&self, rows: &[RowRef]) -> Result<Vec<Option<Standing>>, Error> {
        let mut standings = vec![None; rows.len()];
        let place = |at: usize| rows.get(at).map(|row| (row.hash, &row.key[..]));
        let mut next = 0;
        self.entries(rows.iter().map(|row| row.hash), &mut |entry| {
            while place(next).is_some_and(|place| place < (entry.hash, entry.key)) {
                next += 1;
            }
            if place(next) == Some((entry.hash, entry.key)) {
                standings[next] = Some(Standing {
                    fingerprint: entry.fingerprint,
                    version: entry.version,
                });
            }
            Continue(())
        })?;
        Ok(standings)
    }

    /// A row's value, if the row is still what its entry says, and how many bytes were read for it.
    pub(super) fn fetch(
        &self,
        key: &[u8],
        standing: Option<Standing>,
    ) -> Result<(Fetched, usize), Error> {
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

    pub(super) fn repair(&self, rows: &[RowRepair]) -> Result<Vec<Outcome>, Error> {
        self.view.repair(self.at, rows)
    }
}

fn row_of(entry: Entry<'_>) -> Option<PageRow<'_>> {
    Some(PageRow {
        hash: entry.hash,
        key: entry.key,
        fingerprint: entry.fingerprint?,
    })
}

fn check_key_len(len: usize) -> Result<(), Error> {
    if len > MAX_KEY_LEN {
        return Err(Error::TooLarge {
            what: "a key",
            len,
            limit: MAX_KEY_LEN,
        });
    }
    Ok(())
}
