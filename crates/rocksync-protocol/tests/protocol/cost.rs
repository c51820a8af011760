//! An exchange takes few bytes and round trips, and reads no more than it must.

use std::sync::atomic::{AtomicU64, Ordering};

use rocksync_protocol::{DiffOptions, Policy, SyncOptions};

use crate::fixtures::*;

#[test]
fn equal_replicas_take_one_round_trip_and_under_128_bytes() {
    let (left, right) = (stamped(), stamped());
    diverge(&left, &right, 1000, 0);
    let report = assert_exact(&left, &right);
    assert_eq!(report.round_trips, 1);
    assert!(report.bytes < 128, "{report:?}");
}

#[test]
fn each_kind_of_difference_stays_within_the_byte_and_round_trip_budgets() {
    const ROWS: usize = 20_000;
    // The kept sketch holds 8,192 elements.
    let small = || store_with(|config| config.shard_bits = 8);
    let (base, changed, emptied) = (small(), small(), small());
    diverge(&base, &changed, ROWS, 0);
    fill(&emptied, 0..ROWS, "same");
    let mut done = 0;
    for differing in [1, 10, 100, 1000, 4000, 8000, 15_000, ROWS] {
        fill(&changed, done..differing, "other");
        (done..differing).for_each(|row| drop(emptied.delete(FAMILY, key(row))));
        done = differing;
        for (left, right) in [(&base, &changed), (&base, &emptied), (&emptied, &base)] {
            let (rows, report) = exchanged(left, right, &DiffOptions::default()).unwrap();
            assert_eq!(rows.len(), differing);
            assert!(report.bytes <= 1024 + 48 * differing as u64, "{report:?}");
            assert!(report.round_trips <= 8, "{report:?}");
            let elements = report.differences() + report.changed;
            if (1000..=8192).contains(&elements) {
                assert!(report.sketch_bytes <= 12 * elements, "{report:?}");
            }
        }
    }
}

#[test]
fn a_report_counts_what_the_transport_carried() {
    let (left, right) = (stamped(), stamped());
    diverge(&left, &right, 5000, 100);
    let (bytes, calls) = (AtomicU64::new(0), AtomicU64::new(0));
    let counted = relayed(&left, |_, request, peer| {
        let response = peer(&request);
        bytes.fetch_add((request.len() + response.len()) as u64, Ordering::Relaxed);
        calls.fetch_add(1, Ordering::Relaxed);
        Ok(response)
    });
    let (_, report) = synced(&counted, &right, &SyncOptions::new(Policy::LastWriterWins)).unwrap();
    assert_eq!(scanned(&left, &right), []);
    assert_eq!(report.diff.bytes, bytes.into_inner());
    assert_eq!(report.diff.round_trips, calls.into_inner());
    assert!(report.diff.round_trips <= 9, "{report:?}");
}

#[test]
fn the_key_of_a_changed_row_is_not_sent() {
    let (left, right) = (store(), store());
    diverge(&left, &right, 500, 0);
    left.put(FAMILY, [7; 10_000], "a").unwrap();
    right.put(FAMILY, [7; 10_000], "b").unwrap();
    assert!(assert_exact(&left, &right).bytes < 1024);
}
