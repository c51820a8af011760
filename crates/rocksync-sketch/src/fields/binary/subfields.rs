//! Inversion in GF(2^64) through its subfields of 32, 16 and 8 bits.
//!
//! A value times its conjugate lies in the subfield of half the width. Three such steps reach
//! GF(256), where a table has the inverse: six multiplications, where Fermat's power takes 126.

use std::sync::OnceLock;

use super::BinaryField;
use super::linear_map::LinearMap;
use crate::fields::Field;

/// Generates the nonzero values of GF(256) inside GF(2^64).
pub(super) const BYTE_GENERATOR: u64 = 0x0069_db48_62da_3cdb;

struct Tables {
    /// Raise to the powers 2^32, 2^16 and 2^8.
    conjugates: [LinearMap; 3],
    byte_inverses: [u64; 256],
}

impl Tables {
    fn new(field: BinaryField) -> Self {
        let mut byte_inverses = [0; 256];
        let generator_inverse = field.pow(BYTE_GENERATOR, 254);
        let (mut value, mut inverse) = (1, 1);
        for _ in 0..255 {
            byte_inverses[byte_index(value)] = inverse;
            value = field.mul(value, BYTE_GENERATOR);
            inverse = field.mul(inverse, generator_inverse);
        }
        Self {
            conjugates: [32, 16, 8].map(|bits| LinearMap::new(|a| field.pow(a, 1 << bits))),
            byte_inverses,
        }
    }
}

/// Eight bits in which all the values of GF(256) differ.
fn byte_index(value: u64) -> usize {
    usize::from((value ^ (value >> 6)) as u8)
}

/// The inverse of `a` in `field`, which is GF(2^64).
pub(super) fn invert(field: BinaryField, a: u64) -> u64 {
    static TABLES: OnceLock<Tables> = OnceLock::new();
    let tables = TABLES.get_or_init(|| Tables::new(field));
    let [first, rest @ ..] = &tables.conjugates;
    let mut cofactor = first.apply(a);
    let mut norm = field.mul(a, cofactor);
    for map in rest {
        let conjugate = map.apply(norm);
        norm = field.mul(norm, conjugate);
        cofactor = field.mul(cofactor, conjugate);
    }
    field.mul(cofactor, tables.byte_inverses[byte_index(norm)])
}
