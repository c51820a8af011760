//! How many cells a table needs before it peels.
//!
//! Peeling stops in two ways. A large core forms when the load nears the threshold, and a small
//! one when two elements share all their cells, which is what governs small tables. Each is given
//! a share of the failure probability.
//!
//! Sizes fix the byte formats. So only integers are used here, and those operations on `f64` that
//! IEEE 754 rounds exactly: `+`, `-`, `*`, `/` and `sqrt`.

use std::ops::RangeInclusive;

use crate::error::check_range;
use crate::schemes::simple_table::HASHES;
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

/// The cells at which a simple table leaves a large core with probability below `2^-bits`.
pub(crate) fn simple_cells_against_large_cores(elements: usize, bits: u32) -> usize {
    // With three hash functions the far tail is heavier than a normal one.
    HASHES * width_against_large_cores(elements, HASHES, bits) + (bits * bits / 32) as usize
}

/// The cells at which twins are that rare in a simple table: m cells have m(m-1)(m-2)/6 triples.
pub(crate) fn simple_cells_against_twins(elements: usize, bits: u32) -> usize {
    let pairs = elements as u128 * (elements as u128 - 1) / 2;
    root_above((6 * pairs) << bits, 3).saturating_add(2)
}

/// The size of a stash: each element of it makes failure rarer by over a bit.
pub(crate) fn stash_size(failure_bits: u32) -> usize {
    (3 * failure_bits as usize).div_ceil(4).max(2)
}

/// The cells of a simple table at which a core too big for a stash is as rare as [`stash_size`]
/// supposes. Cores of s among n elements in m cells number about (3.2·n·√s / m^1.5)^s, and this
/// holds the base below 0.4.
pub(crate) fn cells_against_cores_beyond(elements: usize, stash: usize) -> usize {
    root_above(72 * (elements as u128).pow(2) * (stash as u128 + 1), 3)
}

/// The width at which `elements` elements outlast `rounds` rounds with probability below `2^-bits`.
pub(crate) fn width_for_rounds(elements: usize, tables: usize, rounds: usize, bits: u32) -> usize {
    let (mut others, mut bits, mut narrowest) = (elements as u64 - 1, bits, 1);
    if rounds > 1 {
        // The recurrence sees a tree of average load. Tables have cycles, and some are crowded.
        bits += 1;
        others += (0.7 * (elements as f64 * f64::from(bits)).sqrt()) as u64;
        narrowest = width_against_twins(elements, tables, bits);
        if HASH_COUNTS.contains(&tables) {
            narrowest = narrowest.max(width_against_large_cores(elements, tables, bits));
        }
    }
    let is_enough = |width: usize| {
        // The chance that a given cell of an element still holds another, round by round.
        let mut shared = any_of(others, 1.0 / width as f64);
        for _ in 1..rounds {
            shared = any_of(others, all_of(tables - 1, shared) / width as f64);
        }
        elements as f64 * all_of(tables, shared) * (1u64 << bits) as f64 <= 1.0
    };
    let too_narrow = (0..=MAX_CELLS.ilog2()).rev().fold(0, |width, bit| {
        if is_enough(width | 1 << bit) {
            width
        } else {
            width | 1 << bit
        }
    });
    narrowest.max(too_narrow + 1)
}

/// The chance that `count` independent events all happen. `powi` may round otherwise elsewhere.
fn all_of(count: usize, chance: f64) -> f64 {
    (0..count).fold(1.0, |product, _| product * chance)
}

/// The chance that any of `count` independent events happens, accurate however small it is.
fn any_of(count: u64, chance: f64) -> f64 {
    let either = |a: f64, b: f64| a + b - a * b;
    (0..u64::BITS - count.leading_zeros())
        .rev()
        .fold(0.0, |sum, bit| {
            let doubled = either(sum, sum);
            if count >> bit & 1 == 1 {
                either(doubled, chance)
            } else {
                doubled
            }
        })
}

/// The least positive integer whose `degree`th power reaches `value`, for degrees from 3.
fn root_above(value: u128, degree: u32) -> usize {
    // `powf` may round otherwise elsewhere, so it only says where to start looking.
    let guess = (value as f64).powf(1.0 / f64::from(degree)) as u128;
    let mut root = guess.saturating_sub(1).max(1);
    while root.saturating_pow(degree) < value {
        root += 1;
    }
    usize::try_from(root).unwrap_or(usize::MAX)
}
