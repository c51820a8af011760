//! Theorems 1 and 2: cells of an XOR and a short counter, and a last cell that holds everything.
//!
//! Where no cell has one element, some cell lacks just one, and the last cell shows which.

use super::columns::Columns;
use super::mapping::{Cell, Mapping, Size, check_cells, largest};
use crate::error::check_range;
use crate::{Error, Params};

/// Which cells an element goes to, besides the last.
#[derive(Clone, Copy, Debug)]
enum Rows {
    /// Those where it has a one.
    Binary,
    /// Those where (x, x³) has a one. Of any four elements, some cell then has an odd number.
    Bch(Columns),
    /// This many, as a combination that no other element has.
    Combination(u32),
}

#[derive(Clone, Debug)]
pub(super) struct Peeling {
    rows: Rows,
    /// The position of the cell that holds everything.
    last: usize,
    /// A cell is an XOR of this many bits, and then its counter.
    bits: u32,
    counter_bits: u32,
}

impl Peeling {
    /// Theorem 1.
    pub(super) fn counting(params: Params) -> Result<Self, Error> {
        check_range("capacity", params.capacity, 1..=4)?;
        check_range("bits", params.bits, 2..=u64::BITS)?;
        let (rows, last) = match params.capacity {
            4 => (Rows::Bch(Columns::new(params.bits, 2)?), 2 * params.bits),
            _ => (Rows::Binary, params.bits),
        };
        Ok(Self {
            rows,
            last: last as usize,
            bits: params.bits,
            counter_bits: 2,
        })
    }

    /// Theorem 2, in its k-cell form if there is a `k`.
    pub(super) fn parity(params: Params, k: Option<u32>) -> Result<Self, Error> {
        check_range("capacity", params.capacity, 1..=3)?;
        let (rows, last) = match k {
            None => (Rows::Binary, params.bits.into()),
            Some(k) => {
                check_range("k", k, 1..=u64::BITS)?;
                // λ(n, k): enough cells for the last element's combination.
                let highest = highest_cell(largest(params.bits) - 1, k, u64::MAX - 2);
                (Rows::Combination(k), highest + 1)
            }
        };
        Ok(Self {
            rows,
            last: check_cells(last + 1, params)? - 1,
            bits: params.bits,
            counter_bits: 1,
        })
    }

    pub(super) fn remove(&self, cells: &mut [Cell], element: u64) {
        let single = self.single(element);
        self.for_each_row(element, |row| cells[row] = self.minus(cells[row], single));
    }

    fn for_each_row(&self, element: u64, mut visit: impl FnMut(usize)) {
        visit(self.last);
        let mut column = match self.rows {
            Rows::Binary => Cell::from(element),
            Rows::Bch(columns) => columns.column(element),
            Rows::Combination(k) => {
                // The combinatorial number system: rank = C(c_k, k) + ... + C(c_1, 1).
                let (mut rank, mut row) = (element - 1, self.last as u64);
                for k in (1..=k).rev() {
                    row = highest_cell(rank, k, row - 1);
                    rank -= binomial(row, k);
                    visit(row as usize);
                }
                return;
            }
        };
        while column != 0 {
            visit(column.trailing_zeros() as usize);
            column &= column - 1;
        }
    }

    /// The cell that holds just this element.
    fn single(&self, element: u64) -> Cell {
        1 << self.bits | Cell::from(element)
    }

    fn minus(&self, left: Cell, right: Cell) -> Cell {
        let count = (left >> self.bits).wrapping_sub(right >> self.bits);
        let count = count & ((1 << self.counter_bits) - 1);
        count << self.bits | (left ^ right) & Cell::from(largest(self.bits))
    }

    /// One element of a table that is not empty.
    fn next(&self, cells: &[Cell]) -> Option<u64> {
        let all = cells[self.last];
        // A counter of one bit cannot tell one element from three, but three would be all of them.
        let some = cells.iter().filter(|&&cell| cell != 0 && cell != all);
        let parts = some.flat_map(|&cell| [cell, self.minus(all, cell)]);
        let pure = parts.chain([all]).find(|cell| cell >> self.bits == 1)?;
        Some(pure as u64 & largest(self.bits)).filter(|&element| element != 0)
    }
}

impl Mapping for Peeling {
    fn size(&self) -> Size {
        let cells = self.last + 1;
        Size {
            cells,
            bits: cells * self.width(0),
            cells_per_update: match self.rows {
                Rows::Combination(k) => k as usize + 1,
                Rows::Binary | Rows::Bch(_) => cells,
            },
        }
    }

    fn width(&self, _: usize) -> usize {
        (self.bits + self.counter_bits) as usize
    }

    fn insert(&self, cells: &mut [Cell], element: u64) {
        let negated = self.minus(0, self.single(element));
        self.for_each_row(element, |row| cells[row] = self.minus(cells[row], negated));
    }

    fn candidates(&self, cells: &[Cell], capacity: usize) -> Option<Vec<u64>> {
        let (mut cells, mut found) = (cells.to_vec(), Vec::new());
        while found.len() < capacity && cells.iter().any(|&cell| cell != 0) {
            let element = self.next(&cells)?;
            self.remove(&mut cells, element);
            found.push(element);
        }
        Some(found)
    }
}

/// The largest c, up to `limit`, with C(c, k) ≤ `rank`.
fn highest_cell(rank: u64, k: u32, limit: u64) -> u64 {
    let (mut low, mut high) = (u64::from(k) - 1, limit);
    while low < high {
        let middle = high - (high - low) / 2;
        if binomial(middle, k) <= rank {
            low = middle;
        } else {
            high = middle - 1;
        }
    }
    low
}

/// C(n, k), or `u64::MAX` if it is larger. No rank is that large.
fn binomial(n: u64, k: u32) -> u64 {
    let Some(rest) = n.checked_sub(k.into()) else {
        return 0;
    };
    // The partial products are C(rest + i, i), which only grow.
    let step = |product: u64, i: u64| {
        u64::try_from(u128::from(product) * u128::from(rest + i) / u128::from(i)).ok()
    };
    (1..=k.into()).try_fold(1, step).unwrap_or(u64::MAX)
}
