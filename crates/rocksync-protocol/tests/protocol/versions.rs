//! Last-writer-wins picks the same winner everywhere, and does not guess.

use rocksync_protocol::{
    Action, Error, MemoryStore, Policy, RowReport, Side, Skip, Stamp, SyncOptions, SyncReport,
};

use crate::fixtures::*;

const HOUR: u64 = 3600 * 1_000_000;

fn at(store: &MemoryStore, micros: u64) -> &MemoryStore {
    store.set_clock(Stamp(micros));
    store
}

fn both_ways(
    left: &MemoryStore,
    right: &MemoryStore,
) -> Result<(Vec<RowReport>, SyncReport), Error> {
    synced(
        left,
        &remote(right),
        &SyncOptions::new(Policy::LastWriterWins),
    )
}

fn actions(left: &MemoryStore, right: &MemoryStore) -> Vec<Action> {
    let (rows, _) = both_ways(left, right).unwrap();
    rows.into_iter().map(|row| row.action).collect()
}

#[test]
fn the_later_write_or_delete_wins_on_both_sides() {
    let (left, right) = (stamped(), stamped());
    fill(at(&left, 100), 0..4, "old");
    fill(at(&right, 100), 0..4, "old");
    at(&left, 200).put(FAMILY, key(0), "left").unwrap();
    left.delete(FAMILY, key(2)).unwrap();
    at(&right, 300).put(FAMILY, key(1), "right").unwrap();
    right.put(FAMILY, key(2), "reborn").unwrap();
    right.delete(FAMILY, key(3)).unwrap();
    let (_, report) = both_ways(&left, &right).unwrap();
    let expected = [(0, "left"), (1, "right"), (2, "reborn")];
    assert_eq!(
        left.rows(FAMILY),
        expected.map(|(n, v)| (key(n), v.into())).into()
    );
    assert_eq!(scanned(&left, &right), []);
    assert_eq!((report.written, report.deleted, report.ties), (3, 1, 0));
}

#[test]
fn a_copied_row_keeps_its_stamp() {
    let (a, b, c) = (stamped(), stamped(), stamped());
    at(&a, 100).put(FAMILY, "k", "first").unwrap();
    at(&c, 200).put(FAMILY, "k", "second").unwrap();
    both_ways(&a, at(&b, 300)).unwrap();
    both_ways(&b, &c).unwrap();
    assert_eq!(b.get(FAMILY, "k").unwrap(), b"second");
}

#[test]
fn a_tie_has_the_same_winner_from_either_side_and_is_reported() {
    let outcome = |swap: bool| {
        let (a, b) = (stamped(), stamped());
        fill(at(&a, 100), 0..21, "a");
        fill(at(&b, 100), 0..20, "b");
        b.delete(FAMILY, key(20)).unwrap();
        let (rows, report) = if swap {
            both_ways(&b, &a)
        } else {
            both_ways(&a, &b)
        }
        .unwrap();
        assert!(rows.iter().all(|row| row.tie) && report.ties == 21);
        assert_eq!(scanned(&a, &b), []);
        a.rows(FAMILY)
    };
    assert_eq!(outcome(false), outcome(true));
    assert!(
        !outcome(false).contains_key(&key(20)),
        "a delete wins a tie"
    );
}

#[test]
fn a_lost_stamp_loses_only_to_a_later_one() {
    let (amnesiac, other) = (stamped(), stamped());
    fill(at(&amnesiac, 100), 0..2, "unknown age");
    at(&other, 150)
        .put(FAMILY, key(0), "before the loss")
        .unwrap();
    at(&amnesiac, 200).lose_stamps();
    at(&other, 300)
        .put(FAMILY, key(1), "after the loss")
        .unwrap();
    let expected = [
        Action::Skipped(Skip::LostVersion),
        Action::Written(Side::Left),
    ];
    assert_eq!(actions(&amnesiac, &other), expected);
    assert_eq!(amnesiac.get(FAMILY, key(0)).unwrap(), b"unknown age");
    assert_eq!(other.get(FAMILY, key(0)).unwrap(), b"before the loss");
}

#[test]
fn a_replica_away_for_longer_than_tombstones_are_kept_is_refused() {
    let (current, away) = (stamped(), stamped());
    fill(at(&current, 100), 0..50, "v");
    both_ways(&current, at(&away, 100)).unwrap();
    at(&current, 200).delete(FAMILY, key(7)).unwrap();
    fill(at(&current, 900), 50..60, "v");
    current.expire_tombstones(Stamp(500));
    let before = scanned(&current, &away);
    for (left, right, side) in [(&current, &away, "right"), (&away, &current, "left")] {
        let error = both_ways(left, right).unwrap_err();
        assert!(
            matches!(error, Error::TombstonesExpired { stale, .. } if stale == side),
            "{error}"
        );
    }
    assert_eq!(scanned(&current, &away), before);

    // The remedy that the error names. Rows newer than the horizon then flow again.
    synced(&current, &away, &SyncOptions::default()).unwrap();
    at(&away, 1000).put(FAMILY, "fresh", "v").unwrap();
    assert_eq!(actions(&current, &away), [Action::Written(Side::Left)]);
    assert_eq!(current.get(FAMILY, key(7)), None);
}

#[test]
fn a_stamp_far_in_the_future_is_refused_and_the_other_rows_are_repaired() {
    let (fast, right) = (stamped(), stamped());
    at(&fast, HOUR).put(FAMILY, key(0), "v").unwrap();
    at(&fast, 3 * HOUR).put(FAMILY, key(1), "v").unwrap();
    let expected = [
        Action::Written(Side::Right),
        Action::Skipped(Skip::FutureStamp),
    ];
    assert_eq!(actions(&fast, at(&right, HOUR)), expected);

    // A mirror copies the row, and leaves its stamp behind.
    synced(&fast, &right, &SyncOptions::default()).unwrap();
    assert_eq!(scanned(&fast, &right), []);
    let next = right.put(FAMILY, "next", "v").unwrap();
    assert_eq!(next, rocksync_protocol::Version::At(Stamp(HOUR + 2)));
}

#[test]
fn a_replica_refuses_a_stamp_days_ahead_whatever_its_peer_allows() {
    let (fast, right) = (stamped(), stamped());
    at(&fast, 100 * HOUR).put(FAMILY, "k", "v").unwrap();
    let lax = SyncOptions::new(Policy::LastWriterWins).max_clock_skew(std::time::Duration::MAX);
    let error = synced(&fast, at(&right, HOUR), &lax).unwrap_err();
    assert!(error.to_string().contains("over a day ahead"), "{error}");
    assert_eq!(right.get(FAMILY, "k"), None);
}

#[test]
fn last_writer_wins_needs_versions_on_both_sides() {
    let (left, right) = (stamped(), store());
    left.put(FAMILY, "k", "v").unwrap();
    assert!(matches!(
        both_ways(&left, &right),
        Err(Error::NoVersions(_))
    ));
}

#[test]
fn tombstones_too_are_held_back_by_the_mass_delete_guard() {
    let (left, right) = (stamped(), stamped());
    diverge(&left, &right, 300, 0);
    (0..200).for_each(|number| drop(right.delete(FAMILY, key(number))));
    let error = both_ways(&left, &right).unwrap_err();
    assert!(
        matches!(
            error,
            Error::MassDelete {
                deletes: 200,
                rows: 300,
                ..
            }
        ),
        "{error}"
    );
}
