//! Tables that list *every* set of up to d elements, with no chance of failure.
//!
//! They follow "Coding for IBLTs with Listing Guarantees" (Bar-Lev, Mizrahi, Etzion, Rottenstreich
//! and Yaakobi). Elements have r = [`Params::bits`](crate::Params) bits, d is the capacity, and
//! n = 2^r. The seed and the failure probability play no part.
//!
//! | table | paper | d | cells an update | bits | universe |
//! | --- | --- | --- | --- | --- | --- |
//! | [`CountingTable`] | theorem 1 | 3 | up to r + 1 | (r + 2)(r + 1) | up to 64 bits |
//! | [`CountingTable`] | theorem 1 | 4 | up to 2r + 1 | (r + 2)(2r + 1) | up to 64 bits |
//! | [`Listing::peeling`] | theorem 2 | 3 | up to r + 1 | (r + 1)² | up to 64 bits |
//! | [`Listing::sparse_peeling`] | theorem 2 | 3 | k + 1 | (r + 1)(λ(n, k) + 1) | 64 bits from k = 4 |
//! | [`Listing::one_cell`] | construction 1 | up to r / 2 | 1 | about r · n^(1 − 1/d) | small |
//! | [`Listing::two_cells`] | construction 2 | up to 12 | 2 | about r · n^(1 − 2/d) | small |
//! | [`Listing::rings`] | construction 3 | 4 | 2 | about 0.8 · r · √n | small |
//!
//! A table has at most 2^22 cells, so "small" means about 42 bits at best, and less as d grows.
//! Theorem 3, the smallest table of all, is [`Bch`](crate::Bch); what these buy with their size is
//! an update that needs no field arithmetic, or touches only one or two cells.
//!
//! A [`Listing`] is a [`Scheme`](crate::Scheme), so its sketches subtract. It is not in the default
//! registry, but can be added to one. Past the capacity a table can equal that of a smaller set,
//! and [`Checked`](crate::Checked) tells the two apart.
//!
//! ```
//! use rocksync_sketch::listing::Listing;
//! use rocksync_sketch::{Checked, Element, Params};
//!
//! let params = Params::new(4).with_bits(20);
//! let mut table = Checked::new(&Listing::two_cells(), params)?;
//! table.add(&[Element::new(7)?, Element::new(900_000)?])?;
//! assert_eq!(table.decode()?.len(), 2);
//! # Ok::<(), rocksync_sketch::Error>(())
//! ```
//!
//! # Where we depart from the paper
//!
//! - Zero is not an element, so the universe is 1 to n − 1. No table is larger for that.
//! - Algorithm 1 takes an element from *any* two cells whose counts differ by one, but {a, b, c}
//!   and {a, d} give none. As in the proof, one of the two is always the cell that holds everything.
//! - The counters modulo 4 of theorem 1 assume a set, and misread a difference. So
//!   [`CountingTable`] is not a scheme, and does not subtract.
//! - The proof of theorem 2 leaves out an odd count with a sum that is not zero. We treat it as
//!   the other odd case, and as one element if every cell is empty or holds everything.
//! - λ(n, k) is printed with its inequality backwards. It is the least m with C(m, k) ≥ n. The
//!   k-cell form also writes to the cell that holds everything, so it touches k + 1 cells.
//! - Construction 2 does not list every set. Its proof needs the lower half of a BCH column,
//!   (x⁵, x⁷), to tell small sets apart alone, and at r = 18 two sets of four have the same table.
//!   We use the powers of 1/x there, which do, and add a parity bit for each block.
//! - Construction 3 rests on the same columns, and two sets of four have the same table at r = 6.
//!   Its triangles would fail even with the repaired columns, as the same pair in each block
//!   cancels all the way round. We use rings of five blocks, which four pairs cannot go round.
//!
//! The parity bits make a cell one or two bits wider than r, but both tables stay within the sizes
//! of theorems 6 and 7.

mod columns;
mod counting;
mod mapping;
mod one_cell;
mod peeling;
mod scheme;
mod table;
mod two_cells;

pub use counting::CountingTable;
pub use mapping::Size;
pub use scheme::Listing;
