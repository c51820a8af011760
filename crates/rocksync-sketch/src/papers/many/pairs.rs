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
/// The sketches must share their parameters and a scheme that tells sides. Under
/// [`Iblt::in_rounds`](crate::Iblt::in_rounds), no pair takes more than that many rounds.
pub fn all_pairs(sketches: &[Checked]) -> Result<Vec<Pair>, Error> {
    let pair = |(left, right): (usize, usize)| {
        Ok(Pair {
            left,
            right,
            difference: Difference::between(&sketches[left], &sketches[right])?,
        })
    };
    positions(sketches.len()).map(pair).collect()
}

pub(super) fn positions(sets: usize) -> impl ParallelIterator<Item = (usize, usize)> {
    let with_later = move |left| {
        (left + 1..sets)
            .into_par_iter()
            .map(move |right| (left, right))
    };
    (0..sets).into_par_iter().flat_map(with_later)
}
