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
//! As printed, constructions 2 and 3 give some pairs of sets the same table, so ours are repaired.
//! docs/papers.md lists where we depart from the paper, and why.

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
