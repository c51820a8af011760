use crate::{Error, Params, sizing};

/// The shape of an `iblt`: how many subtables, and how many cells in each.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Layout {
    pub(super) tables: usize,
    pub(super) width: usize,
}

impl Layout {
    /// The fewest cells that meet `params`, in however many rounds.
    pub(crate) fn smallest(params: Params) -> Result<Self, Error> {
        sizing::check(params)?;
        let (elements, bits) = (params.capacity, params.failure_bits + 1);
        let mut best = Self {
            tables: 1,
            width: usize::MAX,
        };
        for tables in sizing::HASH_COUNTS {
            let large = sizing::width_against_large_cores(elements, tables, bits);
            // More hash functions only lower the threshold from here on.
            if tables * large >= best.cells() {
                break;
            }
            let width = large.max(sizing::width_against_twins(elements, tables, bits));
            if tables.saturating_mul(width) < best.cells() {
                best = Self { tables, width };
            }
        }
        sizing::check_cells(best.tables, best.width)?;
        Ok(best)
    }

    /// The cells in all.
    pub(crate) fn cells(self) -> usize {
        self.tables * self.width
    }
}
