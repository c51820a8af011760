use std::fmt;
use std::num::NonZeroU64;
use std::ops::{AddAssign, SubAssign};

use crate::Element;

/// 32 bits of a key's hash. It orders the ledger and chooses the shard.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct KeyHash(pub u32);

impl KeyHash {
    /// The key hash of the row that has this element.
    pub const fn of(element: Element) -> Self {
        Self((element.get() >> 32) as u32)
    }
}

/// 128 bits of a keyed hash of a whole row.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Fingerprint(pub u128);

/// A row as a sketch sees it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct HashedRow {
    /// The hash of its key.
    pub hash: KeyHash,
    /// Its fingerprint.
    pub fingerprint: Fingerprint,
}

impl HashedRow {
    /// The key hash, then the fingerprint's low 32 bits. Zero becomes one, which has the same key hash.
    pub fn element(self) -> Element {
        let value = u64::from(self.hash.0) << 32 | u64::from(self.fingerprint.0 as u32);
        NonZeroU64::new(value).unwrap_or(NonZeroU64::MIN).into()
    }
}

/// The count of some rows and the sum of their fingerprints. Both wrap, so digests subtract.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Digest {
    /// How many rows.
    pub rows: u64,
    /// The sum of their fingerprints.
    pub sum: u128,
}

impl From<Fingerprint> for Digest {
    fn from(fingerprint: Fingerprint) -> Self {
        Self {
            rows: 1,
            sum: fingerprint.0,
        }
    }
}

impl AddAssign for Digest {
    fn add_assign(&mut self, other: Self) {
        self.rows = self.rows.wrapping_add(other.rows);
        self.sum = self.sum.wrapping_add(other.sum);
    }
}

impl SubAssign for Digest {
    fn sub_assign(&mut self, other: Self) {
        self.rows = self.rows.wrapping_sub(other.rows);
        self.sum = self.sum.wrapping_sub(other.sum);
    }
}

/// The sum, as 32 hex digits.
impl fmt::Display for Digest {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:032x}", self.sum)
    }
}
