use std::fmt;
use std::sync::Arc;

use crate::bytes::fixed::{Fields, malformed, put_digest, put_params, put_text};
use crate::rows::tally::Tally;
use crate::{
    Digest, ElementDigest, Error, HashedRow, Params, Part, Precision, Registry, Scheme, Sketch,
};

const FORMAT_VERSION: u32 = 1;
const MAX_SHARD_BITS: u32 = 16;
const MAX_BYTES: usize = 256 << 20;
/// Shards are shared in groups, so that the first change after a clone copies few pointers.
const GROUP_LEN: usize = 64;

/// The sketch that is kept of a family: one small sketch for each prefix of the key hash.
///
/// A row changes one shard, and shards add up to the sketch of any wider [`Part`].
/// A clone shares all memory with the original until one of them changes.
#[derive(Clone)]
pub struct ShardedSketch {
    scheme: Arc<dyn Scheme>,
    params: Params,
    shard_bits: u32,
    digest: Digest,
    element_digest: ElementDigest,
    tally: Arc<Tally>,
    groups: Arc<Vec<Arc<Group>>>,
}

/// A shard with no rows is `None`.
type Group = [Option<Arc<Shard>>; GROUP_LEN];

#[derive(Clone)]
struct Shard {
    sketch: Box<dyn Sketch>,
    digest: Digest,
}

impl ShardedSketch {
    /// The sketch of no rows, in `2^shard_bits` shards that are each made with `params`.
    ///
    /// It takes up to 16 shard bits, 64-bit elements, and 256 MiB in all.
    pub fn new(scheme: Arc<dyn Scheme>, params: Params, shard_bits: u32) -> Result<Self, Error> {
        checked_shard_len(&*scheme, params, shard_bits)?;
        let empty = Arc::new([const { None }; GROUP_LEN]);
        Ok(Self {
            scheme,
            params,
            shard_bits,
            digest: Digest::default(),
            element_digest: ElementDigest::default(),
            tally: Arc::new(Tally::EMPTY),
            groups: Arc::new(vec![empty; (1usize << shard_bits).div_ceil(GROUP_LEN)]),
        })
    }

    /// The scheme of its shards.
    pub fn scheme(&self) -> &Arc<dyn Scheme> {
        &self.scheme
    }

    /// What each shard is made with.
    pub fn params(&self) -> Params {
        self.params
    }

    /// How many bits of the key hash choose a shard.
    pub fn shard_bits(&self) -> u32 {
        self.shard_bits
    }

    /// How many elements it is sized for, over all shards.
    pub fn capacity(&self) -> u64 {
        (self.params.capacity as u64) << self.shard_bits
    }

    /// The digest of all its rows.
    pub fn digest(&self) -> Digest {
        self.digest
    }

    /// The digest of all its elements, which verifies a decode when the rows are not at hand.
    pub fn element_digest(&self) -> ElementDigest {
        self.element_digest
    }

    /// Counters from which [`Precision::estimate`] tells the size of a difference.
    pub fn tally(&self, precision: Precision) -> Vec<u8> {
        self.tally.to_bytes(precision)
    }

    /// Adds and removes rows. Any order is right, and order of key hash is fastest.
    ///
    /// It fails only if the scheme refuses a 64-bit element. Discard the sketch then.
    pub fn apply(&mut self, added: &[HashedRow], removed: &[HashedRow]) -> Result<(), Error> {
        self.change(added, 1)?;
        self.change(removed, -1)
    }

    fn change(&mut self, rows: &[HashedRow], sign: i16) -> Result<(), Error> {
        if rows.is_empty() {
            return Ok(());
        }
        let shift = u32::BITS - self.shard_bits;
        let shard_of = |row: &HashedRow| (u64::from(row.hash.0) >> shift) as usize;
        let tally = Arc::make_mut(&mut self.tally);
        let groups = Arc::make_mut(&mut self.groups);
        let mut elements = Vec::new();
        for run in rows.chunk_by(|a, b| shard_of(a) == shard_of(b)) {
            let mut digest = Digest::default();
            elements.clear();
            for row in run {
                elements.push(row.element());
                digest += row.fingerprint.into();
                tally.add(row.fingerprint, sign);
            }
            let at = shard_of(&run[0]);
            let slot = &mut Arc::make_mut(&mut groups[at / GROUP_LEN])[at % GROUP_LEN];
            let shard = Arc::make_mut(match slot {
                Some(shard) => shard,
                None => slot.insert(Arc::new(Shard {
                    sketch: self.scheme.empty(self.params)?,
                    digest: Digest::default(),
                })),
            });
            if sign > 0 {
                shard.sketch.add(&elements)?;
                shard.digest += digest;
                self.digest += digest;
                self.element_digest.add(&elements);
            } else {
                shard.sketch.remove(&elements)?;
                shard.digest -= digest;
                self.digest -= digest;
                self.element_digest.remove(&elements);
            }
            if shard.digest == Digest::default() {
                *slot = None;
            }
        }
        Ok(())
    }

    /// The digest of the rows in `part`, or `None` if that is narrower than a shard.
    pub fn digest_of(&self, part: Part) -> Option<Digest> {
        if part == Part::WHOLE {
            return Some(self.digest);
        }
        let mut digest = Digest::default();
        self.shards_in(part)?
            .for_each(|(_, shard)| digest += shard.digest);
        Some(digest)
    }

    /// The sketch of the rows in `part`, or `None` if that is narrower than a shard.
    pub fn sketch_of(&self, part: Part) -> Result<Option<Box<dyn Sketch>>, Error> {
        let Some(shards) = self.shards_in(part) else {
            return Ok(None);
        };
        let mut sum = self.scheme.empty(self.params)?;
        for (_, shard) in shards {
            sum.merge(&*shard.sketch)?;
        }
        Ok(Some(sum))
    }

    fn shards_in(&self, part: Part) -> Option<impl Iterator<Item = (u32, &Shard)>> {
        let levels = self.shard_bits.checked_sub(part.depth())?;
        Some(part.split(levels).filter_map(|shard| {
            let at = shard.index() as usize;
            let held = self.groups[at / GROUP_LEN][at % GROUP_LEN].as_deref()?;
            Some((shard.index(), held))
        }))
    }

    /// Its settings and its shards that have rows. Equal sketches give equal bytes.
    /// There is no checksum: whatever stores them must notice damage.
    pub fn to_bytes(&self) -> Vec<u8> {
        let shards = || self.shards_in(Part::WHOLE).into_iter().flatten();
        let mut out = FORMAT_VERSION.to_le_bytes().to_vec();
        put_text(&mut out, self.scheme.name());
        put_params(&mut out, self.params);
        out.extend(self.shard_bits.to_le_bytes());
        out.extend(self.element_digest.to_bytes());
        out.extend(self.tally(Precision::Fine));
        out.extend((shards().count() as u32).to_le_bytes());
        for (index, shard) in shards() {
            out.extend(index.to_le_bytes());
            put_digest(&mut out, shard.digest);
            out.extend(shard.sketch.to_bytes());
        }
        out
    }

    /// Reads what [`ShardedSketch::to_bytes`] wrote.
    pub fn from_bytes(registry: &Registry, bytes: &[u8]) -> Result<Self, Error> {
        let mut fields = Fields::new(bytes);
        fields.version(FORMAT_VERSION)?;
        let scheme = registry.get(fields.text()?)?;
        let mut sketch = Self::new(scheme, fields.params()?, fields.u32()?)?;
        let shard_len = sketch.scheme.encoded_len(sketch.params)?;
        let element_digest = ElementDigest::from_bytes(fields.array()?);
        let tally = fields.take(Precision::Fine.encoded_len())?;
        sketch.set_totals(element_digest, Tally::from_bytes(tally));
        let mut lowest = 0;
        for _ in 0..fields.u32()? {
            let at = fields.u32()? as usize;
            let digest = fields.digest()?;
            if at < lowest || at >> sketch.shard_bits != 0 || digest == Digest::default() {
                return Err(malformed("a shard is out of place"));
            }
            lowest = at + 1;
            let shard = sketch.scheme.read(sketch.params, fields.take(shard_len)?)?;
            sketch.fill_shard(at, digest, shard);
        }
        if !fields.rest().is_empty() {
            return Err(malformed("bytes follow its last shard"));
        }
        Ok(sketch)
    }

    pub(super) fn set_totals(&mut self, element_digest: ElementDigest, tally: Tally) {
        self.element_digest = element_digest;
        self.tally = Arc::new(tally);
    }

    /// Gives an empty shard its rows.
    pub(super) fn fill_shard(&mut self, at: usize, digest: Digest, sketch: Box<dyn Sketch>) {
        self.digest += digest;
        let group = Arc::make_mut(&mut Arc::make_mut(&mut self.groups)[at / GROUP_LEN]);
        group[at % GROUP_LEN] = Some(Arc::new(Shard { sketch, digest }));
    }
}

/// The length of one shard's bytes, if `2^shard_bits` of them are within the limits.
pub(crate) fn checked_shard_len(
    scheme: &dyn Scheme,
    params: Params,
    shard_bits: u32,
) -> Result<usize, Error> {
    let unsupported = |setting, reason| Err(Error::Unsupported { setting, reason });
    if shard_bits > MAX_SHARD_BITS {
        let reason = format!("{shard_bits} is not from 0 to {MAX_SHARD_BITS}");
        return unsupported("shard bits", reason);
    }
    if params.bits != u64::BITS {
        let reason = format!("rows are elements of 64 bits, not {}", params.bits);
        return unsupported("bits", reason);
    }
    let len = scheme.encoded_len(params)?;
    if len > MAX_BYTES >> shard_bits || u32::try_from(params.capacity).is_err() {
        let (shards, limit) = (1u32 << shard_bits, MAX_BYTES >> 20);
        let reason = format!("{shards} shards of {len} bytes exceed {limit} MiB; ask for less");
        return unsupported("capacity", reason);
    }
    Ok(len)
}

impl PartialEq for ShardedSketch {
    fn eq(&self, other: &Self) -> bool {
        self.digest == other.digest && self.to_bytes() == other.to_bytes()
    }
}

impl Eq for ShardedSketch {}

impl fmt::Debug for ShardedSketch {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ShardedSketch")
            .field("scheme", &self.scheme.name())
            .field("params", &self.params)
            .field("shard_bits", &self.shard_bits)
            .field("digest", &self.digest)
            .finish_non_exhaustive()
    }
}
