//! The invertible Bloom lookup table, split into one subtable for each hash function.

mod cell;
mod in_rounds;
mod layout;
mod parallel;
mod table;

use crate::{Description, Error, Params, Scheme, Sketch};
pub use layout::IbltLayout;
pub use parallel::Peeled;
pub use table::IbltSketch;

const NAME: &str = "iblt";

/// The scheme `iblt`: cells of a count, a key sum and a hash sum, in split tables.
///
/// It follows "Parallel Peeling of Invertible Bloom Lookup Tables in a Constant Number of Rounds"
/// (Goodrich, Kitagawa and Mitzenmacher), without the value sum, since an element has no value.
/// A decode within the capacity succeeds but for the failure probability, and tells sides.
/// An update touches one cell in each of 3 to 10 subtables, and a decode takes linear time.
/// [`Iblt::in_rounds`] bounds the rounds of a decode.
/// [`IbltSketch`] has other layouts, and peels in rounds on several threads.
///
/// Its bytes are the cells, subtable by subtable. A cell is a count modulo 256, a key sum in as few
/// bytes as hold an element, and a hash sum of 4 bytes, or up to 7 beyond 24 failure bits.
#[derive(Clone, Copy, Debug, Default)]
pub struct Iblt;

impl Iblt {
    /// The scheme `iblt-rounds-K`, whose decodes stop after K = 1 to 64 rounds of peeling.
    ///
    /// Its layout is [`IbltLayout::for_rounds`], so a difference within the capacity needs no more
    /// rounds but for the failure probability. One that does is [`Error::TooManyDifferences`].
    /// It is not in the default registry: add it to one before that reads its sketches.
    ///
    /// ```
    /// use rocksync_sketch::{Checked, Element, Iblt, Params};
    ///
    /// let mut sketch = Checked::new(&Iblt::in_rounds(2)?, Params::new(1000))?;
    /// sketch.add(&(1..=1000).map(Element::new).collect::<Result<Vec<_>, _>>()?)?;
    /// assert_eq!(sketch.decode()?.len(), 1000);
    /// # Ok::<(), rocksync_sketch::Error>(())
    /// ```
    pub fn in_rounds(rounds: usize) -> Result<impl Scheme + Clone, Error> {
        in_rounds::InRounds::new(rounds)
    }
}

impl Scheme for Iblt {
    fn name(&self) -> &str {
        NAME
    }

    fn description(&self) -> Description {
        Description::new(
            "decodes up to its capacity with high probability, and tells sides",
            "about 17 bytes an element when large; constant-time update; linear, parallel decode",
        )
    }

    fn encoded_len(&self, params: Params) -> Result<usize, Error> {
        Ok(IbltLayout::smallest(params)?.cells() * cell::Format::new(params).len())
    }

    fn empty(&self, params: Params) -> Result<Box<dyn Sketch>, Error> {
        let layout = IbltLayout::smallest(params)?;
        Ok(Box::new(IbltSketch::new(params, layout)?))
    }

    fn read(&self, params: Params, bytes: &[u8]) -> Result<Box<dyn Sketch>, Error> {
        let layout = IbltLayout::smallest(params)?;
        Ok(Box::new(IbltSketch::read(params, layout, bytes)?))
    }
}
