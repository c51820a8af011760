//! Comparing many sets from one sketch of each.
//!
//! These are the applications in "Parallel Peeling of Invertible Bloom Lookup Tables in a Constant
//! Number of Rounds" (Goodrich, Kitagawa and Mitzenmacher):
//!
//! | result | here |
//! | --- | --- |
//! | signed differences between all pairs (theorem 4) | [`all_pairs`] |
//! | the minimum spanning tree of differences (theorem 5) | [`DifferenceTree`] |
//! | the minimum difference encoding (lemma 1) | [`Encoding`] |
//!
//! Any scheme that tells sides will do. [`Iblt`](crate::Iblt) is small, and
//! [`Iblt::in_rounds(2)`](crate::Iblt::in_rounds) gives the paper's bounds on rounds.
//!
//! docs/papers.md lists where we depart from the paper, and why.

mod difference;
mod encoding;
mod pairs;
mod prim;
mod tree;

pub use difference::Difference;
pub use encoding::Encoding;
pub use pairs::{Pair, all_pairs};
pub use prim::{Edge, minimum_spanning_tree};
pub use tree::{Branch, DifferenceTree};
