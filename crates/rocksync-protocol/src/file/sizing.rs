//! Chooses the shards of a file that is to resolve so many differing rows.

use std::f64::consts::{LN_2, TAU};

use rocksync_sketch::{Error, Params, Scheme};

use crate::wire::FamilySummary;

/// Some shard of a file overflows at its full capacity with probability at most `2^-this`.
const OVERFLOW_BITS: u32 = 20;
const MAX_SHARD_BITS: u32 = 16;
/// Shards made from the ledger stay this small: a nesting scheme decodes in quadratic time, and
/// any other must fit in a message.
const NESTED_CAPACITY: usize = 256;
const OTHER_CAPACITY: usize = 1 << 18;

/// Each shard's parameters, and the shard bits.
pub(super) fn layout(
    family: &FamilySummary,
    scheme: &dyn Scheme,
    rows: Option<u64>,
    unsharded: bool,
) -> Result<(Params, u32), Error> {
    let is_kept = family.kept.scheme == scheme.name();
    let kept = family.kept.params;
    let deepest = if unsharded { 0 } else { MAX_SHARD_BITS };
    let kept_bits = family.shard_bits.min(deepest);
    let rows = match rows {
        Some(0) => return Err(unsupported("it must be at least 1 row")),
        Some(rows) if rows > u64::from(u32::MAX) => return Err(too_many(rows)),
        Some(rows) => rows,
        None if is_kept => return Ok((kept, kept_bits)),
        None => ((kept.capacity as u64) << kept_bits).div_ceil(2),
    };
    let shallowest = |deepest: u32, most: usize| {
        (0..=deepest)
            .map(|bits| (shard_capacity(rows, bits), bits))
            .find(|&(capacity, _)| capacity <= most)
    };
    if let Some((capacity, bits)) = shallowest(kept_bits, kept.capacity).filter(|_| is_kept) {
        let capacity = if scheme.nests() {
            capacity
        } else {
            kept.capacity
        };
        return Ok((kept.with_capacity(capacity), bits));
    }
    let most = match scheme.nests() {
        _ if unsharded => u32::MAX as usize,
        true => NESTED_CAPACITY,
        false => OTHER_CAPACITY,
    };
    let (capacity, bits) = shallowest(deepest, most).ok_or_else(|| too_many(rows))?;
    Ok((Params::new(capacity), bits))
}

/// The elements that a shard must hold. Every row may be a changed one, which is two.
fn shard_capacity(rows: u64, shard_bits: u32) -> usize {
    let mean = rows as f64 / f64::from(shard_bits).exp2();
    let allowed = -f64::from(OVERFLOW_BITS + shard_bits) * LN_2;
    // The logarithm of a bound on the Poisson tail from `k` on: its first term, by Stirling's
    // formula, times the geometric series that bounds the rest.
    let tail = |k: f64| {
        k * (mean / k).ln() + k - mean - 0.5 * (TAU * k).ln() - (1.0 - mean / (k + 1.0)).ln()
    };
    let most = (mean.ceil() as u64..rows).find(|&held| tail(held as f64 + 1.0) <= allowed);
    usize::try_from(2 * most.unwrap_or(rows)).unwrap_or(usize::MAX)
}

fn too_many(rows: u64) -> Error {
    unsupported(&format!(
        "no file resolves {rows} rows; ask for fewer, or compare the replicas directly"
    ))
}

fn unsupported(reason: &str) -> Error {
    Error::Unsupported {
        setting: "capacity",
        reason: reason.to_owned(),
    }
}
