use crate::mix::Mixer;
use crate::{Decoded, Element};

// Arbitrary seeds, far from any that a user would give to a sketch.
const LOW: Mixer = Mixer::new(0x243f_6a88_85a3_08d3);
const HIGH: Mixer = Mixer::new(0x1319_8a2e_0370_7344);

/// 128 bits that stand for a set of elements: the XOR of a hash of each.
///
/// It is linear, as a sketch is, and every element is its own inverse. So the difference of two
/// digests is the digest of the symmetric difference, and it confirms a decoded list whether or
/// not the scheme tells sides. The hash is public and not cryptographic: it guards against chance,
/// not against someone who chooses the elements.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct ElementDigest(u128);

impl ElementDigest {
    /// The length of its bytes.
    pub const LEN: usize = 16;

    /// The digest of these elements.
    pub fn of(elements: impl IntoIterator<Item = Element>) -> Self {
        Self(elements.into_iter().fold(0, |sum, element| {
            let (high, low) = (HIGH.hash(element.get()), LOW.hash(element.get()));
            sum ^ (u128::from(high.check()) << 64 | u128::from(low.check()))
        }))
    }

    /// Adds elements.
    pub fn add(&mut self, elements: &[Element]) {
        self.merge(&Self::of(elements.iter().copied()));
    }

    /// Removes elements, whether or not they were added.
    pub fn remove(&mut self, elements: &[Element]) {
        self.add(elements);
    }

    /// Adds every element of `other`.
    pub fn merge(&mut self, other: &Self) {
        self.0 ^= other.0;
    }

    /// Removes every element of `other`.
    pub fn subtract(&mut self, other: &Self) {
        self.merge(other);
    }

    /// Whether it is the digest of the empty set.
    pub fn is_empty(&self) -> bool {
        self.0 == 0
    }

    /// Whether `list` holds exactly its elements, each once and in ascending order, as
    /// [`Sketch::decode`](crate::Sketch::decode) gives them. Sides are not examined.
    pub fn confirms(&self, list: &[Decoded]) -> bool {
        // An element listed twice would cancel, and so pass unseen.
        list.is_sorted_by(|a, b| a.element < b.element)
            && *self == Self::of(list.iter().map(|decoded| decoded.element))
    }

    /// Its bytes, the same on every platform.
    pub fn to_bytes(&self) -> [u8; Self::LEN] {
        self.0.to_le_bytes()
    }

    /// Reads what [`Self::to_bytes`] wrote.
    pub fn from_bytes(bytes: [u8; Self::LEN]) -> Self {
        Self(u128::from_le_bytes(bytes))
    }
}
