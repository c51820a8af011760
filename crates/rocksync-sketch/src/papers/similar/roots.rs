//! Berlekamp's trace algorithm, for the fields that are too wide for the word-sized root finder.
//!
//! A polynomial is its coefficients, lowest first.

use super::tag_field::{Tag, TagField};
use crate::bytes::bits::Bits;
use crate::fields::Field;

const ZERO: Tag = [0; _];

/// The roots of a monic polynomial. `None` unless it has as many distinct roots as its degree.
pub(super) fn find(field: &TagField, monic: &[Tag]) -> Option<Vec<Tag>> {
    // z, z², z⁴, ... modulo the polynomial. They come round to z just if it splits.
    let mut conjugates = vec![divide(field, vec![ZERO, field.one()], monic).1];
    for index in 0..field.bits() {
        let squares = conjugates[index]
            .iter()
            .flat_map(|&c| [field.mul(c, c), ZERO]);
        conjugates.push(divide(field, squares.collect(), monic).1);
    }
    if conjugates.pop()? != conjugates[0] {
        return None;
    }
    let mut factors = vec![monic.to_vec()];
    // Any two roots differ in the trace of their product with some value of a basis. A dense
    // basis also splits tags that are nearly alike.
    let dense = field.read(&Bits::from_bytes(&[0x9d; 64]), 0);
    for bit in 0..field.bits() {
        if factors.iter().all(|factor| factor.len() <= 2) {
            break;
        }
        let mut unit = Bits::default();
        unit.flip(bit, 1);
        let trace = trace(field, field.mul(dense, field.read(&unit, 0)), &conjugates);
        let parts = factors.into_iter().flat_map(|f| split(field, f, &trace));
        factors = parts.collect();
    }
    let linear = factors.iter().filter(|factor| factor.len() == 2);
    Some(linear.map(|factor| factor[0]).collect())
}

/// The trace of `scale`·z, which is 0 or 1 at every root.
fn trace(field: &TagField, mut scale: Tag, conjugates: &[Vec<Tag>]) -> Vec<Tag> {
    let mut sum = vec![ZERO; conjugates.iter().map(Vec::len).max().unwrap_or(0)];
    for conjugate in conjugates {
        add_multiple(field, &mut sum, scale, conjugate);
        scale = field.mul(scale, scale);
    }
    sum
}

/// Parts the roots at which `trace` is zero from the others.
fn split(field: &TagField, monic: Vec<Tag>, trace: &[Tag]) -> Vec<Vec<Tag>> {
    if monic.len() <= 2 {
        return vec![monic];
    }
    let mut divisor = monic.clone();
    let mut rest = divide(field, trace.to_vec(), &monic).1;
    while let Some(&lead) = rest.last() {
        let scale = field.invert(lead);
        let next: Vec<_> = rest.iter().map(|&c| field.mul(c, scale)).collect();
        rest = divide(field, divisor, &next).1;
        divisor = next;
    }
    let other = divide(field, monic, &divisor).0;
    [divisor, other]
        .into_iter()
        .filter(|f| f.len() > 1)
        .collect()
}

/// The quotient, and the remainder without leading zeros.
fn divide(field: &TagField, mut dividend: Vec<Tag>, monic: &[Tag]) -> (Vec<Tag>, Vec<Tag>) {
    let degree = monic.len() - 1;
    for top in (degree..dividend.len()).rev() {
        let lead = dividend[top];
        add_multiple(field, &mut dividend[top - degree..top], lead, monic);
    }
    let quotient = dividend.split_off(degree.min(dividend.len()));
    while dividend.last() == Some(&ZERO) {
        dividend.pop();
    }
    (quotient, dividend)
}

fn add_multiple(field: &TagField, sums: &mut [Tag], scale: Tag, terms: &[Tag]) {
    for (sum, &term) in sums.iter_mut().zip(terms) {
        *sum = field.add(*sum, field.mul(scale, term));
    }
}
