//! Estimates how many elements two sets differ in.
//!
//! Each row adds +1 or -1 to one counter. Shared rows cancel in the difference of two tallies,
//! and the sum of its squares is then an unbiased estimate, with a relative deviation of
//! `sqrt(2 / counters)` (Alon, Matias and Szegedy, "The Space Complexity of Approximating the
//! Frequency Moments").

use crate::Fingerprint;

const COUNTERS: usize = 2048;
const COARSE_COUNTERS: usize = 256;
const FINE_IN_A_COARSE: usize = COUNTERS / COARSE_COUNTERS;

/// How much of a tally is sent.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Precision {
    /// 256 bytes, good to 9%. Differences above about 400,000 elements read too low.
    Coarse,
    /// 4,096 bytes, good to 3%.
    Fine,
}

impl Precision {
    /// The length of a tally in bytes.
    pub const fn encoded_len(self) -> usize {
        match self {
            Self::Coarse => COARSE_COUNTERS,
            Self::Fine => 2 * COUNTERS,
        }
    }

    /// About how many elements lie between the sets that have these tallies.
    pub fn estimate(self, left: &[u8], right: &[u8]) -> u64 {
        let square = |gap: i16| u64::from(gap.unsigned_abs()).pow(2);
        match self {
            Self::Coarse => (left.iter().zip(right))
                .map(|(left, right)| square((left.wrapping_sub(*right) as i8).into()))
                .sum(),
            Self::Fine => (counters(left).zip(counters(right)))
                .map(|(left, right)| square(left.wrapping_sub(right)))
                .sum(),
        }
    }
}

#[derive(Clone, PartialEq, Eq)]
pub(crate) struct Tally([i16; COUNTERS]);

impl Tally {
    pub(crate) const EMPTY: Self = Self([0; COUNTERS]);

    /// Adds a row `times` times.
    pub(crate) fn add(&mut self, fingerprint: Fingerprint, times: i16) {
        let (at, sign) = place(fingerprint);
        self.0[at] = self.0[at].wrapping_add(i16::from(sign) * times);
    }

    pub(crate) fn to_bytes(&self, precision: Precision) -> Vec<u8> {
        match precision {
            Precision::Coarse => (self.0.chunks(FINE_IN_A_COARSE))
                .map(|run| run.iter().fold(0, |sum: u8, &c| sum.wrapping_add(c as u8)))
                .collect(),
            Precision::Fine => self.0.iter().flat_map(|c| c.to_le_bytes()).collect(),
        }
    }

    /// Reads a fine tally.
    pub(crate) fn from_bytes(bytes: &[u8]) -> Self {
        let mut tally = Self::EMPTY;
        for (counter, value) in tally.0.iter_mut().zip(counters(bytes)) {
            *counter = value;
        }
        tally
    }
}

/// Only what [`Precision::Coarse`] sends, for where many are kept.
#[derive(Clone, PartialEq, Eq)]
pub(crate) struct CoarseTally(pub(crate) [u8; COARSE_COUNTERS]);

impl CoarseTally {
    pub(crate) const EMPTY: Self = Self([0; COARSE_COUNTERS]);

    pub(crate) fn add(&mut self, fingerprint: Fingerprint, times: i8) {
        let (at, sign) = place(fingerprint);
        let counter = &mut self.0[at / FINE_IN_A_COARSE];
        *counter = counter.wrapping_add_signed(sign * times);
    }

    pub(crate) fn merge(&mut self, other: &Self) {
        for (ours, theirs) in self.0.iter_mut().zip(other.0) {
            *ours = ours.wrapping_add(theirs);
        }
    }

    /// A tally whose coarse bytes are these.
    pub(crate) fn widened(&self) -> Tally {
        let mut tally = Tally::EMPTY;
        for (run, coarse) in tally.0.chunks_mut(FINE_IN_A_COARSE).zip(self.0) {
            run[0] = coarse.into();
        }
        tally
    }
}

/// A row's counter and what it adds to it, from bits that its element does not use.
fn place(fingerprint: Fingerprint) -> (usize, i8) {
    let bits = (fingerprint.0 >> 64) as usize;
    ((bits >> 1) % COUNTERS, if bits & 1 == 0 { 1 } else { -1 })
}

fn counters(bytes: &[u8]) -> impl Iterator<Item = i16> {
    bytes.as_chunks().0.iter().copied().map(i16::from_le_bytes)
}
