use std::fmt;
use std::sync::Arc;

use crate::bytes::fixed::{Fields, malformed, put_digest};
use crate::fields::binary::BinaryField;
use crate::rows::tally::CoarseTally;
use crate::{Bch, Digest, ElementDigest, Error, HashedRow, Params, Scheme, ShardedSketch};

const CAPACITY: usize = 32;
const MAX_SHARD_BITS: u32 = 12;

/// The sketch of one partition of a family: `bch` shards of 32 elements in one block of memory,
/// about 290 bytes each, so that thousands of partitions can be kept and added up quickly.
///
/// ```
/// use rocksync_sketch::{Fingerprint, HashedRow, KeyHash, PackedSketch};
///
/// let row = |n: u32| HashedRow { hash: KeyHash(n), fingerprint: Fingerprint(n.into()) };
/// let mut low = PackedSketch::new(4)?;
/// let mut high = PackedSketch::new(4)?;
/// low.apply(&[row(1), row(2)], &[]);
/// high.apply(&[row(3)], &[]);
/// low.merge(&high)?;
/// assert_eq!(low.digest().rows, 3);
/// # Ok::<(), rocksync_sketch::Error>(())
/// ```
#[derive(Clone)]
pub struct PackedSketch {
    field: BinaryField,
    digest: Digest,
    element_digest: ElementDigest,
    tally: CoarseTally,
    shards: Box<[Shard]>,
}

#[derive(Clone, Default, PartialEq, Eq)]
struct Shard {
    digest: Digest,
    syndromes: [u64; CAPACITY],
}

impl PackedSketch {
    /// The sketch of no rows, in `2^shard_bits` shards. It takes up to 12 shard bits.
    pub fn new(shard_bits: u32) -> Result<Self, Error> {
        if shard_bits > MAX_SHARD_BITS {
            return Err(Error::Unsupported {
                setting: "shard bits",
                reason: format!("{shard_bits} is not from 0 to {MAX_SHARD_BITS}"),
            });
        }
        Ok(Self {
            field: BinaryField::new(u64::BITS)?,
            digest: Digest::default(),
            element_digest: ElementDigest::default(),
            tally: CoarseTally::EMPTY,
            shards: vec![Shard::default(); 1 << shard_bits].into(),
        })
    }

    /// The digest of all its rows.
    pub fn digest(&self) -> Digest {
        self.digest
    }

    fn shard_bits(&self) -> u32 {
        self.shards.len().ilog2()
    }

    /// Adds and removes rows. Any order is right, and order of key hash is fastest.
    pub fn apply(&mut self, added: &[HashedRow], removed: &[HashedRow]) {
        self.change(added, 1);
        self.change(removed, -1);
    }

    fn change(&mut self, rows: &[HashedRow], sign: i8) {
        const BATCH_LEN: usize = 64;
        let shift = u32::BITS - self.shard_bits();
        let shard_of = |row: &HashedRow| (u64::from(row.hash.0) >> shift) as usize;
        let runs = rows.chunk_by(|a, b| shard_of(a) == shard_of(b));
        for batch in runs.flat_map(|run| run.chunks(BATCH_LEN)) {
            let mut elements = [batch[0].element(); BATCH_LEN];
            let elements = &mut elements[..batch.len()];
            let mut digest = Digest::default();
            for (row, element) in batch.iter().zip(&mut *elements) {
                *element = row.element();
                match sign > 0 {
                    true => digest += row.fingerprint.into(),
                    false => digest -= row.fingerprint.into(),
                }
                self.tally.add(row.fingerprint, sign);
            }
            let shard = &mut self.shards[shard_of(&batch[0])];
            self.field.add_odd_powers(&mut shard.syndromes, elements);
            shard.digest += digest;
            self.digest += digest;
            self.element_digest.add(elements);
        }
    }

    /// Adds every row of `other`, which must have as many shards.
    pub fn merge(&mut self, other: &Self) -> Result<(), Error> {
        if self.shards.len() != other.shards.len() {
            return Err(Error::Mismatch {
                setting: "shards",
                left: self.shards.len().to_string(),
                right: other.shards.len().to_string(),
            });
        }
        self.digest += other.digest;
        self.element_digest.merge(&other.element_digest);
        self.tally.merge(&other.tally);
        for (ours, theirs) in self.shards.iter_mut().zip(&other.shards) {
            ours.digest += theirs.digest;
            for (ours, theirs) in ours.syndromes.iter_mut().zip(theirs.syndromes) {
                *ours ^= theirs;
            }
        }
        Ok(())
    }

    /// The same rows as a [`ShardedSketch`] whose seed and failure probability are those of `like`.
    /// Only the [coarse](crate::Precision::Coarse) tally of that is right.
    pub fn to_sharded(&self, like: Params) -> Result<ShardedSketch, Error> {
        let params = like.with_capacity(CAPACITY);
        let mut sketch = ShardedSketch::new(Arc::new(Bch), params, self.shard_bits())?;
        sketch.set_totals(self.element_digest, self.tally.widened());
        for (at, shard) in self.shards.iter().enumerate() {
            if shard.digest != Digest::default() {
                let bytes = shard.syndromes.map(u64::to_le_bytes);
                sketch.fill_shard(at, shard.digest, Bch.read(params, bytes.as_flattened())?);
            }
        }
        Ok(sketch)
    }

    /// Its bytes, whose length depends only on the number of shards. There is no checksum.
    pub fn to_bytes(&self) -> Vec<u8> {
        let mut out = Vec::with_capacity(size_of::<Self>() + size_of_val(&*self.shards));
        out.extend(self.shard_bits().to_le_bytes());
        out.extend(self.element_digest.to_bytes());
        out.extend(self.tally.0);
        for shard in &self.shards {
            put_digest(&mut out, shard.digest);
            out.extend_from_slice(shard.syndromes.map(u64::to_le_bytes).as_flattened());
        }
        out
    }

    /// Reads what [`PackedSketch::to_bytes`] wrote.
    pub fn from_bytes(bytes: &[u8]) -> Result<Self, Error> {
        let mut fields = Fields::new(bytes);
        let mut sketch = Self::new(fields.u32()?)?;
        sketch.element_digest = ElementDigest::from_bytes(fields.array()?);
        sketch.tally = CoarseTally(fields.array()?);
        for shard in &mut sketch.shards {
            shard.digest = fields.digest()?;
            sketch.digest += shard.digest;
            for syndrome in &mut shard.syndromes {
                *syndrome = fields.u64()?;
            }
        }
        match fields.rest().is_empty() {
            true => Ok(sketch),
            false => Err(malformed("bytes follow its last shard")),
        }
    }
}

impl PartialEq for PackedSketch {
    fn eq(&self, other: &Self) -> bool {
        self.element_digest == other.element_digest
            && self.tally == other.tally
            && self.shards == other.shards
    }
}

impl Eq for PackedSketch {}

impl fmt::Debug for PackedSketch {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("PackedSketch")
            .field("shard_bits", &self.shard_bits())
            .field("digest", &self.digest)
            .finish_non_exhaustive()
    }
}

#[cfg(test)]
mod tests {
    use rand::{Rng, SeedableRng};

    use super::*;
    use crate::{Fingerprint, KeyHash, Part, Precision};

    #[test]
    fn partitions_add_up_to_the_sharded_sketch_of_their_rows() {
        let mut random = rand_chacha::ChaCha8Rng::seed_from_u64(1);
        let mut row = |_| HashedRow {
            hash: KeyHash(random.random()),
            fingerprint: Fingerprint(random.random()),
        };
        let mut rows: Vec<_> = (0..5000).map(&mut row).collect();
        rows[..2500].sort();
        for shard_bits in [0, 4] {
            let mut sum = PackedSketch::new(shard_bits).unwrap();
            for own in rows.chunks(1250) {
                let mut partition = PackedSketch::new(shard_bits).unwrap();
                partition.apply(own, &own[..100]);
                let read = PackedSketch::from_bytes(&partition.to_bytes()).unwrap();
                assert_eq!((read.digest(), &read), (partition.digest(), &partition));
                sum.merge(&read).unwrap();
            }
            let params = Params::new(32).with_failure_bits(6);
            let mut whole = ShardedSketch::new(Arc::new(Bch), params, shard_bits).unwrap();
            (rows.chunks(1250)).for_each(|own| whole.apply(&own[100..], &[]).unwrap());

            let sum = sum.to_sharded(params).unwrap();
            assert_eq!(sum.digest(), whole.digest());
            assert_eq!(sum.element_digest(), whole.element_digest());
            assert_eq!(sum.tally(Precision::Coarse), whole.tally(Precision::Coarse));
            for part in Part::WHOLE.split(shard_bits) {
                let bytes = |own: &ShardedSketch| own.sketch_of(part).unwrap().unwrap().to_bytes();
                assert_eq!(bytes(&sum), bytes(&whole));
                assert_eq!(sum.digest_of(part), whole.digest_of(part));
            }
        }
    }

    #[test]
    fn other_shapes_and_bad_bytes_are_refused() {
        let mut sketch = PackedSketch::new(1).unwrap();
        assert!(sketch.merge(&PackedSketch::new(2).unwrap()).is_err());
        let bytes = sketch.to_bytes();
        assert!(PackedSketch::from_bytes(&bytes[..bytes.len() - 1]).is_err());
        assert!(PackedSketch::from_bytes(&[&bytes[..], &[0]].concat()).is_err());
        assert!(PackedSketch::from_bytes(&[0xff; 1000]).is_err());
    }
}
