//! Squaring modulo a polynomial, which is most of the work of finding its roots.

use super::BinaryField;
use super::kernel::BLOCK;
use crate::field::Field;

/// Squares polynomials modulo a monic one of degree n.
///
/// The square of a sum is the sum of the squares, so a table of x^2j for the upper half of the
/// terms does it in n^2 / 2 products, with one reduction for each coefficient.
pub(super) struct Frobenius {
    field: BinaryField,
    degree: usize,
    rows: Vec<u64>,
    squares: Vec<u64>,
}

impl Frobenius {
    pub(super) fn new(field: BinaryField, monic: &[u64]) -> Self {
        let degree = monic.len() - 1;
        let width = degree.next_multiple_of(BLOCK);
        let mut rows = Vec::with_capacity(degree / 2 * width);
        let mut window = vec![0; 2 * degree];
        window[degree..].copy_from_slice(&monic[..degree]);
        for exponent in degree..2 * degree - 1 {
            let start = 2 * degree - exponent;
            if exponent % 2 == 0 {
                rows.extend_from_slice(&window[start..][..degree]);
                rows.resize(rows.len() + width - degree, 0);
            }
            let top = window[start + degree - 1];
            field.eliminate(1, &mut window[start - 1..][..degree], top, &monic[..degree]);
        }
        Self {
            field,
            degree,
            rows,
            squares: vec![0; width],
        }
    }

    /// Squares a remainder, which is padded with zeros to whole blocks.
    pub(super) fn square(&mut self, remainder: &mut [u64]) {
        self.field.square_each(&mut self.squares, remainder);
        let (low, high) = self.squares[..self.degree].split_at(self.degree.div_ceil(2));
        for (pair, &square) in remainder.as_chunks_mut().0.iter_mut().zip(low) {
            *pair = [square, 0];
        }
        self.field
            .add_rows(remainder, high, &self.rows, self.squares.len());
    }
}
