//! What one side can ask of another, and the answers.

use std::sync::Arc;

use rocksync_sketch::{Digest, ElementDigest, Fingerprint, KeyHash, Params, Precision};

use super::codec::{Reader, Tagged, Wire, choice, record};
use super::frame::{Fields, Item};
use super::{Page, Parts, SoughtList};
use crate::{
    Error, ErrorKind, Outcome, RowRepair, Stamp, Status, Version, Versioning, ViewRequest,
};

/// `family` is a position in [`Opened::families`]. A `limit` is in bytes.
#[derive(Debug)]
pub(crate) enum Query {
    Status,
    /// Takes the view that every later query reads.
    Open(ViewRequest),
    Tally {
        family: usize,
        precision: Precision,
    },
    Digests {
        family: usize,
        parts: Parts,
    },
    /// The sketch of each part, less the first `skip` bytes of each.
    Sketches {
        family: usize,
        shape: Shape,
        skip: usize,
        parts: Parts,
    },
    /// Finds the rows behind elements.
    Name {
        family: usize,
        limit: usize,
        elements: SoughtList,
    },
    /// Lists rows from a hash and key on.
    Rows {
        family: usize,
        limit: usize,
        from_hash: KeyHash,
        from_key: Vec<u8>,
        last: KeyHash,
    },
    ElementDigest {
        family: usize,
    },
    /// Takes a second view, for `Recheck`.
    Look,
    Recheck(Vec<RowRef>),
    Versions(Vec<RowRef>),
    Values {
        limit: usize,
        rows: Vec<RowRef>,
    },
    /// Creates families, which take the next positions.
    Create(Vec<String>),
    Repair(Vec<Repair>),
    /// One of a later build.
    Unknown,
}

choice! { Query {
    1 => Status,
    2 => Open(request),
    3 => Tally { family, precision },
    4 => Digests { family, parts },
    5 => Sketches { family, shape, skip, parts },
    6 => Name { family, limit, elements },
    7 => Rows { family, limit, from_hash, from_key, last },
    8 => ElementDigest { family },
    9 => Look,
    10 => Recheck(rows),
    11 => Versions(rows),
    12 => Values { limit, rows },
    13 => Create(names),
    14 => Repair(repairs),
    255 => Unknown,
} }

/// The numbered fields of [`Query::Open`].
const KEYS: u64 = 1;
const EXCLUDED_FAMILIES: u64 = 2;
const IGNORED_BYTES: u64 = 3;

impl Item for Query {
    const UNKNOWN: Self = Self::Unknown;

    fn put_fields(&self, fields: &mut Fields) {
        let Self::Open(ViewRequest { selection, .. }) = self else {
            return;
        };
        if !selection.keys.is_all() {
            fields.put(KEYS, &*selection.keys);
        }
        if !selection.excluded_families.is_empty() {
            let names = Vec::from_iter(selection.excluded_families.iter().cloned());
            fields.put(EXCLUDED_FAMILIES, &names);
        }
        if selection.trims_values() {
            fields.put(IGNORED_BYTES, &selection.ignored);
        }
    }

    fn get_field(&mut self, number: u64, reader: &mut Reader<'_>) -> Result<bool, Error> {
        let Self::Open(ViewRequest { selection, .. }) = self else {
            return Ok(false);
        };
        match number {
            KEYS => selection.keys = Arc::new(reader.get()?),
            EXCLUDED_FAMILIES => (selection.excluded_families).extend(reader.get::<Vec<String>>()?),
            IGNORED_BYTES => selection.ignored = reader.get()?,
            _ => return Ok(false),
        }
        Ok(true)
    }
}

/// Each answers the query that has its name and tag.
#[derive(Debug)]
pub(crate) enum Answer {
    Failed(Failure),
    Status(Status),
    Open(Opened),
    Tally(Vec<u8>),
    Digests(Vec<Digest>),
    Sketches(Vec<u8>),
    /// `None` if the keys exceed the limit.
    Name(Option<Named>),
    Rows(Page),
    ElementDigest(ElementDigest),
    Look,
    /// Whether each row is the same in both views.
    Recheck(Vec<bool>),
    Versions(Vec<Option<Standing>>),
    /// For the first rows asked for, and at least one.
    Values(Vec<Fetched>),
    Create,
    Repair(Vec<Outcome>),
    /// The query was one of a later build. The exchange goes on.
    Unknown,
}

choice! { Answer {
    0 => Failed(failure),
    1 => Status(status),
    2 => Open(opened),
    3 => Tally(counters),
    4 => Digests(digests),
    5 => Sketches(bytes),
    6 => Name(named),
    7 => Rows(page),
    8 => ElementDigest(digest),
    9 => Look,
    10 => Recheck(same),
    11 => Versions(standings),
    12 => Values(values),
    13 => Create,
    14 => Repair(outcomes),
    255 => Unknown,
} }

/// The numbered fields of [`Answer::Open`].
const RULE: u64 = 2;

impl Item for Answer {
    const UNKNOWN: Self = Self::Unknown;

    fn put_fields(&self, fields: &mut Fields) {
        if let Self::Open(opened) = self
            && !opened.rule.is_empty()
        {
            fields.put(RULE, &opened.rule);
        }
    }

    fn get_field(&mut self, number: u64, reader: &mut Reader<'_>) -> Result<bool, Error> {
        match (self, number) {
            (Self::Open(opened), RULE) => opened.rule = reader.get()?,
            _ => return Ok(false),
        }
        Ok(true)
    }
}

#[derive(Debug)]
pub(crate) struct Failure {
    pub(crate) kind: ErrorKind,
    pub(crate) message: String,
}

record! { Failure { kind, message } }

#[derive(Debug, Default)]
pub(crate) struct Opened {
    pub(crate) hash_key_id: [u8; 8],
    pub(crate) taken_at: Stamp,
    pub(crate) families: Vec<FamilySummary>,
    pub(crate) left_out: Vec<String>,
    /// Every covered family, if one that was asked for is not among them.
    pub(crate) known: Vec<String>,
    /// Names the rows that the view shows of each family. It is empty for all of them.
    pub(crate) rule: String,
}

record! { Opened { hash_key_id, taken_at, families, left_out, known, .. } }

#[derive(Clone, Debug)]
pub(crate) struct FamilySummary {
    pub(crate) name: String,
    pub(crate) digest: Digest,
    pub(crate) kept: Shape,
    pub(crate) shard_bits: u32,
    pub(crate) rules: String,
    pub(crate) versioning: Versioning,
    pub(crate) horizon: Option<Stamp>,
}

record! { FamilySummary { name, digest, kept, shard_bits, rules, versioning, horizon } }

/// What a sketch is made with.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Shape {
    pub(crate) scheme: String,
    pub(crate) params: Params,
}

record! { Shape { scheme, params } }

#[derive(Debug)]
pub(crate) struct Named {
    /// Of all the rows found.
    pub(crate) digest: Digest,
    /// Of the keys found but not wanted.
    pub(crate) key_check: [u8; 16],
    /// One for each element whose key is wanted.
    pub(crate) keys: Vec<Option<Vec<u8>>>,
}

record! { Named { digest, key_check, keys } }

#[derive(Debug)]
pub(crate) struct RowRef {
    pub(crate) family: usize,
    pub(crate) hash: KeyHash,
    pub(crate) key: Vec<u8>,
}

record! { RowRef { family, hash, key } }

/// A ledger entry without its key.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Standing {
    /// `None` for a tombstone.
    pub(crate) fingerprint: Option<Fingerprint>,
    pub(crate) version: Version,
}

record! { Standing { fingerprint, version } }

#[derive(Debug)]
pub(crate) enum Fetched {
    /// The row as the view has it. The version is `None` if the ledger has no entry.
    Row {
        value: Option<Vec<u8>>,
        version: Option<Version>,
    },
    Changed,
    TooLarge,
}

choice! { Fetched { 0 => Row { value, version }, 1 => Changed, 2 => TooLarge, } }

#[derive(Debug)]
pub(crate) struct Repair {
    pub(crate) family: usize,
    pub(crate) row: RowRepair,
}

record! { Repair { family, row } }
