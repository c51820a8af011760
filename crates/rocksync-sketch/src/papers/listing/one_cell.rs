//! Construction 1: a cell for each block of elements, holding the sum of their BCH columns.

use super::columns::Columns;
use super::mapping::{Cell, Mapping, Size, check_cells, largest};
use crate::error::check_range;
use crate::{Error, Params};

#[derive(Debug)]
pub(super) struct OneCell {
    columns: Columns,
    cells: usize,
}

impl OneCell {
    pub(super) fn new(params: Params) -> Result<Self, Error> {
        check_range("capacity", params.capacity, 1..=32)?;
        let columns = Columns::fitting(params, params.capacity as u32)?;
        let cells = check_cells(largest(params.bits).div_ceil(columns.len()), params)?;
        Ok(Self { columns, cells })
    }
}

impl Mapping for OneCell {
    fn size(&self) -> Size {
        Size {
            cells: self.cells,
            bits: self.cells * self.columns.width(),
            cells_per_update: 1,
        }
    }

    fn width(&self, _: usize) -> usize {
        self.columns.width()
    }

    fn insert(&self, cells: &mut [Cell], element: u64) {
        let (block, label) = self.columns.place(element);
        cells[block] ^= self.columns.column(label);
    }

    fn candidates(&self, cells: &[Cell], capacity: usize) -> Option<Vec<u64>> {
        let occupied = cells.iter().enumerate().filter(|(_, cell)| **cell != 0);
        let mut found = Vec::new();
        for (block, &cell) in occupied.take(capacity) {
            let labels = self.columns.labels(cell)?;
            found.extend(labels.iter().map(|&x| self.columns.element(block, x)));
        }
        Some(found)
    }
}
