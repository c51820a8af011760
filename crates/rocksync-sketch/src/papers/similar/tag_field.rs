use crate::Error;
use crate::bytes::bits::Bits;
use crate::fields::Field;
use crate::fields::binary::BinaryField;

const MAX_LIMBS: usize = 8;

/// For each degree from 1 up, the terms below the leading one of a polynomial that is irreducible
/// over GF(2). It stays so over GF(2^k) if k is coprime to its degree.
const TAILS: [u8; MAX_LIMBS] = [0x1, 0x3, 0x3, 0x3, 0x5, 0x3, 0x3, 0x1b];

/// A value of a [`TagField`]: its coefficients, lowest first.
pub(super) type Tag = [u64; MAX_LIMBS];

/// A binary field that may be wider than a word: an extension of degree up to 8 of one that is not.
#[derive(Clone, Copy, Debug)]
pub(super) struct TagField {
    base: BinaryField,
    limb_bits: usize,
    limbs: usize,
}

impl TagField {
    pub(super) const MAX_BITS: usize = 63 * MAX_LIMBS;

    /// A field of at least `bits` bits, for 2 to [`Self::MAX_BITS`].
    pub(super) fn at_least(bits: usize) -> Result<Self, Error> {
        let limbs = (1..MAX_LIMBS).find(|&limbs| limb_bits(bits, limbs) <= 64);
        let limbs = limbs.unwrap_or(MAX_LIMBS);
        let limb_bits = limb_bits(bits, limbs);
        Ok(Self {
            base: BinaryField::new(limb_bits as u32)?,
            limb_bits,
            limbs,
        })
    }

    pub(super) fn bits(&self) -> usize {
        self.limbs * self.limb_bits
    }

    /// The value whose bits start at `at`.
    pub(super) fn read(&self, bits: &Bits, at: usize) -> Tag {
        let mut tag = Tag::default();
        for (index, limb) in tag[..self.limbs].iter_mut().enumerate() {
            *limb = bits.get(at + index * self.limb_bits, self.limb_bits);
        }
        tag
    }

    /// The values end to end.
    pub(super) fn pack(&self, tags: impl IntoIterator<Item = Tag>) -> Bits {
        let mut bits = Bits::default();
        let limbs = tags
            .into_iter()
            .flat_map(|t| t.into_iter().take(self.limbs));
        for (index, limb) in limbs.enumerate() {
            bits.flip(index * self.limb_bits, limb);
        }
        bits
    }

    /// The powers 1, 3, 5, ... of a value.
    pub(super) fn odd_powers(&self, tag: Tag) -> impl Iterator<Item = Tag> {
        let square = self.mul(tag, tag);
        std::iter::successors(Some(tag), move |&power| Some(self.mul(power, square)))
    }
}

/// The narrowest limb that is coprime to the number of limbs, and gives `bits` in all.
fn limb_bits(bits: usize, limbs: usize) -> usize {
    let mut width = bits.div_ceil(limbs);
    while (2..=limbs).any(|d| width.is_multiple_of(d) && limbs.is_multiple_of(d)) {
        width += 1;
    }
    width
}

impl Field for TagField {
    type Value = Tag;

    fn one(&self) -> Tag {
        std::array::from_fn(|limb| u64::from(limb == 0))
    }

    fn add(&self, a: Tag, b: Tag) -> Tag {
        std::array::from_fn(|limb| a[limb] ^ b[limb])
    }

    fn sub(&self, a: Tag, b: Tag) -> Tag {
        self.add(a, b)
    }

    fn mul(&self, a: Tag, b: Tag) -> Tag {
        let limbs = self.limbs;
        let mut product = [0; 2 * MAX_LIMBS];
        for i in 0..limbs {
            for j in 0..limbs {
                product[i + j] ^= self.base.mul(a[i], b[j]);
            }
        }
        for high in (limbs..2 * limbs - 1).rev() {
            let excess = std::mem::take(&mut product[high]);
            for term in (0..limbs).filter(|term| TAILS[limbs - 1] >> term & 1 == 1) {
                product[high - limbs + term] ^= excess;
            }
        }
        std::array::from_fn(|limb| product[limb])
    }

    /// a^(2^bits − 2), which is the product of a², a⁴, a⁸, ...
    fn invert(&self, a: Tag) -> Tag {
        let (mut inverse, mut power) = (self.one(), a);
        for _ in 1..self.bits() {
            power = self.mul(power, power);
            inverse = self.mul(inverse, power);
        }
        inverse
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_width_gives_a_field() {
        let pattern = Bits::from_bytes(blake3::hash(b"any").as_bytes().repeat(2).as_slice());
        for bits in 2..=TagField::MAX_BITS {
            let field = TagField::at_least(bits).unwrap();
            assert!((bits..bits + 32).contains(&field.bits()), "{bits}");
            let mut a = field.read(&pattern, 0);
            a[0] |= 1;
            assert_eq!(field.mul(a, field.invert(a)), field.one(), "{bits}");
        }
    }
}
