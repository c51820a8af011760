//! One record of the MANIFEST. The tags are those of RocksDB's `VersionEdit`.

use std::hash::Hasher;

use siphasher::sip128::{Hasher128, SipHasher13};

use crate::cursor::{Cursor, push_slice, push_varint};

const COMPARATOR: u32 = 1;
const LOG_NUMBER: u32 = 2;
const NEXT_FILE: u32 = 3;
const LAST_SEQUENCE: u32 = 4;
const COMPACT_CURSOR: u32 = 5;
const DELETED_FILE: u32 = 6;
const NEW_FILE: u32 = 7;
const PREVIOUS_LOG: u32 = 9;
const OLDEST_LOG: u32 = 10;
const NEW_FILE_2: u32 = 100;
const NEW_FILE_3: u32 = 102;
const NEW_FILE_4: u32 = 103;
const FAMILY: u32 = 200;
const FAMILY_ADD: u32 = 201;
const FAMILY_DROP: u32 = 202;
const LAST_FAMILY: u32 = 203;
const ATOMIC_GROUP: u32 = 300;
const BLOB_FILE: u32 = 400;
const BLOB_GARBAGE: u32 = 401;
const IGNORABLE: u32 = 1 << 13;

/// The fields of a table file.
const END: u32 = 1;
const OLDEST_LOG_IN_TABLE: u32 = 3;
const OLDEST_BLOB_FILE: u32 = 4;
const UNIQUE_ID: u32 = 12;
const EPOCH: u32 = 13;
const PATH: u32 = 65;

/// A kind of record, in the first byte of a key's trailer.
const WIDE_COLUMNS: u8 = 0x16;

/// The trailer of a largest key that is only the end of a deleted range.
const RANGE_END: [u8; 8] = [0x0f, 0xff, 0xff, 0xff, 0xff, 0xff, 0xff, 0xff];

/// The keys from `start` up to but not including `end`. It holds only for bytewise order.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct KeySpan {
    pub(crate) start: Vec<u8>,
    pub(crate) end: Vec<u8>,
}

impl KeySpan {
    pub(super) fn joined(self, other: Self) -> Self {
        Self {
            start: self.start.min(other.start),
            end: self.end.max(other.end),
        }
    }
}

#[derive(Default)]
pub(crate) struct Edit {
    pub(crate) family: u32,
    pub(crate) created: Option<Vec<u8>>,
    pub(crate) dropped: bool,
    pub(crate) comparator: Option<Vec<u8>>,
    /// The oldest log that the family needs. Flushes and listings say it, and ingestions do not.
    pub(crate) log_number: Option<u64>,
    pub(crate) oldest_log: Option<u64>,
    pub(crate) next_file: Option<u64>,
    pub(crate) last_sequence: Option<u64>,
    pub(crate) last_family: Option<u64>,
    /// How many more edits must follow for this one to count.
    pub(crate) group_left: u64,
    pub(crate) added: Vec<Table>,
    pub(crate) removed: Vec<u64>,
}

#[derive(Clone, Default)]
pub(crate) struct Table {
    pub(crate) number: u64,
    pub(crate) size: u64,
    /// Which of the family's directories holds it.
    pub(crate) path: u64,
    /// Orders the files of level 0. Releases before 7.9 have none.
    pub(crate) epoch: Option<u64>,
    pub(super) oldest: u64,
    newest: u64,
    smallest: Vec<u8>,
    largest: Vec<u8>,
    other_fields: Vec<(u32, Vec<u8>)>,
}

impl Edit {
    pub(crate) fn parse(record: &[u8]) -> Option<Self> {
        let mut rest = Cursor(record);
        let mut edit = Self::default();
        while !rest.is_empty() {
            match rest.varint32()? {
                COMPARATOR => edit.comparator = Some(rest.slice()?.to_vec()),
                LOG_NUMBER => edit.log_number = Some(rest.varint()?),
                NEXT_FILE => edit.next_file = Some(rest.varint()?),
                LAST_SEQUENCE => edit.last_sequence = Some(rest.varint()?),
                OLDEST_LOG => edit.oldest_log = Some(rest.varint()?),
                LAST_FAMILY => edit.last_family = Some(rest.varint()?),
                ATOMIC_GROUP => edit.group_left = rest.varint()?,
                PREVIOUS_LOG => rest.varint().map(drop)?,
                COMPACT_CURSOR => rest.varint().and_then(|_level| rest.slice()).map(drop)?,
                DELETED_FILE => {
                    let _level = rest.varint()?;
                    edit.removed.push(rest.varint()?);
                }
                tag @ (NEW_FILE | NEW_FILE_2 | NEW_FILE_3 | NEW_FILE_4) => {
                    let table = Table::parse(tag, &mut rest, &mut edit.oldest_log)?;
                    edit.added.push(table);
                }
                FAMILY => edit.family = rest.varint32()?,
                FAMILY_ADD => edit.created = Some(rest.slice()?.to_vec()),
                FAMILY_DROP => edit.dropped = true,
                tag @ (BLOB_FILE | BLOB_GARBAGE) => skip_blob_file(tag == BLOB_FILE, &mut rest)?,
                tag if tag & IGNORABLE != 0 => rest.slice().map(drop)?,
                _ => return None,
            }
        }
        Some(edit)
    }

    /// The record of an edit that creates a family or adds tables, which go to level 0.
    pub(crate) fn to_record(&self) -> Vec<u8> {
        let mut out = Vec::new();
        for (tag, number) in [
            (FAMILY, Some(self.family.into())),
            (LOG_NUMBER, self.log_number),
            (NEXT_FILE, self.next_file),
            (LAST_SEQUENCE, self.last_sequence),
            (LAST_FAMILY, self.last_family),
        ] {
            if let Some(number) = number {
                push_varint(&mut out, tag.into());
                push_varint(&mut out, number);
            }
        }
        for (tag, name) in [(COMPARATOR, &self.comparator), (FAMILY_ADD, &self.created)] {
            if let Some(name) = name {
                push_field(&mut out, tag, name);
            }
        }
        self.added.iter().for_each(|table| table.push_to(&mut out));
        out
    }
}

impl Table {
    fn parse(tag: u32, rest: &mut Cursor<'_>, oldest_log: &mut Option<u64>) -> Option<Self> {
        let _level = rest.varint()?;
        let mut table = Self {
            number: rest.varint()?,
            path: if tag == NEW_FILE_3 { rest.varint()? } else { 0 },
            size: rest.varint()?,
            smallest: rest.slice()?.to_vec(),
            largest: rest.slice()?.to_vec(),
            ..Self::default()
        };
        if tag != NEW_FILE {
            table.oldest = rest.varint()?;
            table.newest = rest.varint()?;
        }
        while tag == NEW_FILE_4
            && let field = rest.varint32()?
            && field != END
        {
            let mut bytes = Cursor(rest.slice()?);
            match field {
                PATH => table.path = bytes.byte()?.into(),
                EPOCH => table.epoch = Some(bytes.varint()?),
                OLDEST_LOG_IN_TABLE => *oldest_log = Some(bytes.u64()?),
                _ => table.other_fields.push((field, bytes.0.to_vec())),
            }
        }
        Some(table)
    }

    fn push_to(&self, out: &mut Vec<u8>) {
        for number in [NEW_FILE_4.into(), 0, self.number, self.size] {
            push_varint(out, number);
        }
        push_slice(out, &self.smallest);
        push_slice(out, &self.largest);
        push_varint(out, self.oldest);
        push_varint(out, self.newest);
        for (field, bytes) in &self.other_fields {
            push_field(out, *field, bytes);
        }
        if let Some(epoch) = self.epoch {
            let mut bytes = Vec::new();
            push_varint(&mut bytes, epoch);
            push_field(out, EPOCH, &bytes);
        }
        push_varint(out, END.into());
    }

    /// One of the blob files that hold its values, if any does.
    pub(super) fn blob_file(&self) -> Option<u64> {
        let mut fields = self.other_fields.iter();
        Cursor(&fields.find(|(field, _)| *field == OLDEST_BLOB_FILE)?.1).varint()
    }

    /// The keys that it can hold or delete.
    pub(super) fn span(&self) -> Option<KeySpan> {
        let (start, _) = self.smallest.split_last_chunk::<8>()?;
        let (last, trailer) = self.largest.split_last_chunk()?;
        let mut end = last.to_vec();
        end.extend((*trailer != RANGE_END).then_some(0));
        let start = start.to_vec();
        (start < end).then_some(KeySpan { start, end })
    }

    /// Whether its first or last record is a row with wide columns.
    pub(super) fn ends_in_wide_columns(&self) -> bool {
        let is_wide = |key: &[u8]| matches!(key, [.., WIDE_COLUMNS, _, _, _, _, _, _, _]);
        is_wide(&self.smallest) || is_wide(&self.largest)
    }

    /// Seals hold sums of these, so it is part of the state's format.
    pub(super) fn hash(&self) -> u128 {
        let mut hasher = SipHasher13::new();
        hasher.write(&self.smallest);
        hasher.write(&self.largest);
        for field in [self.number, self.size, self.oldest, self.newest] {
            hasher.write(&field.to_le_bytes());
        }
        for (_, id) in (self.other_fields.iter()).filter(|(field, _)| *field == UNIQUE_ID) {
            hasher.write(id);
        }
        hasher.finish128().as_u128()
    }
}

fn push_field(out: &mut Vec<u8>, tag: u32, bytes: &[u8]) {
    push_varint(out, tag.into());
    push_slice(out, bytes);
}

fn skip_blob_file(is_addition: bool, rest: &mut Cursor<'_>) -> Option<()> {
    (0..3).try_for_each(|_| rest.varint().map(drop))?;
    if is_addition {
        (0..2).try_for_each(|_| rest.slice().map(drop))?;
    }
    while rest.varint32()? != 0 {
        rest.slice()?;
    }
    Some(())
}
