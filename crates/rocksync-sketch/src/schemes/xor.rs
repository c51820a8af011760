use crate::bytes::word;
use crate::schemes::simple_table::{self, KeySum, SimpleTable};
use crate::schemes::sizing;
use crate::{Decoded, Description, Element, Error, Params, Scheme, Side, Sketch};

const NAME: &str = "xor";

/// The scheme `xor`: cells that hold only an XOR of elements.
///
/// It is "Simple Set Sketching" (Houen, Pagh and Walzer) with three hash functions, and decodes
/// with high probability up to a load of 0.81 (theorem 1.1). An update touches three cells and a
/// decode takes linear time. It tells no sides.
///
/// Two elements that share all three cells stop the decode, and only more cells make that rare. So
/// a small capacity or a small failure probability costs many cells an element, where
/// [`Stash`](crate::Stash) does not. Elements can also cancel, so that a bare decode is wrong: use
/// [`Checked`](crate::Checked).
///
/// Its bytes are the cells in order, each little-endian in as few bytes as hold an element.
#[derive(Clone, Copy, Debug, Default)]
pub struct Xor;

impl Xor {
    /// The scheme with this many cells, whatever the capacity and failure probability. Whoever
    /// reads its sketches must choose the same number.
    pub fn with_cells(cells: usize) -> impl Scheme {
        Shaped(Some(cells))
    }
}

impl Scheme for Xor {
    fn name(&self) -> &str {
        NAME
    }

    fn description(&self) -> Description {
        Description::new(
            "decodes up to its capacity with high probability",
            "about 10 bytes an element when large, far more when small; \
             constant-time update; linear decode",
        )
    }

    fn encoded_len(&self, params: Params) -> Result<usize, Error> {
        Shaped(None).encoded_len(params)
    }

    fn empty(&self, params: Params) -> Result<Box<dyn Sketch>, Error> {
        Shaped(None).empty(params)
    }

    fn read(&self, params: Params, bytes: &[u8]) -> Result<Box<dyn Sketch>, Error> {
        Shaped(None).read(params, bytes)
    }
}

/// The scheme with a given number of cells, or else as many as the parameters need.
#[derive(Debug)]
struct Shaped(Option<usize>);

impl Shaped {
    fn cells(&self, params: Params) -> Result<usize, Error> {
        sizing::check(params)?;
        if let Some(cells) = self.0 {
            return simple_table::check_cells(cells).map(|()| cells);
        }
        // Foreign keys are a third way to fail, so each kind of core gets a quarter.
        let (elements, bits) = (params.capacity, params.failure_bits + 2);
        let large = sizing::simple_cells_against_large_cores(elements, bits);
        let cells = large.max(sizing::simple_cells_against_twins(elements, bits));
        sizing::check_cells(1, cells).map(|()| cells)
    }
}

impl Scheme for Shaped {
    fn name(&self) -> &str {
        NAME
    }

    fn description(&self) -> Description {
        Xor.description()
    }

    fn encoded_len(&self, params: Params) -> Result<usize, Error> {
        Ok(u64::encoded_len(self.cells(params)?, params.bits))
    }

    fn empty(&self, params: Params) -> Result<Box<dyn Sketch>, Error> {
        Ok(Box::new(XorSketch(SimpleTable::new(
            params,
            self.cells(params)?,
        ))))
    }

    fn read(&self, params: Params, bytes: &[u8]) -> Result<Box<dyn Sketch>, Error> {
        let table = SimpleTable::read(params, self.cells(params)?, bytes)?;
        Ok(Box::new(XorSketch(table)))
    }
}

#[derive(Clone, Debug)]
struct XorSketch(SimpleTable<u64>);

impl Sketch for XorSketch {
    fn scheme(&self) -> &str {
        NAME
    }

    fn params(&self) -> Params {
        self.0.params
    }

    fn add(&mut self, elements: &[Element]) -> Result<(), Error> {
        self.0.params.check_elements(elements)?;
        self.0.update(elements, Side::Left);
        Ok(())
    }

    fn remove(&mut self, elements: &[Element]) -> Result<(), Error> {
        self.add(elements)
    }

    fn merge(&mut self, other: &dyn Sketch) -> Result<(), Error> {
        self.0.combine(&other.matching(self)?.0, Side::Left)
    }

    fn subtract(&mut self, other: &dyn Sketch) -> Result<(), Error> {
        self.merge(other)
    }

    fn decode(&self) -> Result<Vec<Decoded>, Error> {
        let mut rest = self.0.clone();
        let terms = rest.peel();
        match rest.occupied() {
            0 => Ok(simple_table::report::<u64>(terms)),
            _ => Err(Error::TooManyDifferences {
                capacity: rest.params.capacity,
            }),
        }
    }

    fn to_bytes(&self) -> Vec<u8> {
        self.0.to_bytes()
    }

    fn boxed_clone(&self) -> Box<dyn Sketch> {
        Box::new(self.clone())
    }
}

impl KeySum for u64 {
    const CHARACTERISTIC: usize = 2;

    #[inline]
    fn of(key: u64) -> Self {
        key
    }

    #[inline]
    fn as_key(self) -> Option<(u64, Side)> {
        Some((self, Side::Left))
    }

    #[inline]
    fn plus(self, other: Self) -> Self {
        self ^ other
    }

    #[inline]
    fn on(self, _: Side) -> Self {
        self
    }

    fn encoded_len(cells: usize, bits: u32) -> usize {
        cells * word::len(bits)
    }

    fn write(cells: &[Self], bits: u32) -> Vec<u8> {
        let mut writer = word::Writer::new(Self::encoded_len(cells.len(), bits));
        for &cell in cells {
            writer.push(cell, word::len(bits));
        }
        writer.finish()
    }

    fn read(bytes: &[u8], cells: usize, bits: u32) -> Result<Vec<Self>, Error> {
        if bits == u64::BITS {
            return Ok(bytes
                .as_chunks()
                .0
                .iter()
                .copied()
                .map(u64::from_le_bytes)
                .collect());
        }
        let cells = word::read_all(bytes, cells, |rest| rest.word(word::len(bits)))?;
        word::check_width(cells.iter().copied(), bits)?;
        Ok(cells)
    }
}
