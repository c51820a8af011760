use std::fmt::Debug;

use crate::bytes::bits::Bits;
use crate::{Element, Error, Params};

/// 64 MiB of memory, and a few milliseconds to scan.
const MAX_CELLS: u64 = 1 << 22;

/// A cell's bits.
pub(super) type Cell = u128;

/// How large a table is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Size {
    /// How many cells it has.
    pub cells: usize,
    /// The bits in all of them. Its bytes are these bits, rounded up.
    pub bits: usize,
    /// The most cells that an update changes.
    pub cells_per_update: usize,
}

/// Which cells an element goes to, what it leaves there, and how to find it again.
pub(super) trait Mapping: Debug + Send + Sync {
    fn size(&self) -> Size;

    /// The bits in one cell.
    fn width(&self, cell: usize) -> usize;

    fn insert(&self, cells: &mut [Cell], element: u64);

    /// The elements, if there are at most `capacity`. Otherwise anything, in bounded time.
    fn candidates(&self, cells: &[Cell], capacity: usize) -> Option<Vec<u64>>;

    /// The one set within the capacity that has these cells, in ascending order.
    fn list(&self, cells: &[Cell], params: Params) -> Result<Vec<Element>, Error> {
        let confirmed = || {
            let mut found = self.candidates(cells, params.capacity)?;
            found.sort_unstable();
            found.dedup();
            let found = found.into_iter().map(|value| Element::new(value).ok());
            let found: Vec<_> = found.collect::<Option<_>>()?;
            params.check_elements(&found).ok()?;
            let mut expected = vec![0; cells.len()];
            for element in &found {
                self.insert(&mut expected, element.get());
            }
            (found.len() <= params.capacity && expected == cells).then_some(found)
        };
        confirmed().ok_or(Error::TooManyDifferences {
            capacity: params.capacity,
        })
    }

    /// The cells end to end, least significant bit first.
    fn pack(&self, cells: &[Cell]) -> Vec<u8> {
        let (mut bits, mut at) = (Bits::default(), 0);
        for (index, &cell) in cells.iter().enumerate() {
            bits.flip(at, cell as u64);
            bits.flip(at + 64, (cell >> 64) as u64);
            at += self.width(index);
        }
        bits.to_bytes(at)
    }

    fn unpack(&self, bytes: &[u8]) -> Result<Vec<Cell>, Error> {
        let size = self.size();
        let (bits, mut at) = (Bits::read(bytes, size.bits)?, 0);
        let cell = |index| {
            let wide = Cell::from(bits.get(at, 64)) | Cell::from(bits.get(at + 64, 64)) << 64;
            let width = self.width(index);
            at += width;
            wide & ((1 << width) - 1)
        };
        Ok((0..size.cells).map(cell).collect())
    }
}

/// The largest value of 1 to 64 bits, which is also how many elements have that many.
pub(super) fn largest(bits: u32) -> u64 {
    u64::MAX >> (64 - bits)
}

/// Refuses a table that would take too much memory.
pub(super) fn check_cells(cells: u64, params: Params) -> Result<usize, Error> {
    if cells <= MAX_CELLS {
        return Ok(cells as usize);
    }
    Err(Error::Unsupported {
        setting: "bits",
        reason: format!(
            "listing {} elements of {} bits this way takes more than {MAX_CELLS} cells; \
             use fewer bits, more cells an update, or the bch scheme",
            params.capacity, params.bits
        ),
    })
}
