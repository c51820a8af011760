use crate::bytes::fixed::{Fields, ends_early};
use crate::mix::Mixer;
use crate::{Decoded, Element, ElementDigest, Error, Params, Registry, Scheme, Side, Sketch};

const MAGIC: [u8; 4] = *b"RSCK";
const VERSION: u8 = 1;
const CHECKSUM_LEN: usize = 4;
const SIDES: Mixer = Mixer::new(0xa409_3822_299f_31d0);

/// A sketch of any scheme with a digest of its elements, so that a decode is exact or an error.
///
/// A bare sketch that is overfull can equal the sketch of a small set, and then lists that set.
/// This one answers [`Error::TooManyDifferences`].
///
/// # Bytes
///
/// Integers are little-endian.
///
/// | bytes | field |
/// | --- | --- |
/// | 4, 1 | `RSCK`, and the version: 1 |
/// | 1, n | the length of the scheme's name, and the name |
/// | 8, 4, 4, 8 | [`Params`]: capacity, bits, failure bits, seed |
/// | 16 | the [`ElementDigest`] |
/// | 8 | a signed sum of hashes, which confirms sides |
/// | [`Scheme::encoded_len`] | the sketch |
/// | 4 | the start of the BLAKE3 hash of all the above |
#[derive(Clone, Debug)]
pub struct Checked {
    sketch: Box<dyn Sketch>,
    digest: ElementDigest,
    /// Hashes of the added elements less those of the removed ones: the digest is blind to sides.
    side_sum: u64,
}

impl Checked {
    /// The sketch of the empty set.
    pub fn new(scheme: &dyn Scheme, params: Params) -> Result<Self, Error> {
        Registry::check_name(scheme.name())?;
        Ok(Self {
            sketch: scheme.empty(params)?,
            digest: ElementDigest::default(),
            side_sum: 0,
        })
    }

    /// Reads what [`Self::to_bytes`] wrote, under the scheme and parameters that the bytes name.
    pub fn read(registry: &Registry, bytes: &[u8]) -> Result<Self, Error> {
        let fields = Parsed::parse(bytes)?;
        fields.read(&*registry.get(fields.scheme)?)
    }

    /// Reads what [`Self::to_bytes`] wrote, or names the setting in which the bytes differ from
    /// `scheme` and `params`.
    pub fn read_as(scheme: &dyn Scheme, params: Params, bytes: &[u8]) -> Result<Self, Error> {
        let fields = Parsed::parse(bytes)?;
        Error::check_equal("scheme", scheme.name(), fields.scheme)?;
        params.check_same(&fields.params)?;
        fields.read(scheme)
    }

    /// The sketch within, which knows its scheme and parameters.
    pub fn sketch(&self) -> &dyn Sketch {
        &*self.sketch
    }

    /// The digest of its elements.
    pub fn digest(&self) -> ElementDigest {
        self.digest
    }

    /// Adds elements.
    pub fn add(&mut self, elements: &[Element]) -> Result<(), Error> {
        self.sketch.add(elements)?;
        self.digest.add(elements);
        self.side_sum = self.side_sum.wrapping_add(side_sum(elements));
        Ok(())
    }

    /// Removes elements, whether or not they were added.
    pub fn remove(&mut self, elements: &[Element]) -> Result<(), Error> {
        self.sketch.remove(elements)?;
        self.digest.remove(elements);
        self.side_sum = self.side_sum.wrapping_sub(side_sum(elements));
        Ok(())
    }

    /// Adds every element of `other`.
    pub fn merge(&mut self, other: &Self) -> Result<(), Error> {
        self.sketch.merge(other.sketch())?;
        self.digest.merge(&other.digest);
        self.side_sum = self.side_sum.wrapping_add(other.side_sum);
        Ok(())
    }

    /// Removes every element of `other`.
    pub fn subtract(&mut self, other: &Self) -> Result<(), Error> {
        self.sketch.subtract(other.sketch())?;
        self.digest.subtract(&other.digest);
        self.side_sum = self.side_sum.wrapping_sub(other.side_sum);
        Ok(())
    }

    /// Exactly its elements in ascending order, or [`Error::TooManyDifferences`].
    pub fn decode(&self) -> Result<Vec<Decoded>, Error> {
        let list = self.sketch.decode()?;
        if self.digest.confirms(&list) && self.confirms_sides(&list) {
            Ok(list)
        } else {
            Err(Error::TooManyDifferences {
                capacity: self.sketch.params().capacity,
            })
        }
    }

    fn confirms_sides(&self, list: &[Decoded]) -> bool {
        let sum = list.iter().try_fold(0u64, |sum, decoded| {
            let hash = side_sum(&[decoded.element]);
            Some(match decoded.side? {
                Side::Left => sum.wrapping_add(hash),
                Side::Right => sum.wrapping_sub(hash),
            })
        });
        // Only a list that claims sides can have them wrong.
        list.is_empty() || sum.is_none_or(|sum| sum == self.side_sum)
    }

    /// Its bytes, with a header that names the scheme and the parameters.
    pub fn to_bytes(&self) -> Vec<u8> {
        let (name, params) = (self.sketch.scheme(), self.sketch.params());
        let mut bytes = [
            &MAGIC[..],
            &[VERSION, name.len() as u8],
            name.as_bytes(),
            &(params.capacity as u64).to_le_bytes(),
            &params.bits.to_le_bytes(),
            &params.failure_bits.to_le_bytes(),
            &params.seed.to_le_bytes(),
            &self.digest.to_bytes(),
            &self.side_sum.to_le_bytes(),
            &self.sketch.to_bytes(),
        ]
        .concat();
        let hash = blake3::hash(&bytes);
        bytes.extend_from_slice(&hash.as_bytes()[..CHECKSUM_LEN]);
        bytes
    }
}

fn side_sum(elements: &[Element]) -> u64 {
    let hashes = elements.iter().map(|e| SIDES.hash(e.get()).check());
    hashes.fold(0, u64::wrapping_add)
}

/// The bytes of a [`Checked`], split and found intact. Nothing is allocated yet.
struct Parsed<'a> {
    scheme: &'a str,
    params: Params,
    digest: ElementDigest,
    side_sum: u64,
    sketch: &'a [u8],
}

impl<'a> Parsed<'a> {
    fn parse(bytes: &'a [u8]) -> Result<Self, Error> {
        let mut fields = Fields::new(bytes);
        if fields.array()? != MAGIC {
            return Err(Error::Malformed(
                "it has no header, so it is a raw sketch or no sketch".to_owned(),
            ));
        }
        let [version, name_len] = fields.array()?;
        if version != VERSION {
            return Err(Error::UnknownVersion {
                found: version.into(),
                known: VERSION.into(),
            });
        }
        let name = fields.take(name_len.into())?;
        let params = Params::new(usize::try_from(fields.u64()?).unwrap_or(usize::MAX))
            .with_bits(fields.u32()?)
            .with_failure_bits(fields.u32()?)
            .with_seed(fields.u64()?);
        let digest = ElementDigest::from_bytes(fields.array()?);
        let side_sum = fields.u64()?;
        let (sketch, checksum) = fields
            .rest()
            .split_last_chunk::<CHECKSUM_LEN>()
            .ok_or_else(ends_early)?;
        let hash = blake3::hash(&bytes[..bytes.len() - CHECKSUM_LEN]);
        if !hash.as_bytes().starts_with(checksum) {
            return Err(Error::Malformed("its checksum is wrong".to_owned()));
        }
        let scheme = str::from_utf8(name)
            .ok()
            .filter(|name| Registry::check_name(name).is_ok())
            .ok_or_else(|| Error::Malformed("its scheme has no valid name".to_owned()))?;
        Ok(Self {
            scheme,
            params,
            digest,
            side_sum,
            sketch,
        })
    }

    fn read(&self, scheme: &dyn Scheme) -> Result<Checked, Error> {
        // A user's scheme may forget this check, and the header's claims come from outside.
        Error::check_len(self.sketch, scheme.encoded_len(self.params)?)?;
        Ok(Checked {
            sketch: scheme.read(self.params, self.sketch)?,
            digest: self.digest,
            side_sum: self.side_sum,
        })
    }
}
