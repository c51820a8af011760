use rayon::prelude::*;

use super::Difference;
use crate::{Checked, Error};

/// Two sets, by position, and how they differ.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Pair {
    /// The earlier set.
    pub left: usize,
    /// The later set.
    pub right: usize,
    /// Their whole difference, or `None` if the sketches are too small for it.
    pub difference: Option<Difference>,
}

/// The difference of every pair of sets, decoded in parallel, in order of `left` and then `right`.
///
/// The sketches must share their parameters and a scheme that tells sides.
pub fn all_pairs(sketches: &[Checked]) -> Result<Vec<Pair>, Error> {
    let positions: Vec<_> = positions(sketches.len()).collect();
    let pair = |(left, right): (usize, usize)| {
        Ok(Pair {
            left,
            right,
            difference: Difference::between(&sketches[left], &sketches[right])?,
        })
    };
    positions.into_par_iter().map(pair).collect()
}

pub(super) fn positions(sets: usize) -> impl Iterator<Item = (usize, usize)> {
    (0..sets).flat_map(move |left| (left + 1..sets).map(move |right| (left, right)))
}
