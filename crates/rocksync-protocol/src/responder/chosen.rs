//! The sketch of the chosen rows of a family.
//!
//! A store with partitions may have it. If not, it is summed when the view is opened: from the rows
//! in the ranges or from the ledger, whichever is less to read. Rows that fit in memory are kept, so
//! that nothing is read twice.

use std::ops::ControlFlow::{self, Break, Continue};
use std::sync::OnceLock;

use parking_lot::Mutex;
use rocksync_sketch::{Fingerprint, HashedRow, KeyHash, ShardedSketch};

use super::ledger::Ledger;
use crate::Error;
use crate::wire::PageRow;

/// The most memory that one exchange's kept rows take, over all its families.
pub(super) const MAX_HELD_BYTES: usize = 16 << 20;
/// About what a row takes in a ledger.
const LEDGER_ROW_BYTES: u64 = 48;
/// Beginning a range costs about as much as reading this many bytes.
const SEEK_BYTES: u64 = 1024;
/// How many rows are sorted and added to the sketch at a time.
const BATCH_ROWS: usize = 1 << 16;
const ROWS_PER_CHECK: u64 = 256;

pub(super) struct Chosen {
    pub(super) sketch: ShardedSketch,
    pub(super) is_of_partitions: bool,
    rows: OnceLock<HeldRows>,
    /// The bytes that its rows may take, until they have been looked for.
    room: Mutex<Option<usize>>,
}

impl Chosen {
    /// Sums the rows that `ledger` covers, and takes from `room` what it may keep of them.
    /// `is_held` says that a compaction filter or a deleted file may have taken rows from the view.
    pub(super) fn new(ledger: &Ledger<'_>, is_held: bool, room: &mut usize) -> Result<Self, Error> {
        let whole = &ledger.family.sketch;
        if let Some(selected) = &ledger.family.selected
            && !ledger.selection.trims_values()
        {
            let share = *room / (ledger.view.families().len() - ledger.at);
            *room -= share;
            let least = (selected.digest().rows).saturating_mul(size_of::<HeldRow>() as u64);
            return Ok(Self {
                sketch: selected.to_sharded(whole.params())?,
                is_of_partitions: true,
                rows: OnceLock::new(),
                room: Mutex::new((least <= share as u64).then_some(share)),
            });
        }
        let mut sum = Sum::new(whole, *room)?;
        if (is_held && !ledger.selection.trims_values()) || !ledger.sum_rows(&mut sum)? {
            sum = Sum::new(whole, *room)?;
            ledger.sum_entries(&mut sum)?;
        }
        ledger.cancel.check()?;
        let (sketch, rows) = sum.finish()?;
        *room -= rows.as_ref().map_or(0, HeldRows::bytes);
        Ok(Self {
            sketch,
            is_of_partitions: false,
            rows: rows.map(OnceLock::from).unwrap_or_default(),
            room: Mutex::new(None),
        })
    }

    pub(super) fn rows_at_hand(&self) -> Option<&HeldRows> {
        self.rows.get()
    }

    /// Reads the rows of a few partitions, to spare a pass over the whole family's ledger.
    pub(super) fn try_to_hold(&self, ledger: &Ledger<'_>) -> Result<(), Error> {
        // Other queries wait here, and then find the rows.
        let mut room = self.room.lock();
        let Some(room) = room.take() else {
            return Ok(());
        };
        let mut sum = Sum::new(&self.sketch, room)?;
        if ledger.sum_rows(&mut sum)?
            && let (sketch, Some(rows)) = sum.finish()?
            && sketch.digest() == self.sketch.digest()
        {
            self.rows.get_or_init(|| rows);
        }
        Ok(())
    }
}

/// Rows in the ledger's order.
#[derive(Default)]
pub(super) struct HeldRows {
    keys: Vec<u8>,
    rows: Vec<HeldRow>,
}

struct HeldRow {
    hash: KeyHash,
    key_start: u32,
    key_end: u32,
    fingerprint: Fingerprint,
}

impl HeldRow {
    fn with_key<'a>(&self, keys: &'a [u8]) -> PageRow<'a> {
        PageRow {
            hash: self.hash,
            key: &keys[self.key_start as usize..self.key_end as usize],
            fingerprint: self.fingerprint,
        }
    }
}

impl HeldRows {
    fn bytes(&self) -> usize {
        self.keys.len() + self.rows.len() * size_of::<HeldRow>()
    }

    /// Those from the first at or after `from` to the last whose hash is at most `last`.
    pub(super) fn between(
        &self,
        from: (KeyHash, &[u8]),
        last: KeyHash,
    ) -> impl Iterator<Item = PageRow<'_>> {
        let first = (self.rows).partition_point(|row| row.with_key(&self.keys).place() < from);
        (self.rows[first..].iter())
            .take_while(move |row| row.hash <= last)
            .map(|row| row.with_key(&self.keys))
    }
}

impl Ledger<'_> {
    fn sum_rows(&self, sum: &mut Sum) -> Result<bool, Error> {
        match self.read_rows(sum) {
            Err(Error::NotReady(_)) if !self.selection.trims_values() => Ok(false),
            read => read,
        }
    }

    /// Says whether that has given every row. Trimmed values can come from nowhere else. Whole
    /// ones are read only while that is cheaper than the ledger, and while all of them are kept:
    /// later queries would read the ledger, which lags a row that a compaction filter has dropped.
    fn read_rows(&self, sum: &mut Sum) -> Result<bool, Error> {
        let must = self.selection.trims_values();
        if self.selection.keys.is_all() && !must {
            return Ok(false);
        }
        let ledger_bytes = (self.family.sketch.digest().rows).saturating_mul(LEDGER_ROW_BYTES);
        let mut bytes = 0;
        let mut rows = 0u64;
        let mut stopped = None;
        let mut scan = |range: Option<(&[u8], Option<&[u8]>)>| {
            bytes += SEEK_BYTES;
            let served = self.view.scan_rows(self.at, range, &mut |key, value| {
                bytes += (key.len() + value.len()) as u64;
                rows += 1;
                let is_costly = !must && (bytes > ledger_bytes || sum.rows.is_none());
                let is_cancelled =
                    rows.is_multiple_of(ROWS_PER_CHECK) && self.cancel.is_cancelled();
                let added = self.add_row(key, value, sum);
                if is_costly || is_cancelled || added.is_err() {
                    stopped = Some(added);
                    return Break(());
                }
                Continue(())
            })?;
            self.cancel.check()?;
            let is_whole = served && (must || sum.rows.is_some());
            stopped
                .take()
                .map_or(Ok(is_whole), |added| added.map(|()| false))
        };
        for (at, range) in self.selection.ranges().enumerate() {
            if scan(Some(range))? {
                continue;
            }
            if !must {
                return Ok(false);
            }
            // A family in another order is read whole.
            return match at == 0 && scan(None)? {
                true => Ok(true),
                false => Err(Error::cannot_trim()),
            };
        }
        Ok(true)
    }

    fn add_row(&self, key: &[u8], value: &[u8], sum: &mut Sum) -> Result<(), Error> {
        if self.covers(key)
            && let Some(row) = self.view.hash_row(self.at, key, value, self.selection)?
        {
            sum.add(row, key)?;
        }
        Ok(())
    }

    fn sum_entries(&self, sum: &mut Sum) -> Result<(), Error> {
        let mut rows = 0u64;
        let mut added = Ok(());
        let visit = &mut |entry: crate::Entry<'_>| -> ControlFlow<()> {
            rows += 1;
            if let Some(fingerprint) = entry.fingerprint
                && self.covers(entry.key)
            {
                let hash = entry.hash;
                added = sum.add(HashedRow { hash, fingerprint }, entry.key);
            }
            if added.is_err() || (rows.is_multiple_of(ROWS_PER_CHECK) && self.cancel.is_cancelled())
            {
                return Break(());
            }
            Continue(())
        };
        (self.view).scan(self.at, (KeyHash(0), &[]), KeyHash(u32::MAX), visit)?;
        added
    }
}

struct Sum {
    sketch: ShardedSketch,
    batch: Vec<HashedRow>,
    rows: Option<HeldRows>,
    room: usize,
}

impl Sum {
    fn new(like: &ShardedSketch, room: usize) -> Result<Self, Error> {
        Ok(Self {
            sketch: ShardedSketch::new(like.scheme().clone(), like.params(), like.shard_bits())?,
            batch: Vec::new(),
            rows: Some(HeldRows::default()),
            room,
        })
    }

    fn add(&mut self, row: HashedRow, key: &[u8]) -> Result<(), Error> {
        let more = key.len() + size_of::<HeldRow>();
        self.rows.take_if(|held| held.bytes() + more > self.room);
        if let Some(held) = &mut self.rows {
            let key_start = held.keys.len() as u32;
            held.keys.extend_from_slice(key);
            held.rows.push(HeldRow {
                hash: row.hash,
                key_start,
                key_end: held.keys.len() as u32,
                fingerprint: row.fingerprint,
            });
        }
        self.batch.push(row);
        if self.batch.len() == BATCH_ROWS {
            self.flush()?;
        }
        Ok(())
    }

    fn flush(&mut self) -> Result<(), Error> {
        self.batch.sort_unstable_by_key(|row| row.hash);
        self.sketch.apply(&self.batch, &[])?;
        self.batch.clear();
        Ok(())
    }

    fn finish(mut self) -> Result<(ShardedSketch, Option<HeldRows>), Error> {
        self.flush()?;
        if let Some(HeldRows { keys, rows }) = &mut self.rows {
            rows.sort_unstable_by(|a, b| a.with_key(keys).place().cmp(&b.with_key(keys).place()));
            rows.shrink_to_fit();
            keys.shrink_to_fit();
        }
        Ok((self.sketch, self.rows))
    }
}
