//! Polynomials over a ternary field: slices of values, lowest coefficient first.

use super::{TernaryField, Trits};
use crate::fields::Field;

pub(crate) fn evaluate(field: &TernaryField, polynomial: &[Trits], at: Trits) -> Trits {
    let step = |sum, &coefficient| field.mul(sum, at) + coefficient;
    polynomial.iter().rev().fold(Trits::ZERO, step)
}

/// Adds `factor` times each of `terms` to `sums`.
fn add_multiple(field: &TernaryField, sums: &mut [Trits], factor: Trits, terms: &[Trits]) {
    let mut multiplier = field.multiplier();
    multiplier.set(factor);
    for (sum, &term) in sums.iter_mut().zip(terms) {
        *sum = *sum + multiplier.times(term);
    }
}

/// The quotient and the remainder, which has no leading zeros.
pub(crate) fn divide(
    field: &TernaryField,
    dividend: &[Trits],
    monic: &[Trits],
) -> (Vec<Trits>, Vec<Trits>) {
    let degree = monic.len() - 1;
    let mut rest = dividend.to_vec();
    for top in (degree..rest.len()).rev() {
        let factor = -rest[top];
        add_multiple(field, &mut rest[top - degree..top], factor, monic);
    }
    let quotient = rest.split_off(degree.min(rest.len()));
    while rest.pop_if(|top| *top == Trits::ZERO).is_some() {}
    (quotient, rest)
}

/// The monic greatest common divisor.
fn gcd(field: &TernaryField, monic: &[Trits], other: &[Trits]) -> Vec<Trits> {
    let mut divisor = monic.to_vec();
    let (_, mut rest) = divide(field, other, monic);
    while let Some(&top) = rest.last() {
        let mut next = vec![Trits::ZERO; rest.len()];
        add_multiple(field, &mut next, field.invert(top), &rest);
        (_, rest) = divide(field, &divisor, &next);
        divisor = next;
    }
    divisor
}

/// The roots of a monic polynomial, in no order. `None` unless it has as many distinct roots as
/// its degree.
///
/// This is Berlekamp's trace algorithm. The trace of βX is 0, 1 or 2 at every root, so it splits
/// the roots three ways, and any two roots differ in it for some β of a basis.
pub(crate) fn roots(field: &TernaryField, monic: &[Trits]) -> Option<Vec<Trits>> {
    let conjugates = conjugates_of_x(field, monic)?;
    let mut roots = Vec::new();
    let mut unsplit = vec![(monic.to_vec(), 0)];
    while let Some((factor, basis_digit)) = unsplit.pop() {
        match factor[..] {
            [_] => continue,
            [constant, _] => {
                roots.push(-constant);
                continue;
            }
            _ => {}
        }
        let mut trace = vec![Trits::ZERO; monic.len()];
        let mut beta = Trits::ONE << basis_digit;
        for conjugate in &conjugates {
            add_multiple(field, &mut trace, beta, conjugate);
            beta = field.cube(beta);
        }
        for _ in 0..3 {
            unsplit.push((gcd(field, &factor, &trace), basis_digit + 1));
            trace[0] = trace[0] + Trits::ONE;
        }
    }
    Some(roots)
}

/// X, X^3, X^9, ... modulo `monic`, one for each digit of the field. The next is X again just when
/// `monic` has only distinct roots in the field; otherwise `None`.
fn conjugates_of_x(field: &TernaryField, monic: &[Trits]) -> Option<Vec<Vec<Trits>>> {
    let (_, x) = divide(field, &[Trits::ZERO, Trits::ONE], monic);
    let mut conjugates = Vec::with_capacity(field.degree as usize);
    let mut power = x.clone();
    for _ in 0..field.degree {
        // Cubing is linear, so it cubes each coefficient and triples each exponent.
        let mut cube = vec![Trits::ZERO; (3 * power.len()).saturating_sub(2)];
        for (cubed, &coefficient) in cube.iter_mut().step_by(3).zip(&power) {
            *cubed = field.cube(coefficient);
        }
        conjugates.push(power);
        (_, power) = divide(field, &cube, monic);
    }
    (power == x).then_some(conjugates)
}
