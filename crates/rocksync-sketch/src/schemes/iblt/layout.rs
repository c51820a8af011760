use std::fmt;

use crate::error::check_range;
use crate::schemes::sizing;
use crate::{Error, Params};

const MAX_TABLES: usize = 64;
const MAX_ROUNDS: usize = 64;

pub(super) fn check_rounds(rounds: usize) -> Result<(), Error> {
    check_range("rounds", rounds, 1..=MAX_ROUNDS)
}

/// The shape of an `iblt`: how many subtables, and how many cells in each.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct IbltLayout {
    pub(super) tables: usize,
    pub(super) width: usize,
}

impl IbltLayout {
    /// 1 to 64 subtables of `width` cells each, and at most 2^27 cells in all.
    pub fn new(tables: usize, width: usize) -> Result<Self, Error> {
        check_range("tables", tables, 1..=MAX_TABLES)?;
        check_range("width", width, 1..=sizing::MAX_CELLS / tables)?;
        Ok(Self { tables, width })
    }

    /// The fewest cells that meet `params`, in however many rounds.
    pub fn smallest(params: Params) -> Result<Self, Error> {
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

    /// A layout that meets `params` within 1 to 64 rounds of [`peel`](crate::IbltSketch::peel).
    ///
    /// For n elements the paper has log2(n) subtables for one or two rounds (theorems 1 and 2), and
    /// log2(n)^(1/k) for k + 1 rounds (theorem 3), each of cn cells for some constant c. That holds
    /// only as n grows without end. We take the least width at which the recurrence in its proofs
    /// meets the failure probability, and add subtables for as long as that saves cells.
    pub fn for_rounds(params: Params, rounds: usize) -> Result<Self, Error> {
        sizing::check(params)?;
        check_rounds(rounds)?;
        let log = params.capacity.next_power_of_two().ilog2() as usize;
        let reaches_log = |tables: &usize| tables.saturating_pow(rounds.max(2) as u32 - 1) >= log;
        let tables = (3..log).find(reaches_log).unwrap_or(log.max(3));
        let with = |tables| Self {
            tables,
            width: sizing::width_for_rounds(params.capacity, tables, rounds, params.failure_bits),
        };
        let cells = |layout: &Self| layout.tables.saturating_mul(layout.width);
        let mut best = with(tables);
        for next in (tables + 1..=MAX_TABLES).map(with) {
            if cells(&next) >= cells(&best) && cells(&best) <= sizing::MAX_CELLS {
                break;
            }
            best = next;
        }
        sizing::check_cells(best.tables, best.width).map(|()| best)
    }

    /// The subtables, which is also how many cells an update touches.
    pub fn tables(self) -> usize {
        self.tables
    }

    /// The cells in all.
    pub fn cells(self) -> usize {
        self.tables * self.width
    }
}

impl fmt::Display for IbltLayout {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} tables of {} cells", self.tables, self.width)
    }
}
