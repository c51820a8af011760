//! Reads rows in order of key, for a copy into an empty family.

use std::collections::VecDeque;
use std::ops::ControlFlow::{Break, Continue};
use std::ops::Range;

use rocksync_sketch::HashedRow;

use super::ledger::Ledger;
use super::lookups::{check_key_len, in_ledger_order};
use crate::wire::{Fetched, Place, Scanned, ScannedRow, Standing};
use crate::{Error, MAX_VALUE_LEN, Selection};

/// The most rows in a page.
const PAGE_ROWS: usize = 1 << 15;
/// The most rows in a stretch, with those that the family's rules leave out.
const STRETCH_ROWS: usize = 5 * PAGE_ROWS;
/// A scan looks this often at whether it is cancelled.
const ROWS_PER_CHECK: usize = 256;

/// Neighbouring rows, which share one pass over the ledger.
#[derive(Default)]
pub(super) struct Stretch {
    /// Each key, and after it the value.
    bytes: Vec<u8>,
    /// Those that are in no page yet.
    rows: VecDeque<Row>,
    /// The first key that was not read, if there is one.
    pub(super) next: Option<Vec<u8>>,
}

struct Row {
    hashed: HashedRow,
    key: Range<u32>,
    /// `None` if the value is too large to send.
    value_end: Option<u32>,
    standing: Option<Standing>,
}

impl Stretch {
    /// An empty one, after which the rows from `next` on are read.
    pub(super) fn before(next: &[u8]) -> Self {
        Self {
            next: Some(next.to_vec()),
            ..Self::default()
        }
    }

    pub(super) fn is_empty(&self) -> bool {
        self.rows.is_empty()
    }

    fn slice(&self, range: Range<u32>) -> &[u8] {
        &self.bytes[range.start as usize..range.end as usize]
    }

    fn push(&mut self, hashed: HashedRow, key: &[u8], value: &[u8]) -> Result<(), Error> {
        check_key_len(key.len())?;
        let start = self.bytes.len() as u32;
        let mut add = |bytes| {
            self.bytes.extend_from_slice(bytes);
            self.bytes.len() as u32
        };
        self.rows.push_back(Row {
            hashed,
            key: start..add(key),
            value_end: (value.len() <= MAX_VALUE_LEN).then(|| add(value)),
            standing: None,
        });
        Ok(())
    }

    /// Takes rows until they have reached `limit`.
    pub(super) fn take_page(&mut self, limit: usize) -> Scanned {
        let mut rows = Vec::with_capacity(self.rows.len().min(PAGE_ROWS));
        let mut len = 0;
        while len < limit
            && rows.len() < PAGE_ROWS
            && let Some(row) = self.rows.pop_front()
        {
            len += (row.value_end.unwrap_or(row.key.end) - row.key.start) as usize;
            let is_held = |own: &Standing| own.fingerprint == Some(row.hashed.fingerprint);
            let fetched = match (row.standing.filter(is_held), row.value_end) {
                (None, _) => Fetched::Changed,
                (Some(_), None) => Fetched::TooLarge,
                (Some(standing), Some(end)) => Fetched::Row {
                    value: Some(self.slice(row.key.end..end).to_vec()),
                    version: Some(standing.version),
                },
            };
            let place = Place {
                hash: row.hashed.hash,
                key: self.slice(row.key).to_vec(),
            };
            rows.push(ScannedRow { place, fetched });
        }
        let more = !self.rows.is_empty() || self.next.is_some();
        Scanned { rows, more }
    }
}

impl Ledger<'_> {
    /// The next `len` bytes of rows, and at least one if there is any. `None` if the store cannot
    /// read them. They follow those of `stretch`, and take its memory.
    pub(super) fn stretch(
        &self,
        mut stretch: Stretch,
        len: usize,
    ) -> Result<Option<Stretch>, Error> {
        while stretch.is_empty()
            && let Some(from) = stretch.next.take()
        {
            self.cancel.check()?;
            stretch.bytes.clear();
            match self.read(&mut stretch, &from, len) {
                Ok(true) => {}
                Ok(false) | Err(Error::NotReady(_)) => return Ok(None),
                Err(error) => return Err(error),
            }
            let place = |at: usize| {
                let row = &stretch.rows[at];
                (row.hashed.hash, stretch.slice(row.key.clone()))
            };
            // On this thread alone, since those of the pool may be waiting for it.
            for (at, standing) in self.find(&in_ledger_order(stretch.rows.len(), place), place)? {
                stretch.rows[at].standing = standing.fingerprint.map(|_| standing);
            }
            // A row that the ledger lacks is in no digest, so no other route finds it either.
            stretch.rows.retain(|row| row.standing.is_some());
        }
        Ok(Some(stretch))
    }

    /// Says whether the store could.
    fn read(&self, stretch: &mut Stretch, from: &[u8], len: usize) -> Result<bool, Error> {
        let whole_values = Selection::default();
        let mut visited = 0;
        let mut met = 0;
        for (start, end) in self.selection.ranges() {
            if end.is_some_and(|end| end <= from) {
                continue;
            }
            let mut outcome = Ok(());
            let range = Some((start.max(from), end));
            let served = self.view.scan_rows(self.at, range, &mut |key, value| {
                met += 1;
                if met % ROWS_PER_CHECK == 0 && self.cancel.is_cancelled() {
                    return Break(());
                }
                // Where a page ends must not tell a peer of the rows outside its bounds.
                if !self.covers(key) {
                    return Continue(());
                }
                if stretch.bytes.len() >= len || visited == STRETCH_ROWS {
                    stretch.next = Some(key.to_vec());
                    return Break(());
                }
                visited += 1;
                outcome = match self.view.hash_row(self.at, key, value, &whole_values) {
                    Ok(Some(row)) => stretch.push(row, key, value),
                    hashed => hashed.map(drop),
                };
                if outcome.is_ok() {
                    Continue(())
                } else {
                    Break(())
                }
            })?;
            outcome?;
            self.cancel.check()?;
            if !served {
                return Ok(false);
            }
            if stretch.next.is_some() {
                break;
            }
        }
        Ok(true)
    }
}
