use std::sync::Arc;

use super::Promise;
use super::code::{Code, Sums};
use crate::Error;
use crate::bytes::bits::Bits;
use crate::bytes::envelope::Envelope;
use crate::bytes::fixed::Fields;
use crate::fields::Field;

const ENVELOPE: Envelope = Envelope::new(*b"RSSR", 1);
const DIGEST_LEN: usize = 16;

/// A linear sketch of a set of records, which yields the records in which two sets differ.
///
/// It may hold any number of records: only the difference must keep the [`Promise`]. Adding a
/// record twice removes it.
///
/// # Bytes
///
/// Integers are little-endian, and bits are packed lowest first.
///
/// | bytes | field |
/// | --- | --- |
/// | 4, 1 | `RSSR`, and the version: 1 |
/// | 6 × 2 | the promise: record length, start and end of the id, t, h, ℓ |
/// | 16 | the digest: the XOR of the start of each record's BLAKE3 hash |
/// | the rest | t·h sums of tags, then t sums of records |
/// | 4 | the start of the BLAKE3 hash of all the above |
#[derive(Clone, Debug)]
pub struct RecordSketch {
    code: Arc<Code>,
    sums: Sums,
    digest: u128,
}

impl RecordSketch {
    /// The sketch of the empty set. It builds tables, which clones share.
    pub fn new(promise: &Promise) -> Result<Self, Error> {
        Ok(Self::empty(Arc::new(Code::new(promise)?)))
    }

    /// Reads what [`Self::to_bytes`] wrote.
    pub fn from_bytes(bytes: &[u8]) -> Result<Self, Error> {
        let mut body = Fields::new(ENVELOPE.open(bytes)?);
        let promise = Promise::from_bytes(&body.array()?);
        let digest = body.array()?;
        let mut sketch = Self::new(&promise)?;
        let bits = Bits::read(body.rest(), sketch.sum_bits())?;
        let (tags, record_bits) = (&sketch.code.tag_field, sketch.code.record_field.bits());
        let mut at = 0;
        for sum in &mut sketch.sums.tags {
            *sum = tags.read(&bits, at);
            at += tags.bits();
        }
        for sum in &mut sketch.sums.records {
            *sum = bits.slice(at, record_bits);
            at += record_bits;
        }
        sketch.digest = u128::from_le_bytes(digest);
        Ok(sketch)
    }

    /// What it was made for.
    pub fn promise(&self) -> &Promise {
        &self.code.promise
    }

    /// Adds a record, which must have the promised length.
    pub fn add(&mut self, record: &[u8]) -> Result<(), Error> {
        let expected = self.promise().record_len;
        if record.len() != expected {
            return Err(Error::Unsupported {
                setting: "record length",
                reason: format!("it is {}; pad or split records to {expected}", record.len()),
            });
        }
        self.code.add(&mut self.sums, &Bits::from_bytes(record));
        let hash = blake3::hash(record);
        self.digest ^= u128::from_le_bytes(std::array::from_fn(|i| hash.as_bytes()[i]));
        Ok(())
    }

    /// Removes a record, whether or not it was added.
    pub fn remove(&mut self, record: &[u8]) -> Result<(), Error> {
        self.add(record)
    }

    /// Leaves the sketch of the records that just one of the two has.
    pub fn subtract(&mut self, other: &Self) -> Result<(), Error> {
        self.promise().check_same(other.promise())?;
        for (ours, &theirs) in self.sums.tags.iter_mut().zip(&other.sums.tags) {
            *ours = self.code.tag_field.sub(*ours, theirs);
        }
        for (ours, theirs) in self.sums.records.iter_mut().zip(&other.sums.records) {
            *ours ^= theirs;
        }
        self.digest ^= other.digest;
        Ok(())
    }

    /// Exactly its records, in ascending order, or [`Error::OutsidePromise`].
    ///
    /// It does not tell sides: a record is yours if you have it. Its work grows as (t·h)²: from
    /// milliseconds for 32 records of 512 bytes, to half a minute with every setting at its limit.
    pub fn decode(&self) -> Result<Vec<Vec<u8>>, Error> {
        let found = self.code.candidates(&self.sums);
        let found = found.ok_or(Error::OutsidePromise)?;
        let bits = self.promise().record_bits();
        let mut records: Vec<_> = found.iter().map(|record| record.to_bytes(bits)).collect();
        records.sort_unstable();
        records.dedup();
        let mut expected = Self::empty(self.code.clone());
        records.iter().try_for_each(|record| expected.add(record))?;
        if (expected.digest, &expected.sums) != (self.digest, &self.sums) {
            return Err(Error::OutsidePromise);
        }
        Ok(records)
    }

    /// The length of its message, which only the promise decides.
    pub fn encoded_len(&self) -> usize {
        Envelope::LEN + Promise::LEN + DIGEST_LEN + self.sum_bits().div_ceil(8)
    }

    /// The message: equal sets give equal bytes on every platform.
    pub fn to_bytes(&self) -> Vec<u8> {
        let mut bits = self.code.tag_field.pack(self.sums.tags.iter().copied());
        for (index, sum) in self.sums.records.iter().enumerate() {
            bits.add_shifted(sum, self.bits_before_record(index));
        }
        let mut body = self.promise().to_bytes();
        body.extend(self.digest.to_le_bytes());
        body.extend(bits.to_bytes(self.sum_bits()));
        ENVELOPE.seal(&body)
    }

    fn empty(code: Arc<Code>) -> Self {
        Self {
            sums: code.empty(),
            code,
            digest: 0,
        }
    }

    fn bits_before_record(&self, index: usize) -> usize {
        self.sums.tags.len() * self.code.tag_field.bits() + index * self.code.record_field.bits()
    }

    fn sum_bits(&self) -> usize {
        self.bits_before_record(self.sums.records.len())
    }
}
