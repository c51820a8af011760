//! How many cells a table needs before it peels.
//!
//! Peeling stops in two ways. A large core forms when the load nears the threshold, and a small
//! one when two elements share all their cells, which is what governs small tables. Each is given
//! half of the failure probability.
//!
//! Sizes fix the byte formats. So only integers are used here, and those operations on `f64` that
//! IEEE 754 rounds exactly: `+`, `-`, `*`, `/` and `sqrt`.

use std::ops::RangeInclusive;

use crate::{Error, Params};

/// The most cells in one sketch: 2 GiB of memory at 16 bytes each.
pub(crate) const MAX_CELLS: usize = 1 << 27;
const MAX_CAPACITY: usize = 1 << 26;
const MAX_FAILURE_BITS: u32 = 48;

/// The numbers of hash functions that [`THRESHOLDS`] covers.
pub(crate) const HASH_COUNTS: RangeInclusive<usize> = 3..=10;

/// For each number of hash functions: the load at which the 2-core appears, and the deviation of
/// that load in a table of m cells, times √m.
const THRESHOLDS: [(f64, f64); 8] = [
    (0.8184, 0.498),
    (0.7722, 0.410),
    (0.7017, 0.376),
    (0.6370, 0.355),
    (0.5817, 0.338),
    (0.5349, 0.324),
    (0.4952, 0.311),
    (0.4611, 0.300),
];

/// Refuses the settings that no table serves.
pub(crate) fn check(params: Params) -> Result<(), Error> {
    check_range("capacity", params.capacity, 1..=MAX_CAPACITY)?;
    check_range("bits", params.bits, 1..=u64::BITS)?;
    check_range("failure bits", params.failure_bits, 0..=MAX_FAILURE_BITS)
}

pub(crate) fn check_range<T: PartialOrd + std::fmt::Display>(
    setting: &'static str,
    value: T,
    range: RangeInclusive<T>,
) -> Result<(), Error> {
    if range.contains(&value) {
        return Ok(());
    }
    Err(Error::Unsupported {
        setting,
        reason: format!("it is {value}; use {} to {}", range.start(), range.end()),
    })
}

/// Refuses a table that would take too much memory.
pub(crate) fn check_cells(tables: usize, width: usize) -> Result<(), Error> {
    if tables.saturating_mul(width) <= MAX_CELLS {
        return Ok(());
    }
    Err(Error::Unsupported {
        setting: "capacity",
        reason: format!(
            "the sketch would have more than {MAX_CELLS} cells; \
             use a smaller capacity or fewer failure bits"
        ),
    })
}

/// The width of each of `tables` subtables at which `elements` elements leave a large core with
/// probability below `2^-bits`.
pub(crate) fn width_against_large_cores(elements: usize, tables: usize, bits: u32) -> usize {
    let (threshold, deviation) = THRESHOLDS[tables - HASH_COUNTS.start()];
    // A normal tail beyond z is below exp(-z²/2). The half covers the threshold's shift in small tables.
    let z = (2.0 * std::f64::consts::LN_2 * f64::from(bits)).sqrt() + 0.5;
    // Solves threshold·m - margin·√m = elements for √m.
    let margin = z * deviation;
    let root =
        (margin + (margin * margin + 4.0 * threshold * elements as f64).sqrt()) / (2.0 * threshold);
    (root * root / tables as f64) as usize + 1
}

/// The width at which two of `elements` elements share all their cells with probability below
/// `2^-bits`.
pub(crate) fn width_against_twins(elements: usize, tables: usize, bits: u32) -> usize {
    let pairs = elements as u128 * (elements as u128 - 1) / 2;
    root_above(pairs << bits, tables as u32)
}

/// The least positive integer whose `degree`th power reaches `value`.
fn root_above(value: u128, degree: u32) -> usize {
    let root_bits = (u128::BITS - value.leading_zeros()).div_ceil(degree);
    let below = (0..root_bits).rev().fold(0u128, |root, bit| {
        let next = root | 1 << bit;
        if next.saturating_pow(degree) < value {
            next
        } else {
            root
        }
    });
    usize::try_from(below + 1).unwrap_or(usize::MAX)
}
