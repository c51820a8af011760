use super::mapping::{Cell, Mapping, Size};
use super::peeling::Peeling;
use crate::{Element, Error, Params};

/// Theorem 1: an ordinary IBLT with counters modulo 4, which lists any 3 or 4 elements by extended
/// peeling. Elements have 2 to 64 bits.
///
/// It holds a set: insert only what is absent, and remove only what is present. It may hold any
/// number of elements in between, but past the capacity a list can fail or, rarely, name a smaller
/// set with the same table. For the difference of two sets, use a [`Listing`](super::Listing).
#[derive(Clone, Debug)]
pub struct CountingTable {
    params: Params,
    peeling: Peeling,
    cells: Vec<Cell>,
}

impl CountingTable {
    /// An empty table with a capacity of up to 4. Below 3 it is no smaller.
    pub fn new(params: Params) -> Result<Self, Error> {
        let peeling = Peeling::counting(params)?;
        Ok(Self {
            params,
            cells: vec![0; peeling.size().cells],
            peeling,
        })
    }

    /// Reads what [`Self::to_bytes`] wrote.
    pub fn read(params: Params, bytes: &[u8]) -> Result<Self, Error> {
        let mut table = Self::new(params)?;
        table.cells = table.peeling.unpack(bytes)?;
        Ok(table)
    }

    /// How large it is.
    pub fn size(&self) -> Size {
        self.peeling.size()
    }

    /// Inserts an element that is absent.
    pub fn insert(&mut self, element: Element) -> Result<(), Error> {
        self.params.check_elements(&[element])?;
        self.peeling.insert(&mut self.cells, element.get());
        Ok(())
    }

    /// Removes an element that is present.
    pub fn remove(&mut self, element: Element) -> Result<(), Error> {
        self.params.check_elements(&[element])?;
        self.peeling.remove(&mut self.cells, element.get());
        Ok(())
    }

    /// Its elements, in ascending order.
    pub fn list(&self) -> Result<Vec<Element>, Error> {
        self.peeling.list(&self.cells, self.params)
    }

    /// Its cells end to end, each an XOR and then a counter, with no header.
    pub fn to_bytes(&self) -> Vec<u8> {
        self.peeling.pack(&self.cells)
    }
}
