//! Root finding by Berlekamp's trace algorithm.
//!
//! The trace of `b * x` is 0 or 1 at each root, so its greatest common divisor with a polynomial
//! splits off about half of the roots. One run of squarings both proves that the polynomial has
//! all its roots and yields eight traces. These are then reduced side by side, a lane each, down
//! the tree of factors, so no factor needs squarings of its own until all eight are spent.

use std::sync::OnceLock;

use super::frobenius::Frobenius;
use super::kernel::{BLOCK, Block};
use super::linear_map::LinearMap;
use super::subfields::BYTE_GENERATOR;
use super::{BinaryField, add_each};
use crate::fields::Field;

/// Eight polynomials side by side: `[i][k]` is coefficient i of polynomial k.
type Traces = Vec<Block>;

/// The roots of a monic polynomial. `None` unless it has as many distinct roots as its degree.
pub(super) fn find(field: BinaryField, monic: &[u64]) -> Option<Vec<u64>> {
    static TABLES: [OnceLock<Box<Tables>>; 65] = [const { OnceLock::new() }; 65];
    let tables = TABLES[field.modulus.bits as usize].get_or_init(|| Box::new(Tables::new(field)));
    let mut search = Search {
        field,
        tables,
        roots: Vec::with_capacity(monic.len()),
        scratch: Vec::new(),
    };
    search.start_round(monic, 0)?;
    Some(search.roots)
}

/// What root finding needs to know of a field.
///
/// Round r uses the traces of `scales[r] * g^k * x` for k below 8. Over all rounds these multipliers
/// span the field, so any two roots differ in some trace.
struct Tables {
    scales: Vec<u64>,
    /// `[i][k]` is `(g^k)^(2^i)`, for one period of i. At 64 bits g lies in GF(256), so the period is 8.
    conjugates: Traces,
    /// Takes u to a solution of `y^2 + y = u`, if there is one.
    half_solution: LinearMap,
}

impl Tables {
    fn new(field: BinaryField) -> Self {
        const X: u64 = 2;
        // Any value but zero is correct. A dense one also splits runs of small integers evenly.
        const FIRST_SCALE: u64 = 0x9e37_79b9_7f4a_7c15;

        let bits = field.modulus.bits;
        let (generator, period, step) = match bits {
            64 => (BYTE_GENERATOR, 8, X),
            _ => (X, bits, field.pow(X, BLOCK as u64)),
        };
        let scale = |round| field.mul(FIRST_SCALE & field.modulus.mask(), field.pow(step, round));
        let conjugate = |i: u32, k: usize| field.pow(field.pow(generator, k as u64), 1 << i);
        Self {
            scales: (0..u64::from(bits).div_ceil(BLOCK as u64))
                .map(scale)
                .collect(),
            conjugates: (0..period)
                .map(|i| std::array::from_fn(|k| conjugate(i, k)))
                .collect(),
            half_solution: LinearMap::inverse(bits, |y| field.square(y) ^ y),
        }
    }
}

struct Search {
    field: BinaryField,
    tables: &'static Tables,
    roots: Vec<u64>,
    scratch: Vec<u64>,
}

impl Search {
    /// Finds the roots of a factor that the traces of earlier rounds cannot split.
    fn start_round(&mut self, monic: &[u64], round: usize) -> Option<()> {
        match *monic {
            [] | [_] => {}
            [root, _] => self.roots.push(root),
            [constant, linear, _] => self.solve_quadratic(constant, linear)?,
            _ => {
                let traces = self.traces(monic, *self.tables.scales.get(round)?)?;
                self.split(monic, traces, round, 0)?;
            }
        }
        Some(())
    }

    fn solve_quadratic(&mut self, constant: u64, linear: u64) -> Option<()> {
        if linear == 0 {
            return None;
        }
        // With x = linear * y, the equation is y^2 + y = constant / linear^2.
        let field = self.field;
        let target = field.mul(constant, field.square(field.invert(linear)));
        let y = self.tables.half_solution.apply(target);
        let root = field.mul(linear, y);
        self.roots.extend([root, root ^ linear]);
        (field.square(y) ^ y == target).then_some(())
    }

    /// A round's traces modulo `monic`. `None` unless it has as many distinct roots as its degree.
    fn traces(&self, monic: &[u64], scale: u64) -> Option<Traces> {
        let degree = monic.len() - 1;
        let width = degree.next_multiple_of(BLOCK);
        let conjugates = &self.tables.conjugates;
        let period = conjugates.len();

        let mut frobenius = Frobenius::new(self.field, monic);
        let mut buffer = vec![0; (period + 1) * width];
        let (power, sums) = buffer.split_at_mut(width);
        power[1] = scale;
        for _ in 0..self.field.modulus.bits as usize / period {
            for sum in sums.chunks_exact_mut(width) {
                add_each(sum, power);
                frobenius.square(power);
            }
        }
        // x^(2^bits) - x is the product of x - a over the whole field.
        power[1] ^= scale;
        if power.iter().any(|&coefficient| coefficient != 0) {
            return None;
        }

        let mut traces = Vec::with_capacity(degree + 1);
        traces.resize(degree, [0; BLOCK]);
        self.field
            .kernel
            .combine(self.field.modulus, &mut traces, sums, conjugates);
        Some(traces)
    }

    /// Finds the roots of `monic`, given the traces modulo it. Those before `lane` are spent.
    fn split(
        &mut self,
        monic: &[u64],
        mut traces: Traces,
        round: usize,
        lane: usize,
    ) -> Option<()> {
        let degree = monic.len() - 1;
        // A trace that is constant is the same at every root.
        let splits = |&lane: &usize| traces[1..].iter().any(|row| row[lane] != 0);
        let Some(lane) = (lane..BLOCK).find(splits) else {
            return self.start_round(monic, round + 1);
        };
        let factor = self.gcd(monic, traces.iter().map(|row| row[lane]));

        // The spent lane takes `monic` itself, so the same division gives the other factor.
        let mut divided = Vec::with_capacity(degree + 1);
        divided.extend_from_slice(&traces);
        divided.push([0; BLOCK]);
        for (row, &coefficient) in divided.iter_mut().zip(monic) {
            row[lane] = coefficient;
        }
        self.divide(&mut divided, &factor);
        let cofactor: Vec<u64> = divided
            .drain(factor.len() - 1..)
            .map(|row| row[lane])
            .collect();
        if cofactor.len() > 3 {
            self.divide(&mut traces, &cofactor);
            traces.truncate(cofactor.len() - 1);
        }

        for (monic, traces) in [(factor, divided), (cofactor, traces)] {
            if monic.len() > 3 {
                self.split(&monic, traces, round, lane + 1)?;
            } else {
                self.start_round(&monic, round)?;
            }
        }
        Some(())
    }

    /// The monic greatest common divisor of `monic` and a polynomial of lower degree.
    fn gcd(&mut self, monic: &[u64], other: impl Iterator<Item = u64>) -> Vec<u64> {
        let BinaryField { kernel, modulus } = self.field;
        // Each polynomial lies amid zeros, so a slice that starts earlier is a multiple of it.
        let start = monic.len().next_multiple_of(BLOCK);
        let room = 2 * start + BLOCK;
        self.scratch.clear();
        self.scratch.resize(2 * room, 0);
        let (mut a, mut b) = self.scratch.split_at_mut(room);
        a[start..][..monic.len()].copy_from_slice(monic);
        for (slot, coefficient) in b[start..].iter_mut().zip(other) {
            *slot = coefficient;
        }

        let terms = |polynomial: &[u64], at_most: usize| {
            let highest = polynomial[start..][..at_most].iter().rposition(|&c| c != 0);
            highest.map_or(0, |degree| degree + 1)
        };
        let (mut a_terms, mut b_terms) = (monic.len(), terms(b, monic.len() - 1));
        while b_terms > 0 {
            while a_terms >= b_terms {
                let top = (a_terms - 1).max(b_terms);
                let len = (top + 1).next_multiple_of(BLOCK);
                let raised = &b[start - (top + 1 - b_terms)..][..=len];
                kernel.cancel_two_terms(modulus, &mut a[start..][..len], raised, top);
                a_terms = terms(a, top - 1);
            }
            (a, b, a_terms, b_terms) = (b, a, b_terms, a_terms);
        }

        let len = a_terms.next_multiple_of(BLOCK);
        let (divisor, zeros) = (&mut a[start..][..len], &b[start..][..len]);
        let scale = self.field.invert(divisor[a_terms - 1]);
        self.field.eliminate(scale, divisor, 0, zeros);
        divisor[..a_terms].to_vec()
    }

    fn divide(&self, traces: &mut Traces, monic: &[u64]) {
        self.field.kernel.divide(self.field.modulus, traces, monic);
    }
}

/// The b of each trace of `b * x`, in the order of use.
#[cfg(test)]
pub(super) fn multipliers(field: BinaryField) -> Vec<u64> {
    let Tables {
        scales, conjugates, ..
    } = Tables::new(field);
    let round = |&scale: &u64| conjugates[0].map(|power| field.mul(scale, power));
    scales.iter().flat_map(round).collect()
}
