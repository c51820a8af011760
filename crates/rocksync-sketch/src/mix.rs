//! The hashing of elements. It is part of the byte formats, so it is spelled out here and not
//! taken from a crate that may change its output.

/// 2^64 divided by the golden ratio: the step of SplitMix64.
const STEP: u64 = 0x9e37_79b9_7f4a_7c15;

/// The output function of SplitMix64: a bijection in which each input bit reaches every output bit.
#[inline]
const fn mix(value: u64) -> u64 {
    let value = (value ^ (value >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    let value = (value ^ (value >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
    value ^ (value >> 31)
}

/// A family of hash functions, chosen by a seed. It is fast, and not cryptographic.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Mixer(u64);

impl Mixer {
    pub(crate) const fn new(seed: u64) -> Self {
        Self(mix(seed.wrapping_add(STEP)))
    }

    #[inline]
    pub(crate) const fn hash(self, value: u64) -> Hashes {
        Hashes(mix(value ^ self.0))
    }
}

/// As many hashes of one value as are needed. They do not depend on each other, so the processor
/// computes them side by side.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Hashes(u64);

impl Hashes {
    /// The hash that checksums use.
    #[inline]
    pub(crate) const fn check(self) -> u64 {
        mix(self.0.wrapping_sub(STEP))
    }

    /// The `index`th of the other hashes.
    #[inline]
    pub(crate) const fn word(self, index: usize) -> u64 {
        mix(self.0.wrapping_add(STEP.wrapping_mul(index as u64 + 1)))
    }

    /// The `index`th hash, scaled to `0..range`.
    #[inline]
    pub(crate) const fn below(self, index: usize, range: usize) -> usize {
        ((self.word(index) as u128 * range as u128) >> 64) as usize
    }
}
