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
    Open(Opening),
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
    Name(Seeking),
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
    /// Has the replica decode parts against the asker's sketches, and name its own rows in them.
    Decode {
        family: usize,
        limit: usize,
        shape: Shape,
        parts: Parts,
        sketches: Vec<u8>,
    },
    /// Reads rows with their values, in order of key from `from` on.
    Scan {
        family: usize,
        limit: usize,
        from: Vec<u8>,
    },
    /// One of a later build.
    Unknown,
}

choice! { Query {
    1 => Status,
    2 => Open(opening),
    3 => Tally { family, precision },
    4 => Digests { family, parts },
    5 => Sketches { family, shape, skip, parts },
    6 => Name(seeking),
    7 => Rows { family, limit, from_hash, from_key, last },
    8 => ElementDigest { family },
    9 => Look,
    10 => Recheck(rows),
    11 => Versions(rows),
    12 => Values { limit, rows },
    13 => Create(names),
    14 => Repair(repairs),
    15 => Decode { family, limit, shape, parts, sketches },
    16 => Scan { family, limit, from },
    255 => Unknown,
} }

/// The numbered fields of [`Query::Open`].
const KEYS: u64 = 1;
const EXCLUDED_FAMILIES: u64 = 2;
const IGNORED_BYTES: u64 = 3;
const OFFERS_WANTED: u64 = 4;
const PARTITIONS: u64 = 5;
/// And of [`Query::Name`].
const KEY_CHECK: u64 = 2;

impl Item for Query {
    const UNKNOWN: Self = Self::Unknown;

    fn put_fields(&self, fields: &mut Fields) {
        match self {
            Self::Open(opening) => opening.put_fields(fields),
            Self::Name(Seeking {
                key_check: Some(check),
                ..
            }) => fields.put(KEY_CHECK, check),
            _ => {}
        }
    }

    fn get_field(&mut self, number: u64, reader: &mut Reader<'_>) -> Result<bool, Error> {
        match (self, number) {
            (Self::Open(Opening { view, .. }), KEYS) => {
                view.selection.keys = Arc::new(reader.get()?);
            }
            (Self::Open(Opening { view, .. }), EXCLUDED_FAMILIES) => {
                (view.selection.excluded_families).extend(reader.get::<Vec<String>>()?);
            }
            (Self::Open(Opening { view, .. }), IGNORED_BYTES) => {
                view.selection.ignored = reader.get()?;
            }
            (Self::Open(Opening { view, .. }), PARTITIONS) => {
                view.selection.partitions = Some(Arc::new(reader.get()?));
            }
            (Self::Open(opening), OFFERS_WANTED) => opening.wanted = Some(reader.get()?),
            (Self::Name(seeking), KEY_CHECK) => seeking.key_check = Some(reader.get()?),
            _ => return Ok(false),
        }
        Ok(true)
    }
}

#[derive(Debug, Default)]
pub(crate) struct Opening {
    pub(crate) view: ViewRequest,
    pub(crate) wanted: Option<OffersWanted>,
}

record! { Opening { view, .. } }

impl Opening {
    fn put_fields(&self, fields: &mut Fields) {
        let selection = &self.view.selection;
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
        if let Some(wanted) = &self.wanted {
            fields.put(OFFERS_WANTED, wanted);
        }
        if let Some(partitions) = &selection.partitions {
            fields.put(PARTITIONS, &**partitions);
        }
    }
}

impl From<ViewRequest> for Opening {
    fn from(view: ViewRequest) -> Self {
        Self { view, wanted: None }
    }
}

/// Asks for an [`Offer`] of each family whose digest the asker does not have.
#[derive(Debug)]
pub(crate) struct OffersWanted {
    /// The most offers.
    pub(crate) families: usize,
    /// A family with no more rows than this gets none.
    pub(crate) few_rows: u64,
    /// The most capacity of each sketch.
    pub(crate) capacity: usize,
    /// The [`short_digest`] of each family that the asker has. A false match costs a round trip.
    pub(crate) digests: Vec<[u8; 4]>,
}

record! { OffersWanted { families, few_rows, capacity, digests } }

pub(crate) fn short_digest(digest: Digest) -> [u8; 4] {
    (digest.sum as u32).to_le_bytes()
}

#[derive(Debug, Default)]
pub(crate) struct Seeking {
    pub(crate) family: usize,
    pub(crate) limit: usize,
    pub(crate) elements: SoughtList,
    /// What the asker expects of [`Named::key_check`]. If it is wrong, every key is wanted.
    pub(crate) key_check: Option<[u8; 16]>,
}

record! { Seeking { family, limit, elements, .. } }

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
    /// `None` if a part does not decode, or the keys exceed the limit.
    Decode(Option<Decoded>),
    /// `None` if the replica cannot read them in that order, or no longer can.
    Scan(Option<Scanned>),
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
    15 => Decode(decoded),
    16 => Scan(scanned),
    255 => Unknown,
} }

/// The numbered fields of [`Answer::Open`].
const RULE: u64 = 2;
const OFFERS: u64 = 4;

impl Item for Answer {
    const UNKNOWN: Self = Self::Unknown;

    fn put_fields(&self, fields: &mut Fields) {
        let Self::Open(opened) = self else {
            return;
        };
        if !opened.rule.is_empty() {
            fields.put(RULE, &opened.rule);
        }
        if !opened.offers.is_empty() {
            fields.put(OFFERS, &opened.offers);
        }
    }

    fn get_field(&mut self, number: u64, reader: &mut Reader<'_>) -> Result<bool, Error> {
        match (self, number) {
            (Self::Open(opened), RULE) => opened.rule = reader.get()?,
            (Self::Open(opened), OFFERS) => opened.offers = reader.get()?,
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
    pub(crate) offers: Vec<Offer>,
}

record! { Opened { hash_key_id, taken_at, families, left_out, known, .. } }

/// What the asker needs first of a family that differs, sent before it has asked.
#[derive(Clone, Debug)]
pub(crate) struct Offer {
    pub(crate) family: usize,
    /// The coarse one.
    pub(crate) tally: Vec<u8>,
    /// The start of the kept sketch of the whole family. It is empty unless the scheme nests.
    pub(crate) sketch: Vec<u8>,
}

record! { Offer { family, tally, sketch } }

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
pub(crate) struct Decoded {
    /// Of the replica's rows that differ.
    pub(crate) digest: Digest,
    /// Of the keys among those that the asker seems to have too.
    pub(crate) key_check: [u8; 16],
    /// The others.
    pub(crate) rows: Vec<Place>,
    /// The elements that it lacks. One does not want its key if that is in the key check.
    pub(crate) lacked: SoughtList,
}

record! { Decoded { digest, key_check, rows, lacked } }

/// Where a row stands in a ledger.
#[derive(Debug)]
pub(crate) struct Place {
    pub(crate) hash: KeyHash,
    pub(crate) key: Vec<u8>,
}

record! { Place { hash, key } }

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
pub(crate) struct Scanned {
    pub(crate) rows: Vec<ScannedRow>,
    /// Whether rows may follow. If so, there is at least one here.
    pub(crate) more: bool,
}

record! { Scanned { rows, more } }

#[derive(Debug)]
pub(crate) struct ScannedRow {
    pub(crate) place: Place,
    pub(crate) fetched: Fetched,
}

record! { ScannedRow { place, fetched } }

#[derive(Debug)]
pub(crate) struct Repair {
    pub(crate) family: usize,
    pub(crate) row: RowRepair,
}

record! { Repair { family, row } }
