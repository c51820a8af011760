//! The baseline: a full scan of both databases, given every advantage.
//!
//! It reads two snapshots side by side on every core, with read-ahead, and compares bytes in place
//! with no hashing and no copying.

use std::cmp::Ordering;
use std::panic::resume_unwind;
use std::thread;

use anyhow::Result;
use rocksync::DifferenceKind;
use rocksync::rocksdb::{ReadOptions, Snapshot};

use super::workload::{Found, key};

/// Between machines, a scan would send each key with a hash of its value, and not the value.
const HASH_LEN: usize = 16;
const READ_AHEAD: usize = 2 << 20;

#[derive(Default)]
pub(super) struct Scan {
    pub(super) found: Found,
    pub(super) rows_read: u64,
    /// What one side would have to send to the other.
    pub(super) bytes: u64,
}

/// Compares every row. The ids below `rows` are shared out among the threads.
pub(super) fn scan(sides: &[Snapshot<'_>; 2], rows: u64) -> Result<Scan> {
    let parts = thread::available_parallelism().map_or(1, |cores| cores.get() as u64);
    let bound = |part: u64| (!part.is_multiple_of(parts)).then(|| key(rows * part / parts));
    thread::scope(|scope| {
        let threads: Vec<_> = (0..parts)
            .map(|part| scope.spawn(move || scan_range(sides, bound(part), bound(part + 1))))
            .collect();
        let mut whole = Scan::default();
        for thread in threads {
            let part = thread.join().unwrap_or_else(|panic| resume_unwind(panic))?;
            whole.found.extend(part.found);
            whole.rows_read += part.rows_read;
            whole.bytes += part.bytes;
        }
        Ok(whole)
    })
}

fn scan_range(
    sides: &[Snapshot<'_>; 2],
    from: Option<Vec<u8>>,
    below: Option<Vec<u8>>,
) -> Result<Scan> {
    let [mut left, mut right] = sides.each_ref().map(|snapshot| {
        let mut options = ReadOptions::default();
        options.fill_cache(false);
        options.set_readahead_size(READ_AHEAD);
        if let Some(below) = below.clone() {
            options.set_iterate_upper_bound(below);
        }
        let mut rows = snapshot.raw_iterator_opt(options);
        rows.seek(from.as_deref().unwrap_or_default());
        rows
    });
    let mut scan = Scan::default();
    loop {
        let (order, key) = match (left.key(), right.key()) {
            (Some(left), Some(right)) => (left.cmp(right), left.min(right)),
            (Some(left), None) => (Ordering::Less, left),
            (None, Some(right)) => (Ordering::Greater, right),
            (None, None) => break,
        };
        let kind = match order {
            Ordering::Less => Some(DifferenceKind::OnlyLeft),
            Ordering::Greater => Some(DifferenceKind::OnlyRight),
            Ordering::Equal => (left.value() != right.value()).then_some(DifferenceKind::Changed),
        };
        scan.found.extend(kind.map(|kind| (key.to_vec(), kind)));
        if order.is_ge() {
            scan.bytes += (key.len() + HASH_LEN) as u64;
            scan.rows_read += 1;
            right.next();
        }
        if order.is_le() {
            scan.rows_read += 1;
            left.next();
        }
    }
    left.status()?;
    right.status()?;
    Ok(scan)
}
