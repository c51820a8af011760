//! The fields GF(2^2) to GF(2^64), and the roots of polynomials over them.
//!
//! A value is a `u64` whose bit i is the coefficient of x^i. A polynomial is a slice of values,
//! lowest coefficient first.

mod frobenius;
mod hankel;
mod kernel;
mod linear_map;
mod modulus;
mod roots;
mod subfields;
#[cfg(test)]
mod tests;
#[cfg(test)]
mod workloads;

use crate::fields::Field;
use crate::{Element, Error};
use kernel::Kernel;
use modulus::Modulus;

/// A binary field, with the fastest kernel that this processor can run.
#[derive(Clone, Copy, Debug)]
pub(crate) struct BinaryField {
    modulus: Modulus,
    kernel: Kernel,
}

impl BinaryField {
    /// GF(2^bits), for 2 to 64 bits.
    pub(crate) fn new(bits: u32) -> Result<Self, Error> {
        let modulus = Modulus::new(bits).ok_or_else(|| Error::Unsupported {
            setting: "bits",
            reason: format!("elements have 2 to 64 bits, not {bits}"),
        })?;
        Ok(Self {
            modulus,
            kernel: Kernel::fastest(),
        })
    }

    pub(crate) fn square(&self, a: u64) -> u64 {
        self.mul(a, a)
    }

    pub(crate) fn pow(&self, base: u64, exponent: u64) -> u64 {
        let (mut result, mut square, mut rest) = (1, base, exponent);
        while rest != 0 {
            if rest & 1 == 1 {
                result = self.mul(result, square);
            }
            square = self.square(square);
            rest >>= 1;
        }
        result
    }

    /// Adds the power `2i + 1` of each element to `sums[i]`.
    pub(crate) fn add_odd_powers(&self, sums: &mut [u64], elements: &[Element]) {
        // A vector of elements is worth its fixed cost from this many up.
        const FEWEST_IN_BATCH: usize = 3;
        match elements.len() {
            ..FEWEST_IN_BATCH => self.kernel.add_singly(self.modulus, sums, elements),
            _ => self.kernel.add_in_batches(self.modulus, sums, elements),
        }
    }

    /// The roots of a monic polynomial, in no order. `None` unless it has as many distinct roots
    /// as its degree.
    pub(crate) fn roots(&self, monic: &[u64]) -> Option<Vec<u64>> {
        roots::find(*self, monic)
    }

    /// Adds `weights[j] * rows[j * stride + i]` to `out[i]` for every j, and a bias that depends
    /// only on the rows. `out` is whole blocks.
    fn add_rows_biased(&self, out: &mut [u64], weights: &[u64], rows: &[u64], stride: usize) {
        self.kernel
            .add_rows_biased(self.modulus, out, weights, rows, stride);
    }
}

impl Field for BinaryField {
    type Value = u64;

    fn one(&self) -> u64 {
        1
    }

    fn add(&self, a: u64, b: u64) -> u64 {
        a ^ b
    }

    fn sub(&self, a: u64, b: u64) -> u64 {
        a ^ b
    }

    fn mul(&self, a: u64, b: u64) -> u64 {
        self.kernel.mul(self.modulus, a, b)
    }

    fn invert(&self, a: u64) -> u64 {
        match self.modulus.bits {
            64 => subfields::invert(*self, a),
            _ => self.pow(a, self.modulus.mask() - 1),
        }
    }

    fn dot(&self, a: &[u64], b: &[u64]) -> u64 {
        self.kernel.dot(self.modulus, a, b)
    }

    fn eliminate(&self, s: u64, a: &mut [u64], t: u64, b: &[u64]) {
        self.kernel.eliminate(self.modulus, s, a, t, b);
    }
}

/// Adds `terms[i]` to `sums[i]`.
fn add_each(sums: &mut [u64], terms: &[u64]) {
    for (sum, term) in sums.iter_mut().zip(terms) {
        *sum ^= term;
    }
}
