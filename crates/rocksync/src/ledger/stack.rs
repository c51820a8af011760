//! A ledger as its readers see it: runs, of which the newest to hold a key counts.

use std::cmp::Ordering;
use std::ops::ControlFlow::{self, Break, Continue};
use std::sync::Arc;

use rocksync_protocol::Entry;
use rocksync_sketch::{KeyHash, Part};

use super::run::{END, LONGEST_READ, Run, RunReader};
use super::{Held, Known, Wanted};
use crate::error::Trouble;

/// Views wait for the slice that is running, so none has many more entries than this.
pub(crate) const SLICE_ENTRIES: usize = 1 << 18;

type EntryVisitor<'a> = &'a mut dyn FnMut(Entry<'_>) -> ControlFlow<()>;

/// One state of a family's ledger. Holding it keeps that state readable.
#[derive(Clone, Default)]
pub(crate) struct Ledger {
    /// The oldest first.
    pub(super) runs: Vec<Arc<Run>>,
}

impl Ledger {
    /// What it holds for each of `wanted`, which ascend by key hash and then by key.
    pub(crate) fn find(&self, wanted: &[Wanted<'_>]) -> Result<Vec<Held>, Trouble> {
        let found = find_in(&self.runs, wanted)?;
        Ok(found.into_iter().map(Option::unwrap_or_default).collect())
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.runs.is_empty()
    }

    /// The same, for keys in any order.
    pub(crate) fn find_unsorted(&self, wanted: &[Wanted<'_>]) -> Result<Vec<Held>, Trouble> {
        let (order, sorted) = in_order(wanted);
        let mut found = vec![Held::default(); wanted.len()];
        for (index, held) in order.into_iter().zip(self.find(&sorted)?) {
            found[index] = held;
        }
        Ok(found)
    }

    /// For keys in any order: whether each differs from what `older` holds, or is marked as written
    /// after commit `since`, which made `older`. Runs that both have are read only for keys that others hold.
    pub(crate) fn changed_since(
        &self,
        older: &Self,
        since: u64,
        wanted: &[Wanted<'_>],
    ) -> Result<Vec<bool>, Trouble> {
        let pairs = self.runs.iter().zip(&older.runs);
        let shared = pairs.take_while(|(a, b)| Arc::ptr_eq(a, b)).count();
        let mut changed = vec![false; wanted.len()];
        if shared == self.runs.len().max(older.runs.len()) {
            return Ok(changed);
        }
        let (order, sorted) = in_order(wanted);
        let now = find_in(&self.runs[shared..], &sorted)?;
        let then = find_in(&older.runs[shared..], &sorted)?;
        let is_lopsided = |at: &usize| now[*at].is_some() != then[*at].is_some();
        let lopsided = (0..sorted.len()).filter(is_lopsided).map(|at| sorted[at]);
        let mut below = find_in(&self.runs[..shared], &Vec::from_iter(lopsided))?.into_iter();
        for (at, index) in order.into_iter().enumerate() {
            let below = is_lopsided(&at).then(|| below.next()).flatten().flatten();
            let [now, then] = [now[at], then[at]].map(|own| own.or(below).unwrap_or_default());
            changed[index] = now.known != then.known || now.written_in > since;
        }
        Ok(changed)
    }

    /// Visits the entries from `from` to the last whose key hash is `last`.
    pub(crate) fn scan(
        &self,
        from: (KeyHash, &[u8]),
        last: KeyHash,
        visit: EntryVisitor<'_>,
    ) -> Result<(), Trouble> {
        let mut readers = Vec::new();
        for run in &self.runs {
            let mut passed = 0;
            let first = run.blocks_of(from.0.0, &mut passed).start;
            let end = run.blocks_of(last.max(from.0).0, &mut passed).end;
            let mut reader = RunReader::new(run);
            reader.aim(end, 1);
            reader.seek(first, from.0.0)?;
            readers.push(reader);
        }
        let visited = newest_entries(&mut readers, last, |hash, reader| {
            shown(
                hash,
                reader,
                &mut |entry| match hash == from.0 && entry.key < from.1 {
                    true => Continue(()),
                    false => visit(entry),
                },
            )
        });
        visited.map(drop)
    }

    /// Visits a slice of the entries from `from` on, and gives where the next begins. It may end
    /// once `visit` breaks, but only between key hashes: a fold tells by the hash alone whether an
    /// entry has been visited.
    pub(crate) fn scan_slice(
        &self,
        from: KeyHash,
        mut visit: impl FnMut(Entry<'_>) -> ControlFlow<()>,
    ) -> Result<Option<KeyHash>, Trouble> {
        let mut visited = 0;
        let mut ends_after = None;
        let mut next = None;
        self.scan((from, &[]), Part::WHOLE.last(), &mut |entry| {
            let hash = entry.hash;
            if ends_after.is_some_and(|last| last != hash) {
                next = Some(hash);
                return Break(());
            }
            visited += 1;
            if visit(entry).is_break() || visited == SLICE_ENTRIES {
                ends_after = Some(hash);
            }
            Continue(())
        })?;
        Ok(next)
    }

    /// Visits the entries that have one of `hashes`, which ascend.
    pub(crate) fn lookup(
        &self,
        hashes: &[KeyHash],
        visit: EntryVisitor<'_>,
    ) -> Result<(), Trouble> {
        let mut readers: Vec<_> = self.runs.iter().map(|run| RunReader::new(run)).collect();
        let mut passed = vec![0; readers.len()];
        let mut last = None;
        for &hash in hashes {
            if last >= Some(hash) {
                continue;
            }
            last = Some(hash);
            for ((run, reader), passed) in self.runs.iter().zip(&mut readers).zip(&mut passed) {
                if run.filter.as_ref().is_some_and(|own| !own.may_hold(hash.0)) {
                    reader.hash = END;
                    continue;
                }
                let blocks = run.blocks_of(hash.0, passed);
                match hashes.len() as u64 > run.blocks() / 2 {
                    // Most pages are wanted, so they are read many at a time.
                    true => reader.aim(run.blocks(), LONGEST_READ),
                    false => reader.aim(blocks.end, blocks.end - blocks.start),
                }
                reader.seek(blocks.start, hash.0)?;
            }
            let show = |hash, reader: &RunReader<'_>| shown(hash, reader, visit);
            if newest_entries(&mut readers, hash, show)?.is_break() {
                break;
            }
        }
        Ok(())
    }
}

/// The newest entry of each of `wanted`, which ascend.
fn find_in(runs: &[Arc<Run>], wanted: &[Wanted<'_>]) -> Result<Vec<Option<Held>>, Trouble> {
    let mut found = vec![None; wanted.len()];
    let least = wanted.iter().map(|own| own.key).min().unwrap_or_default();
    let may_hold = |run: &&Arc<Run>| run.ceiling.as_deref().is_none_or(|own| own >= least);
    for run in runs.iter().rev().filter(may_hold) {
        run.find(wanted, &mut found)?;
    }
    Ok(found)
}

/// The keys in the ledger's order, and before them the index that each had.
fn in_order<'a>(wanted: &[Wanted<'a>]) -> (Vec<usize>, Vec<Wanted<'a>>) {
    let mut order = Vec::from_iter(wanted.iter().map(|own| own.hash).zip(0..));
    order.sort_unstable_by(|a: &(KeyHash, usize), b| {
        (a.0.cmp(&b.0)).then_with(|| wanted[a.1].key.cmp(wanted[b.1].key))
    });
    (order.into_iter().map(|(_, at)| (at, wanted[at]))).unzip()
}

#[inline]
fn shown(
    hash: KeyHash,
    reader: &RunReader<'_>,
    visit: EntryVisitor<'_>,
) -> Result<ControlFlow<()>, Trouble> {
    let (Held { known, .. }, key) = reader.entry()?;
    Ok(match known == Known::default() {
        true => Continue(()),
        false => visit(Entry {
            hash,
            key,
            fingerprint: known.fingerprint,
            version: known.version,
        }),
    })
}

/// Shows `visit` the reader with the newest entry of each key in turn, up to the key hash `last`.
/// The oldest run's reader is first.
#[inline]
pub(super) fn newest_entries(
    readers: &mut [RunReader<'_>],
    last: KeyHash,
    mut visit: impl FnMut(KeyHash, &RunReader<'_>) -> Result<ControlFlow<()>, Trouble>,
) -> Result<ControlFlow<()>, Trouble> {
    loop {
        // A reader's place is below its hash, so that plain minimums find the least two.
        let (mut least, mut second) = (END, END);
        for (place, reader) in readers.iter().enumerate() {
            let rank = reader.hash << 24 | place as u64;
            second = second.min(least.max(rank));
            least = least.min(rank);
        }
        let hash = least >> 24;
        if hash > last.0.into() {
            return Ok(Continue(()));
        }
        let mut newest = (least & 0xff_ffff) as usize;
        if second >> 24 == hash {
            newest = pass_over_older(readers, newest)?;
        }
        if visit(KeyHash(hash as u32), &readers[newest])?.is_break() {
            return Ok(Break(()));
        }
        readers[newest].advance()?;
    }
}

/// Of the readers that are at the key hash of reader `first`, gives the newest with the least key.
fn pass_over_older(readers: &mut [RunReader<'_>], first: usize) -> Result<usize, Trouble> {
    let hash = readers[first].hash;
    let mut chosen = first;
    for place in first + 1..readers.len() {
        if readers[place].hash == hash {
            let order = readers[place].entry()?.1.cmp(readers[chosen].entry()?.1);
            if order == Ordering::Equal {
                readers[chosen].advance()?;
            }
            if order != Ordering::Greater {
                chosen = place;
            }
        }
    }
    Ok(chosen)
}
