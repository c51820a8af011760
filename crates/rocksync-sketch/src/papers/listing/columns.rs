use super::mapping::{Cell, largest};
use crate::fields::Field;
use crate::fields::berlekamp_massey::binary_locator;
use crate::fields::binary::BinaryField;
use crate::{Error, Params};

/// The columns (x, x³, x⁵, ...) of a BCH parity-check matrix, each packed into a cell.
///
/// With p powers in a column, no two sets of up to p columns have the same sum: they are the
/// paper's B_p sequence.
#[derive(Clone, Copy, Debug)]
pub(super) struct Columns {
    pub(super) field: BinaryField,
    field_bits: u32,
    powers: u32,
}

impl Columns {
    pub(super) fn new(field_bits: u32, powers: u32) -> Result<Self, Error> {
        Ok(Self {
            field: BinaryField::new(field_bits)?,
            field_bits,
            powers,
        })
    }

    /// The most columns of `powers` powers that are no wider than an element.
    pub(super) fn fitting(params: Params, powers: u32) -> Result<Self, Error> {
        if params.bits < 2 * powers {
            return Err(Error::Unsupported {
                setting: "bits",
                reason: format!(
                    "it is {}, where a bitmap is smaller; for a capacity of {} use at least {}",
                    params.bits,
                    params.capacity,
                    2 * powers
                ),
            });
        }
        Self::new(params.bits / powers, powers)
    }

    /// How many there are, labelled from 1.
    pub(super) fn len(&self) -> u64 {
        largest(self.field_bits)
    }

    pub(super) fn width(&self) -> usize {
        (self.field_bits * self.powers) as usize
    }

    /// Elements are cut into blocks with a column each: this element's block and label.
    pub(super) fn place(&self, element: u64) -> (usize, u64) {
        let index = element - 1;
        ((index / self.len()) as usize, index % self.len() + 1)
    }

    /// Reverses [`Self::place`].
    pub(super) fn element(&self, block: usize, label: u64) -> u64 {
        block as u64 * self.len() + label
    }

    pub(super) fn column(&self, label: u64) -> Cell {
        let (square, mut power) = (self.field.square(label), label);
        let mut column = Cell::from(label);
        for index in 1..self.powers {
            power = self.field.mul(power, square);
            column |= Cell::from(power) << (index * self.field_bits);
        }
        column
    }

    /// The odd power sums in a sum of columns. Bits past [`Self::width`] are ignored.
    pub(super) fn odd_sums(&self, sum: Cell) -> Vec<u64> {
        let power = |index| (sum >> (index * self.field_bits)) as u64 & self.len();
        (0..self.powers).map(power).collect()
    }

    /// The labels of the columns with this sum, if they are no more than the powers in a column.
    pub(super) fn labels(&self, sum: Cell) -> Option<Vec<u64>> {
        self.roots(&binary_locator(&self.field, &self.odd_sums(sum))?)
    }

    /// The labels that a locator polynomial stands for.
    pub(super) fn roots(&self, locator: &[u64]) -> Option<Vec<u64>> {
        self.field
            .roots(locator)
            .filter(|roots| !roots.contains(&0))
    }
}
