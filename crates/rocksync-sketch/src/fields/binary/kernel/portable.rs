//! The kernel for any processor, in plain integer arithmetic.

use super::lanes::Lanes;

#[derive(Clone, Copy, Debug)]
pub(super) struct Portable;

/// The carry-less product, low half first.
///
/// Integer multiplication does the work, on every fourth bit, so that carries fall into the gaps.
/// Sixteen terms could carry across a gap, so the top four bits of `a` are multiplied apart.
fn carryless_mul(a: u64, b: u64) -> [u64; 2] {
    const SPACED: u128 = u128::MAX / 15;
    let spaced = |word: u64, phase: usize| u128::from(word & (SPACED as u64) << phase);
    let (top, rest) = (a & 15 << 60, a & !(15 << 60));
    let mut product = 0;
    for phase in 0..4 {
        let mut sum = 0;
        for i in 0..4 {
            sum ^= spaced(rest, i) * spaced(b, (phase + 4 - i) % 4);
        }
        product ^= (sum & SPACED << phase) ^ (u128::from(top) * spaced(b, phase));
    }
    [product as u64, (product >> 64) as u64]
}

impl Lanes for Portable {
    type Vector = [u64; 2];
    type Narrow = Self;
    const WIDTH: usize = 2;

    fn narrow(self) -> Self {
        self
    }

    fn splat(self, value: u64) -> [u64; 2] {
        [value; 2]
    }

    fn load(self, values: &[u64]) -> [u64; 2] {
        [0, 1].map(|lane| values.get(lane).copied().unwrap_or(0))
    }

    fn spread(self, values: &[u64]) -> [u64; 2] {
        [values[0], 0]
    }

    fn store(self, out: &mut [u64], vector: [u64; 2]) {
        for (out, lane) in out.iter_mut().zip(vector) {
            *out = lane;
        }
    }

    fn first(self, vector: [u64; 2]) -> u64 {
        vector[0]
    }

    fn xor(self, a: [u64; 2], b: [u64; 2]) -> [u64; 2] {
        [a[0] ^ b[0], a[1] ^ b[1]]
    }

    fn and(self, a: [u64; 2], b: [u64; 2]) -> [u64; 2] {
        [a[0] & b[0], a[1] & b[1]]
    }

    fn shl(self, vector: [u64; 2], bits: u32) -> [u64; 2] {
        vector.map(|lane| lane << bits)
    }

    fn shr(self, vector: [u64; 2], bits: u32) -> [u64; 2] {
        vector.map(|lane| lane >> bits)
    }

    fn mul_even(self, a: [u64; 2], b: [u64; 2]) -> [u64; 2] {
        carryless_mul(a[0], b[0])
    }

    fn mul_odd(self, a: [u64; 2], b: [u64; 2]) -> [u64; 2] {
        carryless_mul(a[1], b[1])
    }

    fn mul_across(self, vector: [u64; 2]) -> [u64; 2] {
        carryless_mul(vector[0], vector[1])
    }

    fn evens(self, a: [u64; 2], b: [u64; 2]) -> [u64; 2] {
        [a[0], b[0]]
    }

    fn odds(self, a: [u64; 2], b: [u64; 2]) -> [u64; 2] {
        [a[1], b[1]]
    }

    fn totals(self, vectors: &[[u64; 2]]) -> [u64; 2] {
        vectors[0]
    }

    fn total(self, vector: [u64; 2]) -> [u64; 2] {
        vector
    }
}
