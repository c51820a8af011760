//! An exchange takes few bytes and round trips, and reads no more than it must.

use std::collections::HashMap;
use std::sync::atomic::{AtomicU64, Ordering};

use rocksync_protocol::{DiffOptions, DiffReport, Policy, RowHasher, Selection, SyncOptions};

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

#[track_caller]
fn assert_within_budget(report: &DiffReport) {
    let rows = report.differences();
    let round_trips = match rows {
        0 => 1,
        1..=10 => 2,
        11..=100 => 3,
        _ => 4,
    };
    assert!(report.round_trips <= round_trips, "{report:?}");
    assert!(report.bytes <= 1536 + 40 * rows, "{report:?}");
}

#[test]
fn ten_rows_take_two_round_trips_a_hundred_three_and_thirty_thousand_four() {
    const ROWS: usize = 50_000;
    let (base, changed, emptied) = (store(), store(), store());
    diverge(&base, &changed, ROWS, 0);
    fill(&emptied, 0..ROWS, "same");
    let mut done = 0;
    for differing in [0, 1, 10, 11, 40, 100, 101, 1000, 10_000, 30_000] {
        fill(&changed, done..differing, "other");
        (done..differing).for_each(|row| drop(emptied.delete(FAMILY, key(row))));
        done = differing;
        for (kind, ours, theirs) in [
            ("changed", &base, &changed),
            ("only here", &base, &emptied),
            ("only there", &emptied, &base),
        ] {
            let calls = AtomicU64::new(0);
            let peer = relayed(theirs, |_, request, peer| {
                calls.fetch_add(1, Ordering::Relaxed);
                Ok(peer(&request))
            });
            let (rows, report) = exchanged(&peer, ours, &DiffOptions::default()).unwrap();
            assert!(
                rows.iter()
                    .map(|row| row.1.clone())
                    .eq((0..differing).map(key))
            );
            assert_eq!(report.round_trips, calls.load(Ordering::Relaxed));
            assert_within_budget(&report);
            let DiffReport {
                bytes, round_trips, ..
            } = report;
            println!("{differing} {kind}: {bytes} bytes in {round_trips} round trips");
        }
    }
}

#[test]
fn sketches_stay_under_twelve_bytes_an_element_as_the_estimate_strays() {
    const CHANGED: usize = 10_000;
    let ours = store();
    let theirs = store();
    diverge(&ours, &theirs, 2 * CHANGED, 0);
    // Each value gives other fingerprints, and so another error in the tally.
    for value in ["a", "b", "c", "d", "e", "f"] {
        fill(&theirs, 0..CHANGED, value);
        let report = assert_exact(&ours, &theirs);
        assert_within_budget(&report);
        assert!(report.sketch_bytes < 12 * 2 * CHANGED as u64, "{report:?}");
    }
}

#[test]
fn families_and_ranges_share_those_round_trips() {
    let (left, right) = (store(), store());
    diverge(&left, &right, 2000, 9);
    let chosen = Selection::builder().prefix("key").build().unwrap();
    let options = DiffOptions::default().select(chosen);
    assert_within_budget(&exchanged(&left, &remote(&right), &options).unwrap().1);

    for family in (0..20).map(|number| format!("family {number}")) {
        for row in 0..50 {
            left.put(&family, key(row), &family).unwrap();
            right.put(&family, key(row + 1), &family).unwrap();
        }
    }
    assert_eq!(assert_exact(&left, &right).round_trips, 2);
}

#[test]
fn two_keys_with_one_hash_cost_no_round_trip() {
    let hasher = RowHasher::default();
    let mut seen = HashMap::new();
    let twins = (1000..).find_map(|n| Some((seen.insert(hasher.key_hash(&key(n)).0, n)?, n)));
    let (ours, theirs) = twins.unwrap();
    let (left, right) = (store(), store());
    diverge(&left, &right, 1000, 6);
    left.put(FAMILY, key(ours), "v").unwrap();
    right.put(FAMILY, key(theirs), "v").unwrap();
    assert_within_budget(&assert_exact(&left, &right));
    let old = DiffOptions::default().protocol_version(1);
    let (rows, _) = exchanged(&left, &right, &old).unwrap();
    assert_eq!(rows, scanned(&left, &right));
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
