//! The records of a RocksDB write batch, which the queue and the WAL both hold.
//!
//! `WriteBatch::iterate_cf` stops silently at records that it does not know, so the bytes are parsed here.

use std::cell::RefCell;

use rocksdb::{AsColumnFamilyRef, WriteBatch};

use crate::cursor::{Cursor, push_slice, push_varint};

/// A sequence number and a count come before the records.
const HEADER_LEN: usize = 12;

/// The tag of a record that is logged, and touches no row.
pub(crate) const LOG_DATA: u8 = 0x03;

/// The id of the column family named `default`.
pub(crate) const DEFAULT_FAMILY: u32 = 0;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Record<'a> {
    pub(crate) family: u32,
    pub(crate) key: &'a [u8],
    pub(crate) effect: Effect<'a>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Effect<'a> {
    Put(&'a [u8]),
    Delete,
    SingleDelete,
    /// A put of wide columns, of which a read shows only the unnamed one.
    WideColumns,
    /// Only a read tells what the row became, as after a merge.
    Opaque,
    /// Deletes from the record's key up to this one.
    DeleteUntil(&'a [u8]),
}

impl Record<'_> {
    /// Appends it in the batch's own encoding.
    #[inline]
    pub(crate) fn push_to(&self, out: &mut Vec<u8>) {
        let (tag, operand) = match self.effect {
            Effect::Put(value) => (0x05, Some(value)),
            Effect::Delete => (0x04, None),
            Effect::SingleDelete => (0x08, None),
            Effect::WideColumns => (0x17, Some(&[][..])),
            Effect::Opaque => (0x06, Some(&[][..])),
            Effect::DeleteUntil(end) => (0x0e, Some(end)),
        };
        out.push(tag);
        push_varint(out, self.family.into());
        push_slice(out, self.key);
        if let Some(operand) = operand {
            push_slice(out, operand);
        }
    }

    /// Whether it is a range delete of its own key alone, in bytewise order, as a repair writes.
    pub(crate) fn is_range_of_one(&self) -> bool {
        matches!(self.effect, Effect::DeleteUntil([start @ .., 0]) if start == self.key)
    }

    pub(crate) fn without_value(self) -> Self {
        match self.effect {
            Effect::Put(_) => Self {
                effect: Effect::Opaque,
                ..self
            },
            _ => self,
        }
    }
}

pub(crate) fn header(sequence: u64, count: u32) -> Vec<u8> {
    [&sequence.to_le_bytes()[..], &count.to_le_bytes()].concat()
}

/// A logged batch's first sequence number.
pub(crate) fn start(batch: &[u8]) -> Option<u64> {
    Cursor(batch.get(..HEADER_LEN)?)
        .array()
        .map(u64::from_le_bytes)
}

/// Changes the tag of a single delete.
pub(crate) fn make_ordinary_delete(tag: &mut u8) {
    *tag = if *tag == 0x07 { 0x00 } else { 0x04 };
}

/// A whole batch: how many sequence numbers it takes, and its records.
pub(crate) fn split(batch: &[u8]) -> (u32, &[u8]) {
    match batch.split_first_chunk::<HEADER_LEN>() {
        Some(([.., a, b, c, d], records)) => (u32::from_le_bytes([*a, *b, *c, *d]), records),
        None => (0, &[]),
    }
}

/// A record of an unknown kind, or a cut one. What follows it cannot be read.
#[derive(Debug, PartialEq, Eq)]
pub(crate) struct Unreadable;

pub(crate) struct Records<'a> {
    rest: Cursor<'a>,
    /// Whether a two-phase-commit marker has passed. In the WAL, the records beside one may never commit.
    pub(crate) two_phase: bool,
    /// How far from the end the last record starts.
    pub(crate) left_at_last: usize,
}

impl<'a> Records<'a> {
    pub(crate) fn new(records: &'a [u8]) -> Self {
        Self {
            rest: Cursor(records),
            two_phase: false,
            left_at_last: 0,
        }
    }

    /// The next record, or `Some(None)` for one that touches no row.
    #[inline]
    fn read(&mut self) -> Option<Option<Record<'a>>> {
        let rest = &mut self.rest;
        self.left_at_last = rest.0.len();
        let tag = rest.byte()?;
        let family = match tag {
            0x00..=0x02 | 0x07 | 0x0f | 0x11 | 0x16 | 0x18 => DEFAULT_FAMILY,
            0x04..=0x06 | 0x08 | 0x0e | 0x10 | 0x17 | 0x19 => rest.varint32()?,
            LOG_DATA => return rest.slice().map(|_log_data| None),
            0x0d => return Some(None),
            _ => return self.skip_marker(tag).map(|()| None),
        };
        let key = rest.slice()?;
        let effect = match tag {
            0x01 | 0x05 => Effect::Put(rest.slice()?),
            0x00 | 0x04 => Effect::Delete,
            0x07 | 0x08 => Effect::SingleDelete,
            0x16 | 0x17 => rest.slice().map(|_columns| Effect::WideColumns)?,
            0x0e | 0x0f => Effect::DeleteUntil(rest.slice()?),
            _ => rest.slice().map(|_operand| Effect::Opaque)?,
        };
        Some(Some(Record {
            family,
            key,
            effect,
        }))
    }

    fn skip_marker(&mut self, tag: u8) -> Option<()> {
        let slices = match tag {
            0x09 | 0x12 | 0x13 => 0,
            0x0a..=0x0c => 1,
            0x15 => 2,
            _ => return None,
        };
        self.two_phase = true;
        (0..slices).try_for_each(|_| self.rest.slice().map(drop))
    }
}

impl<'a> Iterator for Records<'a> {
    type Item = Result<Record<'a>, Unreadable>;

    #[inline]
    fn next(&mut self) -> Option<Self::Item> {
        while !self.rest.is_empty() {
            match self.read() {
                Some(Some(record)) => return Some(Ok(record)),
                Some(None) => {}
                None => {
                    self.rest = Cursor(&[]);
                    return Some(Err(Unreadable));
                }
            }
        }
        None
    }
}

/// Stands for the id of a family that no batch can name: one with user timestamps, or with `disallow_memtable_writes`.
pub(crate) const UNNAMED_FAMILY: u32 = u32::MAX;

/// A column family's id. No safe call gives it, but a batch that names the family holds it.
pub(crate) fn family_id(family: &impl AsColumnFamilyRef) -> u32 {
    thread_local!(static SCRATCH: RefCell<WriteBatch> = RefCell::default());
    let read = |batch: &mut WriteBatch| {
        batch.clear();
        batch.delete_cf(family, b"");
        let record = Records::new(split(batch.data()).1).flatten().next();
        record.map_or(UNNAMED_FAMILY, |record| record.family)
    };
    // The scratch batch is gone while a thread's destructors run.
    SCRATCH
        .try_with(|batch| read(&mut batch.borrow_mut()))
        .unwrap_or_else(|_| read(&mut WriteBatch::default()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_record_that_rocksdb_writes_is_read() {
        let dir = tempfile::tempdir().unwrap();
        let mut options = rocksdb::Options::default();
        options.create_if_missing(true);
        options.create_missing_column_families(true);
        let db = rocksdb::DB::open_cf(&options, dir.path(), ["a", "b"]).unwrap();
        let b = db.cf_handle("b").unwrap();

        let mut batch = WriteBatch::default();
        batch.put(b"p", b"1");
        batch.single_delete(b"s");
        batch.put_log_data(b"not a row");
        batch.delete_range_cf(&b, "from", "to");
        batch.single_delete_cf(&b, b"s");
        batch.merge_cf(&b, b"m", b"2");
        batch.delete(b"");
        let (count, records) = split(batch.data());

        let id = family_id(&b);
        let expected = [
            Record {
                family: 0,
                key: b"p",
                effect: Effect::Put(b"1"),
            },
            Record {
                family: 0,
                key: b"s",
                effect: Effect::SingleDelete,
            },
            Record {
                family: id,
                key: b"from",
                effect: Effect::DeleteUntil(b"to"),
            },
            Record {
                family: id,
                key: b"s",
                effect: Effect::SingleDelete,
            },
            Record {
                family: id,
                key: b"m",
                effect: Effect::Opaque,
            },
            Record {
                family: 0,
                key: b"",
                effect: Effect::Delete,
            },
        ];
        assert_eq!((id, count), (2, 6));
        assert_eq!(Records::new(records).collect::<Vec<_>>(), expected.map(Ok));

        let mut again = Vec::new();
        expected
            .iter()
            .for_each(|record| record.push_to(&mut again));
        assert_eq!(Records::new(&again).collect::<Vec<_>>(), expected.map(Ok));
    }

    #[test]
    fn an_unknown_or_cut_record_is_an_error_and_not_the_end() {
        for bytes in [
            &[0x7e, 1, b'k'][..],
            &[0x01, 1, b'k', 5, b'v'],
            &[0x05, 0xff, 0xff, 0xff, 0xff, 0x7f],
        ] {
            assert_eq!(Records::new(bytes).collect::<Vec<_>>(), [Err(Unreadable)]);
        }
    }
}
