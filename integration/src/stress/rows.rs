//! Rows as the test keeps them. A key's first letter says how the row is used.

use std::collections::{BTreeMap, BTreeSet};

/// Rows that take any write but a single delete.
pub(crate) const ORDINARY: char = 'k';
/// Rows whose values span blocks of the WAL.
pub(crate) const LONG: char = 'l';
/// Rows that are put once, and then single-deleted.
pub(crate) const SINGLE: char = 's';
/// Rows that make a repair too large for a WAL file alone.
pub(crate) const HUGE: char = 'x';

pub(crate) const HUGE_BYTES: usize = 256 << 10;
const LONG_BYTES: usize = 40 << 10;
/// A long or huge value is kept as its first bytes, from which the rest follows.
pub(crate) const PATTERN_BYTES: usize = 16;

/// A family's position, and a key.
pub(crate) type RowId = (usize, String);
/// The rows of all families.
pub(crate) type Rows = BTreeMap<RowId, Vec<u8>>;

/// The value that the database holds for one that the test keeps.
pub(crate) fn expand(key: &str, value: &[u8]) -> Vec<u8> {
    match key.chars().next() {
        // Repeats would be the worst case for bzip2.
        Some(LONG) => {
            let mut noise = vec![0; LONG_BYTES];
            blake3::Hasher::new()
                .update(value)
                .finalize_xof()
                .fill(&mut noise);
            [value, &noise].concat()
        }
        Some(HUGE) => value.repeat(HUGE_BYTES / PATTERN_BYTES),
        _ => value.to_vec(),
    }
}

/// The inverse of [`expand`].
pub(crate) fn abridge(key: &str, stored: &[u8]) -> Vec<u8> {
    if !key.starts_with([LONG, HUGE]) {
        return stored.to_vec();
    }
    let pattern = &stored[..PATTERN_BYTES.min(stored.len())];
    assert!(expand(key, pattern) == stored, "row {key:?} is garbled");
    pattern.to_vec()
}

pub(crate) fn differing(left: &Rows, right: &Rows) -> BTreeSet<RowId> {
    let ids = left.keys().chain(right.keys());
    ids.filter(|id| left.get(id) != right.get(id))
        .cloned()
        .collect()
}

/// Shows how `found` departs from `expected` in these rows.
pub(crate) fn describe(ids: &BTreeSet<RowId>, found: &Rows, expected: &Rows) -> String {
    let show = |rows: &Rows, id| match rows.get(id) {
        Some(value) => format!("\"{}\"", value.escape_ascii()),
        None => "absent".to_owned(),
    };
    let line = |id| {
        format!(
            "\n  {id:?} is {}, not {}",
            show(found, id),
            show(expected, id)
        )
    };
    ids.iter().take(10).map(line).collect()
}
