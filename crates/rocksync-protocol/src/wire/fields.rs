//! The form in a message of the types that are defined elsewhere.

use rocksync_sketch::{Digest, ElementDigest, Fingerprint, KeyHash, Params, Precision};

use super::broken;
use super::codec::{Reader, Tagged, Wire, choice, record};
use crate::model::key_set::KeySet;
use crate::model::partitions::PartitionSet;
use crate::model::selection::{Ignored, check_keys, check_range_count};
use crate::{
    Error, ErrorKind, FamilyStatus, Outcome, Readiness, RowRepair, Stamp, Status, Version,
    Versioning, ViewRequest,
};

/// A type that travels as another.
macro_rules! sent_as {
    ($type:ty, $to:expr, $from:expr) => {
        impl Wire for $type {
            fn put(&self, out: &mut Vec<u8>) {
                $to(self).put(out);
            }

            fn get(reader: &mut Reader<'_>) -> Result<Self, Error> {
                reader.get().map($from)
            }
        }
    };
}

sent_as!(u128, |n: &u128| n.to_le_bytes(), u128::from_le_bytes);
sent_as!(Fingerprint, |f: &Fingerprint| f.0, Fingerprint);
sent_as!(Stamp, |stamp: &Stamp| stamp.0, Stamp);
sent_as!(ElementDigest, Self::to_bytes, Self::from_bytes);
sent_as!(KeyHash, |hash: &KeyHash| hash.0.to_le_bytes(), |bytes| {
    KeyHash(u32::from_le_bytes(bytes))
});
sent_as!(Precision, |p: &Precision| *p == Precision::Fine, |fine| {
    if fine { Self::Fine } else { Self::Coarse }
});

impl Wire for Params {
    fn put(&self, out: &mut Vec<u8>) {
        self.capacity.put(out);
        self.failure_bits.put(out);
        self.seed.put(out);
    }

    fn get(reader: &mut Reader<'_>) -> Result<Self, Error> {
        Ok(Self::new(reader.get::<u32>()? as usize)
            .with_failure_bits(reader.get()?)
            .with_seed(reader.get()?))
    }
}

impl Wire for ViewRequest {
    fn put(&self, out: &mut Vec<u8>) {
        self.families.put(out);
        self.for_repair.put(out);
        self.held.put(out);
    }

    fn get(reader: &mut Reader<'_>) -> Result<Self, Error> {
        Ok(Self {
            families: reader.get()?,
            for_repair: reader.get()?,
            held: reader.get()?,
            ..Self::default()
        })
    }
}

impl Wire for KeySet {
    fn put(&self, out: &mut Vec<u8>) {
        self.edges().put(out);
    }

    fn get(reader: &mut Reader<'_>) -> Result<Self, Error> {
        let len: usize = reader.get()?;
        check_range_count(len.div_ceil(2))?;
        let edges = (0..len).map(|_| reader.get()).collect::<Result<_, _>>()?;
        let keys = Self::from_edges(edges).ok_or_else(|| broken("key ranges are out of order"))?;
        check_keys(&keys)?;
        Ok(keys)
    }
}

/// Each number less the one before it, so that most take a byte.
impl Wire for PartitionSet {
    fn put(&self, out: &mut Vec<u8>) {
        let mut last = 0;
        let gap = |number: &u32| number - std::mem::replace(&mut last, *number);
        Vec::from_iter(self.numbers().iter().map(gap)).put(out);
    }

    fn get(reader: &mut Reader<'_>) -> Result<Self, Error> {
        let mut number = 0u32;
        Self::new(reader.list(|reader| {
            number = number.saturating_add(reader.get()?);
            Ok(number)
        })?)
    }
}

record! { Ignored { head, tail } }
record! { Digest { rows, sum } }
record! { RowRepair { key, value, version } }
record! { Status { families, lag, queue_bytes, rows_scanned, warnings } }
record! { FamilyStatus { name, digest, scheme, capacity, readiness } }

choice! { Version { 0 => Unstamped, 1 => At(stamp), 2 => Lost(bound), } }
choice! { Versioning { 0 => None, 1 => Clock, 2 => Value, } }
choice! { Readiness { 0 => Ready, 1 => Building(reason), 2 => Degraded(reason), } }
choice! { Outcome { 0 => Applied, 1 => Newer, 2 => Failed(reason), } }
choice! { ErrorKind {
    0 => Store,
    1 => NotReady,
    2 => ReadOnly,
    3 => NotFound,
    4 => Invalid,
    5 => TooLarge,
    6 => Mismatch,
    7 => Refused,
    8 => Unreachable,
    9 => Busy,
    10 => Unauthenticated,
    11 => Cancelled,
} }
