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
//! Any scheme that tells sides will do, such as [`Iblt`](crate::Iblt).
//!
//! # Where we depart from the paper
//!
//! - Theorem 5 takes the tree from the pairs that decoded. A pair can decode by luck above the
//!   capacity while a closer pair fails, and that tree is then not minimal. But differences add up
//!   along a path, so once the graph is connected we work out every pair's distance, and take the
//!   tree from those. It is always minimal, and a pair that is already connected needs no decode.
//! - Lemma 1 says that any set may come first. The first is stored whole, so we take the smallest.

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
