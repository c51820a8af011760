//! The sketch of the chosen rows of a family, where the store keeps none.
//!
//! It is summed once, when the view is opened: from the rows in the ranges or from the ledger,
//! whichever is less to read. Rows that fit in memory are kept, so that nothing is read twice.

use std::ops::ControlFlow::{self, Break, Continue};

use rocksync_sketch::{Fingerprint, HashedRow, KeyHash, ShardedSketch};

use crate::wire::PageRow;
use crate::{Cancel, Error, Selection, View};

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
    /// `None` if they are too many.
    pub(super) rows: Option<HeldRows>,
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
    pub(super) fn bytes(&self) -> usize {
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

/// One family of a view, and what is wanted of it.
pub(super) struct Choice<'a> {
    pub(super) view: &'a dyn View,
    pub(super) family: usize,
    pub(super) selection: &'a Selection,
    pub(super) cancel: &'a Cancel,
    /// Whether the view is a held one, whose rows a compaction filter or a deleted file may have taken since.
    pub(super) is_held: bool,
    /// How many bytes of rows may be kept.
    pub(super) room: usize,
}

impl Choice<'_> {
    pub(super) fn sum(&self, kept: &ShardedSketch) -> Result<Chosen, Error> {
        let mut sum = Sum::new(kept, self.room)?;
        let is_whole = match self.read_rows(kept, &mut sum) {
            Err(Error::NotReady(_)) if !self.selection.trims_values() => false,
            read => read?,
        };
        if !is_whole {
            sum = Sum::new(kept, self.room)?;
            self.read_ledger(&mut sum)?;
        }
        self.cancel.check()?;
        sum.finish()
    }

    /// Says whether that has given every row. Trimmed values can come from nowhere else. Whole
    /// ones are read only while that is cheaper than the ledger, and while all of them are kept:
    /// later queries would read the ledger, which lags a row that a compaction filter has dropped.
    fn read_rows(&self, kept: &ShardedSketch, sum: &mut Sum) -> Result<bool, Error> {
        let must = self.selection.trims_values();
        if self.is_held && !must {
            return Ok(false);
        }
        let ledger_bytes = kept.digest().rows.saturating_mul(LEDGER_ROW_BYTES);
        let mut bytes = 0;
        let mut rows = 0u64;
        let mut stopped = None;
        let mut scan = |range: Option<(&[u8], Option<&[u8]>)>| {
            bytes += SEEK_BYTES;
            let served = self.view.scan_rows(self.family, range, &mut |key, value| {
                bytes += (key.len() + value.len()) as u64;
                rows += 1;
                let is_costly = !must && (bytes > ledger_bytes || sum.rows.is_none());
                let is_cancelled =
                    rows.is_multiple_of(ROWS_PER_CHECK) && self.cancel.is_cancelled();
                let added = self.add(key, value, sum);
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

    fn add(&self, key: &[u8], value: &[u8], sum: &mut Sum) -> Result<(), Error> {
        if self.selection.contains(key)
            && let Some(row) = self
                .view
                .hash_row(self.family, key, value, self.selection)?
        {
            sum.add(row, key)?;
        }
        Ok(())
    }

    fn read_ledger(&self, sum: &mut Sum) -> Result<(), Error> {
        let mut rows = 0u64;
        let mut added = Ok(());
        let visit = &mut |entry: crate::Entry<'_>| -> ControlFlow<()> {
            rows += 1;
            if let Some(fingerprint) = entry.fingerprint
                && self.selection.contains(entry.key)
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
        (self.view).scan(self.family, (KeyHash(0), &[]), KeyHash(u32::MAX), visit)?;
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

    fn finish(mut self) -> Result<Chosen, Error> {
        self.flush()?;
        if let Some(HeldRows { keys, rows }) = &mut self.rows {
            rows.sort_unstable_by(|a, b| a.with_key(keys).place().cmp(&b.with_key(keys).place()));
            rows.shrink_to_fit();
            keys.shrink_to_fit();
        }
        Ok(Chosen {
            sketch: self.sketch,
            rows: self.rows,
        })
    }
}
