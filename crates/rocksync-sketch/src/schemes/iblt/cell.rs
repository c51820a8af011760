use crate::bytes::word;
use crate::mix::Hashes;
use crate::{Error, Params, Side};

const COUNT_SHIFT: u32 = 56;
const HASH_SUM: u64 = (1 << COUNT_SHIFT) - 1;

/// The sums over the elements that hash to one place.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Cell {
    pub(super) key_sum: u64,
    /// The count in the top byte and the hash sum below it. The count wraps: only 1 and -1 matter,
    /// and the hash sum tells those from 257 as it tells them from 2 - 1.
    tally: u64,
}

impl Cell {
    #[inline]
    pub(super) fn add(&mut self, other: Self) {
        self.key_sum ^= other.key_sum;
        self.tally = (self.tally ^ (other.tally & HASH_SUM)).wrapping_add(other.tally & !HASH_SUM);
    }

    #[inline]
    pub(super) fn negated(self) -> Self {
        Self {
            key_sum: self.key_sum,
            tally: (self.tally & HASH_SUM) | (self.tally & !HASH_SUM).wrapping_neg(),
        }
    }

    #[inline]
    fn count(self) -> i8 {
        (self.tally >> COUNT_SHIFT) as i8
    }

    /// Whether the count is 1 or -1.
    #[inline]
    pub(super) fn may_be_single(self) -> bool {
        self.count().wrapping_add(1) & !2 == 0
    }

    /// The side of the one element that it holds.
    #[inline]
    pub(super) fn side(self) -> Side {
        if self.count() > 0 {
            Side::Left
        } else {
            Side::Right
        }
    }
}

/// The widths of a cell's fields. In bytes a cell is its count, its key sum, then its hash sum.
#[derive(Clone, Copy, Debug)]
pub(super) struct Format {
    bits: u32,
    hash_len: usize,
    hash_mask: u64,
}

impl Format {
    pub(super) fn new(params: Params) -> Self {
        // A byte beyond the failure bits keeps a falsely single cell the rarest way to fail.
        let hash_len = (params.failure_bits.div_ceil(8) + 1).clamp(4, 7);
        Self {
            bits: params.bits,
            hash_len: hash_len as usize,
            hash_mask: (1 << (8 * hash_len)) - 1,
        }
    }

    pub(super) fn len(self) -> usize {
        1 + word::len(self.bits) + self.hash_len
    }

    /// The cell that holds only `key`, on this side.
    #[inline]
    pub(super) fn single(self, key: u64, hashes: Hashes, side: Side) -> Cell {
        let count: i64 = if side == Side::Left { 1 } else { -1 };
        Cell {
            key_sum: key,
            tally: (count << COUNT_SHIFT) as u64 | (hashes.check() & self.hash_mask),
        }
    }

    /// Whether `cell` holds just one element, given the hashes of its key sum.
    #[inline]
    pub(super) fn is_single(self, cell: Cell, hashes: Hashes) -> bool {
        cell.may_be_single() & (cell.tally & HASH_SUM == hashes.check() & self.hash_mask)
    }

    pub(super) fn write(self, cells: &[Cell]) -> Vec<u8> {
        let mut writer = word::Writer::new(cells.len() * self.len());
        for cell in cells {
            writer.push(cell.tally >> COUNT_SHIFT, 1);
            writer.push(cell.key_sum, word::len(self.bits));
            writer.push(cell.tally, self.hash_len);
        }
        writer.finish()
    }

    pub(super) fn read(self, bytes: &[u8], cells: usize) -> Result<Vec<Cell>, Error> {
        Error::check_len(bytes, cells * self.len())?;
        let cells = word::read_all(bytes, cells, |rest| {
            let count = rest.word(1)?;
            let key_sum = rest.word(word::len(self.bits))?;
            let tally = count << COUNT_SHIFT | rest.word(self.hash_len)?;
            Some(Cell { key_sum, tally })
        })?;
        word::check_width(cells.iter().map(|cell| cell.key_sum), self.bits)?;
        Ok(cells)
    }
}
