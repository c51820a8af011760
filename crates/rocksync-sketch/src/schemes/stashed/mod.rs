//! A simple table, a checksum and a stash, after "Better Space-Time-Robustness Trade-Offs for Set
//! Reconciliation" (Belazzougui, Kucherov and Walzer).
//!
//! Peeling that fails is nearly always wrong in only a few elements (theorem 2), and a BCH sketch
//! of r elements mends that many. The paper's figure 2 takes the peeled elements out of the stash
//! twice and never decodes it; we follow the text of section 5. Its checksum has r bits and ours
//! has 64, so that a wrong list is far rarer than a refusal.

mod binary;
mod sketch;
mod ternary;

use std::fmt::Debug;
use std::marker::PhantomData;

use crate::error::check_range;
use crate::schemes::simple_table::{self, KeySum, Term};
use crate::schemes::sizing;
use crate::{Description, Element, Error, Params, Scheme, Side, Sketch};
pub use binary::Stash;
use sketch::StashedSketch;
pub use ternary::Signed;

/// A ternary stash takes time cubic in its size to decode, at worst.
const MAX_STASH: usize = 64;

/// The syndromes of a BCH code: a sketch that is sure to list up to its size.
trait Syndromes: Clone + Debug + Send + Sync + 'static {
    /// The cells of the table that it backs.
    type Cell: KeySum;

    /// The name of the scheme that it makes.
    const SCHEME: &'static str;

    fn description() -> Description;

    /// Adds a hash to a checksum on the left, or takes it away on the right.
    fn fold_checksum(checksum: u64, hash: u64, side: Side) -> u64;

    fn encoded_len(size: usize, bits: u32) -> usize;

    fn new(size: usize, bits: u32) -> Result<Self, Error>;

    /// Reads bytes of the right length.
    fn read(size: usize, bits: u32, bytes: &[u8]) -> Result<Self, Error>;

    fn to_bytes(&self) -> Vec<u8>;

    /// Adds elements on the left, or removes them on the right.
    fn update(&mut self, elements: &[Element], side: Side) -> Result<(), Error>;

    /// Adds or subtracts syndromes of the same size and width.
    fn combine(&mut self, other: &Self, side: Side) -> Result<(), Error>;

    /// Its terms, if they are no more than its size. Otherwise anything.
    fn terms(&self) -> Option<Vec<Term>>;
}

#[derive(Clone, Copy, Debug)]
struct Shape {
    cells: usize,
    /// The paper's r.
    stash: usize,
}

impl Shape {
    fn for_params(params: Params) -> Result<Self, Error> {
        let (elements, bits) = (params.capacity, params.failure_bits + 2);
        let stash = sizing::stash_size(params.failure_bits);
        if elements <= stash {
            // The stash alone cannot fail, so the table need only spare it most of the work.
            return Ok(Self {
                cells: 2 * elements + 1,
                stash: elements,
            });
        }
        let large = sizing::simple_cells_against_large_cores(elements, bits);
        let cells = large.max(sizing::cells_against_cores_beyond(elements, stash));
        sizing::check_cells(1, cells).map(|()| Self { cells, stash })
    }
}

/// The scheme over `S` in a given shape, or else in the one that the parameters need.
#[derive(Debug)]
struct Stashed<S> {
    shape: Option<Shape>,
    syndromes: PhantomData<S>,
}

impl<S: Syndromes> Stashed<S> {
    const SELF_SIZING: Self = Self {
        shape: None,
        syndromes: PhantomData,
    };

    fn with_shape(cells: usize, stash: usize) -> Self {
        Self {
            shape: Some(Shape { cells, stash }),
            syndromes: PhantomData,
        }
    }

    fn shape(&self, params: Params) -> Result<Shape, Error> {
        // The smallest binary field has two bits.
        check_range("bits", params.bits, 2..=u64::BITS)?;
        sizing::check(params)?;
        let Some(shape) = self.shape else {
            return Shape::for_params(params);
        };
        simple_table::check_cells(shape.cells)?;
        check_range("stash size", shape.stash, 0..=MAX_STASH).map(|()| shape)
    }
}

impl<S: Syndromes> Scheme for Stashed<S> {
    fn name(&self) -> &str {
        S::SCHEME
    }

    fn description(&self) -> Description {
        S::description()
    }

    fn encoded_len(&self, params: Params) -> Result<usize, Error> {
        Ok(StashedSketch::<S>::encoded_len(params, self.shape(params)?))
    }

    fn empty(&self, params: Params) -> Result<Box<dyn Sketch>, Error> {
        Ok(Box::new(StashedSketch::<S>::new(
            params,
            self.shape(params)?,
        )?))
    }

    fn read(&self, params: Params, bytes: &[u8]) -> Result<Box<dyn Sketch>, Error> {
        let shape = self.shape(params)?;
        Ok(Box::new(StashedSketch::<S>::read(params, shape, bytes)?))
    }
}
