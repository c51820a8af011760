//! Squaring modulo a polynomial, which is most of the work of finding its roots.

use super::hankel::Hankel;
use super::kernel::BLOCK;
use super::{BinaryField, add_each};
use crate::fields::Field;

/// Above this degree a table outgrows the cache, and Karatsuba's method overtakes it.
pub(super) const MAX_TABLE_DEGREE: usize = 400;

/// Squares polynomials modulo a monic one.
///
/// The square of a sum is the sum of the squares. Those of the lower terms need no reduction, and
/// the remainder of the rest is a fixed linear function of their coefficients.
pub(super) struct Frobenius {
    field: BinaryField,
    degree: usize,
    /// How many terms still have a lower degree than the modulus when squared.
    kept: usize,
    reducer: Reducer,
    /// What the reducer adds when given zero. Adding it again cancels it.
    bias: Vec<u64>,
    squares: Vec<u64>,
}

enum Reducer {
    /// The remainders of the even powers of x from the degree up, a padded row each.
    Table(Vec<u64>),
    Barrett(Barrett),
}

impl Frobenius {
    /// For a modulus of degree 3 or more.
    pub(super) fn new(field: BinaryField, monic: &[u64]) -> Self {
        let degree = monic.len() - 1;
        let width = degree.next_multiple_of(BLOCK);
        let mut reducer = match degree {
            ..=MAX_TABLE_DEGREE => Reducer::Table(even_powers(field, monic, width)),
            _ => Reducer::Barrett(Barrett::new(field, monic)),
        };
        let (mut bias, squares) = (vec![0; width], vec![0; width]);
        reducer.add_remainder_biased(field, &mut bias, &squares[..degree / 2]);
        Self {
            field,
            degree,
            kept: degree.div_ceil(2),
            reducer,
            bias,
            squares,
        }
    }

    /// Squares a remainder, which is padded with zeros to whole blocks.
    pub(super) fn square(&mut self, remainder: &mut [u64]) {
        let BinaryField { kernel, modulus } = self.field;
        kernel.spread_squares(modulus, remainder, &mut self.squares, self.kept, &self.bias);
        let upper = &self.squares[self.kept..self.degree];
        self.reducer
            .add_remainder_biased(self.field, remainder, upper);
    }
}

impl Reducer {
    /// Adds the remainder of the polynomial whose even terms, from the degree up, are `upper`.
    fn add_remainder_biased(&mut self, field: BinaryField, out: &mut [u64], upper: &[u64]) {
        match self {
            Self::Table(rows) => field.add_rows_biased(out, upper, rows, out.len()),
            Self::Barrett(barrett) => barrett.add_remainder_biased(field, out, upper),
        }
    }
}

fn even_powers(field: BinaryField, monic: &[u64], width: usize) -> Vec<u64> {
    let degree = monic.len() - 1;
    let mut rows = Vec::with_capacity(degree / 2 * width);
    // Each power starts one place before the last, which multiplies it by x. Adding a multiple of
    // the whole modulus then clears the term that has reached its degree.
    let mut buffer = vec![0; 2 * (degree + width + BLOCK)];
    let (padded, window) = buffer.split_at_mut(monic.len().next_multiple_of(BLOCK));
    padded[..=degree].copy_from_slice(monic);
    window[2 * degree] = 1;
    for exponent in degree..2 * degree - 1 {
        let power = &mut window[2 * degree - exponent..][..padded.len()];
        field.eliminate(1, power, power[degree], padded);
        if exponent % 2 == 0 {
            rows.extend_from_slice(&power[..width]);
        }
    }
    rows
}

/// Finds a quotient by multiplying with the series of the modulus's inverse, and then a remainder.
struct Barrett {
    degree: usize,
    /// A square has only even terms, so the quotient's even and odd terms are products of half size.
    inverse_halves: [Hankel; 2],
    modulus: Hankel,
    buffer: Vec<u64>,
}

impl Barrett {
    fn new(field: BinaryField, monic: &[u64]) -> Self {
        let degree = monic.len() - 1;
        let mut inverse = vec![1];
        for len in 1..degree {
            inverse.push(field.dot(&monic[degree - len..degree], &inverse));
        }
        let half = Hankel::size_for(degree.div_ceil(2));
        // Every `step`th coefficient, as if `delay` zeros came first.
        let matrix = |size: usize, coefficients: &[u64], delay: usize, step: usize| {
            let entry = |i: usize| coefficients.get((step * i).checked_sub(delay)?).copied();
            Hankel::new((0..2 * size).map(|i| entry(i).unwrap_or(0)).collect())
        };
        Self {
            degree,
            inverse_halves: [0, 1]
                .map(|parity| matrix(half, &inverse, 2 * half - 1 - degree % 2 - parity, 2)),
            modulus: matrix(2 * half, monic, 2 * half - 1, 1),
            buffer: vec![0; 8 * half],
        }
    }

    fn add_remainder_biased(&mut self, field: BinaryField, out: &mut [u64], upper: &[u64]) {
        let size = self.buffer.len() / 4;
        self.buffer.fill(0);
        let (left, right) = self.buffer.split_at_mut(2 * size);
        let ((halves, scratch), (reversed_quotient, remainder)) =
            (left.split_at_mut(size), right.split_at_mut(size));
        let (padded, terms) = halves.split_at_mut(size / 2);
        padded[..upper.len()].copy_from_slice(upper);
        for (parity, inverse) in self.inverse_halves.iter().enumerate() {
            inverse.add_product_biased(field, terms, padded, scratch);
            for (pair, term) in reversed_quotient.chunks_exact_mut(2).zip(&mut *terms) {
                pair[parity] = std::mem::take(term);
            }
        }
        self.modulus
            .add_product_biased(field, remainder, reversed_quotient, scratch);
        add_each(out, &remainder[..self.degree]);
    }
}
