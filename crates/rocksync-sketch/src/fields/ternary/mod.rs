//! The fields GF(3) to GF(3^41). Digit i of a value is the coefficient of x^i.

pub(crate) mod packing;
pub(crate) mod polynomial;
#[cfg(test)]
mod tests;
mod trits;

use crate::fields::Field;
pub(crate) use trits::Trits;

/// For each degree n from 1: the least t, read in base 3, for which x^n - t(x) is irreducible and
/// t(0) is not zero. They are part of the byte format.
const TAILS: [u16; 41] = [
    1, 2, 4, 4, 4, 4, 11, 10, 37, 11, 11, 10, 4, 4, 11, 47, 4, 35, 11, 35, 41, 43, 28, 82, 28, 11,
    554, 10, 83, 4, 44, 44, 41, 11, 11, 43, 68, 52, 325, 4, 4,
];

/// How many digits of one factor a table look-up covers.
const WINDOW: u32 = 3;
/// A value times this many digits still fits in a word, so a product takes two such halves.
const HALF: u32 = 21;

#[derive(Clone, Copy, Debug)]
pub(crate) struct TernaryField {
    degree: u32,
    /// What x^degree equals.
    tail: Trits,
}

impl TernaryField {
    /// GF(3^degree), for degrees 1 to 41.
    pub(crate) fn new(degree: u32) -> Self {
        let tail = Trits::from_integer(TAILS[degree as usize - 1].into());
        Self { degree, tail }
    }

    /// A multiplier that is set to zero.
    pub(crate) fn multiplier(&self) -> Multiplier {
        Multiplier {
            field: *self,
            multiples: [Trits::ZERO; _],
        }
    }

    pub(crate) fn cube(&self, a: Trits) -> Trits {
        let mut multiplier = self.multiplier();
        multiplier.set(a);
        multiplier.times(multiplier.times(a))
    }

    #[inline]
    fn reduce(&self, mut value: Trits) -> Trits {
        // The field of 64-bit elements has x^41 = x + 1, and one step of it is enough.
        if self.degree == 41 {
            let high = value >> 41;
            return value.low(41) + (high + (high << 1));
        }
        while value >> self.degree != Trits::ZERO {
            let high = value >> self.degree;
            value = value.low(self.degree);
            for (mut plane, high) in [(self.tail.ones, high), (self.tail.twos, -high)] {
                while plane != 0 {
                    value = value + (high << plane.trailing_zeros());
                    plane &= plane - 1;
                }
            }
        }
        value
    }
}

/// Multiplies many values by one factor, three digits at a time.
pub(crate) struct Multiplier {
    field: TernaryField,
    /// The factor times each polynomial of three digits, found by that polynomial's two planes.
    multiples: [Trits; 1 << (2 * WINDOW)],
}

impl Multiplier {
    #[inline]
    pub(crate) fn set(&mut self, factor: Trits) {
        // The planes of the polynomials of two digits. Each pass adds a leading digit to those known.
        const PLANES: [(usize, usize); 9] = [
            (0, 0),
            (1, 0),
            (0, 1),
            (2, 0),
            (3, 0),
            (2, 1),
            (0, 2),
            (1, 2),
            (0, 3),
        ];
        let mut known = 1;
        for digit in 0..WINDOW {
            for &(ones, twos) in &PLANES[..known] {
                let multiple = self.multiples[ones | twos << WINDOW] + (factor << digit);
                let ones = ones | 1 << digit;
                self.multiples[ones | twos << WINDOW] = multiple;
                self.multiples[twos | ones << WINDOW] = -multiple;
            }
            known *= 3;
        }
    }

    #[inline]
    pub(crate) fn times(&self, value: Trits) -> Trits {
        let high = self.field.reduce(self.times_half(value >> HALF));
        self.field.reduce((high << HALF) + self.times_half(value))
    }

    /// The unreduced product with the lowest [`HALF`] digits of `value`.
    #[inline]
    fn times_half(&self, value: Trits) -> Trits {
        (0..HALF / WINDOW).fold(Trits::ZERO, |sum, window| {
            let Trits { ones, twos } = (value >> (WINDOW * window)).low(WINDOW);
            sum + (self.multiples[(ones | twos << WINDOW) as usize] << (WINDOW * window))
        })
    }
}

impl Field for TernaryField {
    type Value = Trits;

    fn one(&self) -> Trits {
        Trits::ONE
    }

    fn add(&self, a: Trits, b: Trits) -> Trits {
        a + b
    }

    fn sub(&self, a: Trits, b: Trits) -> Trits {
        a - b
    }

    fn mul(&self, a: Trits, b: Trits) -> Trits {
        let mut multiplier = self.multiplier();
        multiplier.set(a);
        multiplier.times(b)
    }

    /// Raises `a` to 3^degree - 2, whose digits are twos but for a last one.
    fn invert(&self, a: Trits) -> Trits {
        if self.degree == 1 {
            return a;
        }
        let square = self.mul(a, a);
        let twos = (2..self.degree).fold(square, |power, _| self.mul(self.cube(power), square));
        self.mul(self.cube(twos), a)
    }
}
