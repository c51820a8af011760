//! The chosen rows of one family, in the ledger's order. Every query reads through this, so none
//! sees a row outside the selection.

use std::ops::ControlFlow::{self, Break, Continue};

use rocksync_sketch::{Fingerprint, KeyHash, Part, ShardedSketch};

use super::chosen::{Chosen, HeldRows};
use crate::wire::PageRow;
use crate::{Cancel, Entry, Error, FamilyView, Selection, View, ViewRequest};

/// Looking one hash up costs about as much as scanning this many entries.
const ENTRIES_PER_LOOKUP: u128 = 16;
/// A scan looks this often at whether it is cancelled.
const ENTRIES_PER_CHECK: u64 = 256;
/// How many keys are taken from the ledger before their values are read. A store need not allow
/// one read inside another.
const KEYS_PER_READ: usize = 128;

type VisitRow<'v> = &'v mut dyn FnMut(PageRow<'_>) -> ControlFlow<()>;
type VisitEntry<'v> = &'v mut dyn FnMut(Entry<'_>) -> ControlFlow<()>;

pub(super) struct Ledger<'a> {
    pub(super) view: &'a dyn View,
    pub(super) at: usize,
    pub(super) family: &'a FamilyView,
    pub(super) selection: &'a Selection,
    pub(super) cancel: &'a Cancel,
    /// `None` if the selection takes whole families.
    pub(super) chosen: Option<&'a Chosen>,
}

impl<'a> Ledger<'a> {
    pub(super) fn new(
        view: &'a dyn View,
        at: usize,
        request: &'a ViewRequest,
        chosen: Option<&'a Chosen>,
    ) -> Option<Self> {
        Some(Self {
            view,
            at,
            family: view.families().get(at)?,
            selection: &request.selection,
            cancel: &request.cancel,
            chosen,
        })
    }

    pub(super) fn kept(&self) -> &'a ShardedSketch {
        (self.chosen).map_or(&self.family.sketch, |chosen| &chosen.sketch)
    }

    fn held(&self) -> Option<&'a HeldRows> {
        self.chosen?.rows_at_hand()
    }

    pub(super) fn covers(&self, key: &[u8]) -> bool {
        self.selection.covers(self.family, key)
    }

    /// Visits the rows of a part.
    pub(super) fn rows(
        &self,
        part: Part,
        mut visit: impl FnMut(PageRow<'_>) -> ControlFlow<()>,
    ) -> Result<(), Error> {
        self.rows_between((part.first(), &[]), part.last(), &mut visit)
    }

    pub(super) fn rows_between(
        &self,
        from: (KeyHash, &[u8]),
        last: KeyHash,
        visit: VisitRow<'_>,
    ) -> Result<(), Error> {
        if let Some(chosen) = self.chosen {
            chosen.try_to_hold(self)?;
        }
        if let Some(held) = self.held() {
            let _ = held.between(from, last).try_for_each(visit);
            return Ok(());
        }
        if !self.selection.trims_values() {
            return self.scan(from, last, &mut |entry| {
                row_of(entry).map_or(Continue(()), &mut *visit)
            });
        }
        let mut from = (from.0, from.1.to_vec());
        loop {
            let mut keys = Vec::new();
            self.scan((from.0, &from.1), last, &mut |entry| {
                keys.extend(row_of(entry).map(|row| (row.hash, row.key.to_vec())));
                if keys.len() < KEYS_PER_READ {
                    Continue(())
                } else {
                    Break(())
                }
            })?;
            let flow = self.visit_trimmed(&keys, visit)?;
            match keys.get(KEYS_PER_READ - 1) {
                Some((hash, key)) if flow.is_continue() => from = (*hash, [key, &[0][..]].concat()),
                _ => return Ok(()),
            }
        }
    }

    /// Visits at least the rows that have one of `hashes`, which ascend.
    pub(super) fn rows_with(&self, hashes: &[KeyHash], visit: VisitRow<'_>) -> Result<(), Error> {
        if let Some(held) = self.held() {
            let rows = |&hash: &KeyHash| held.between((hash, &[]), hash);
            let _ = hashes.iter().flat_map(rows).try_for_each(visit);
            return Ok(());
        }
        if !self.selection.trims_values() {
            return self.entries(hashes, &mut |entry| {
                row_of(entry).map_or(Continue(()), &mut *visit)
            });
        }
        for hashes in hashes.chunks(KEYS_PER_READ) {
            let mut keys = Vec::new();
            self.lookup(hashes, &mut |entry| {
                keys.extend(row_of(entry).map(|row| (row.hash, row.key.to_vec())));
                Continue(())
            })?;
            if self.visit_trimmed(&keys, visit)?.is_break() {
                break;
            }
        }
        Ok(())
    }

    /// The fingerprint under which a row is compared, from the one in the ledger.
    pub(super) fn fingerprint(
        &self,
        place: (KeyHash, &[u8]),
        kept: Option<Fingerprint>,
    ) -> Result<Option<Fingerprint>, Error> {
        match self.held() {
            Some(held) => {
                let row = held.between(place, place.0).next();
                Ok(row
                    .filter(|row| row.key == place.1)
                    .map(|row| row.fingerprint))
            }
            None if kept.is_some() && self.selection.trims_values() => self.trimmed(place.1),
            None => Ok(kept),
        }
    }

    fn trimmed(&self, key: &[u8]) -> Result<Option<Fingerprint>, Error> {
        let Some(value) = self.view.value(self.at, key)? else {
            return Ok(None);
        };
        let row = (self.view).hash_row(self.at, key, &value.bytes, self.selection)?;
        Ok(row.map(|row| row.fingerprint))
    }

    fn visit_trimmed(
        &self,
        keys: &[(KeyHash, Vec<u8>)],
        visit: VisitRow<'_>,
    ) -> Result<ControlFlow<()>, Error> {
        self.cancel.check()?;
        for (hash, key) in keys {
            let row = self.trimmed(key)?.map(|fingerprint| PageRow {
                hash: *hash,
                key,
                fingerprint,
            });
            if row.is_some_and(|row| visit(row).is_break()) {
                return Ok(Break(()));
            }
        }
        Ok(Continue(()))
    }

    /// Visits at least the ledger's entries that have one of `hashes`, in the cheaper way.
    pub(super) fn entries(&self, hashes: &[KeyHash], visit: VisitEntry<'_>) -> Result<(), Error> {
        let (Some(&first), Some(&last)) = (hashes.first(), hashes.last()) else {
            return Ok(());
        };
        let rows = self.family.sketch.digest().rows;
        let between = (u128::from(rows) * u128::from(last.0 - first.0)) >> 32;
        if between < ENTRIES_PER_LOOKUP * (hashes.len() as u128 - 1) {
            self.scan((first, &[]), last, visit)
        } else {
            self.lookup(hashes, visit)
        }
    }

    fn lookup(&self, hashes: &[KeyHash], visit: VisitEntry<'_>) -> Result<(), Error> {
        let visit = &mut self.only_chosen(visit);
        self.view.lookup(self.at, hashes, visit)?;
        self.cancel.check()
    }

    fn scan(
        &self,
        from: (KeyHash, &[u8]),
        last: KeyHash,
        visit: VisitEntry<'_>,
    ) -> Result<(), Error> {
        let visit = &mut self.only_chosen(visit);
        self.view.scan(self.at, from, last, visit)?;
        self.cancel.check()
    }

    /// It also stops once the exchange is cancelled.
    fn only_chosen(&self, visit: VisitEntry<'_>) -> impl FnMut(Entry<'_>) -> ControlFlow<()> {
        let takes_all = self.selection.takes_all_keys();
        let mut visited = 0u64;
        move |entry| {
            visited += 1;
            if visited.is_multiple_of(ENTRIES_PER_CHECK) && self.cancel.is_cancelled() {
                Break(())
            } else if takes_all || self.covers(entry.key) {
                visit(entry)
            } else {
                Continue(())
            }
        }
    }
}

fn row_of(entry: Entry<'_>) -> Option<PageRow<'_>> {
    Some(PageRow {
        hash: entry.hash,
        key: entry.key,
        fingerprint: entry.fingerprint?,
    })
}
