//! No setting of a family, whenever it is created, crashes the service or gives a wrong answer.

use std::cmp::Ordering;
use std::sync::Arc;

use rocksync::rocksdb::{MultiThreaded, Options, TransactionDB, TransactionDBOptions};
use rocksync::{Config, Db, Follower, Handle, OpenError, Readiness};
use rocksync_integration::{
    Rows, assert_sketches, assert_true, attach, eventually, fill, key, open_with, plain_options,
};

const TIMESTAMP_LEN: usize = 8;

fn tuned(tune: impl FnOnce(&mut Options)) -> Options {
    let mut options = plain_options();
    tune(&mut options);
    options
}

/// The database's options must allow for a family that is updated in place.
fn serial() -> Options {
    tuned(|options| options.set_allow_concurrent_memtable_write(false))
}

fn in_place() -> Options {
    tuned(|options| options.set_inplace_update_support(true))
}

#[cfg(feature = "current-rocksdb")]
fn with_timestamps(comparator: &str) -> Options {
    fn split(key: &[u8], has_time: bool) -> (&[u8], &[u8]) {
        key.split_at(key.len() - if has_time { TIMESTAMP_LEN } else { 0 })
    }
    fn newest_first(left: &[u8], right: &[u8]) -> Ordering {
        let (left_key, left_time) = split(left, true);
        let (right_key, right_time) = split(right, true);
        left_key.cmp(right_key).then(right_time.cmp(left_time))
    }
    let mut options = plain_options();
    options.set_comparator_with_ts(
        comparator,
        TIMESTAMP_LEN,
        Box::new(newest_first),
        Box::new(|left, right| left.cmp(right)),
        Box::new(|left, left_has_time, right, right_has_time| {
            split(left, left_has_time)
                .0
                .cmp(split(right, right_has_time).0)
        }),
    );
    options
}

#[track_caller]
fn assert_degraded(handle: &Handle, family: &str, cause: &str) {
    let refusal = handle.export(family).map(drop).unwrap_err().to_string();
    assert!(refusal.contains(cause), "{refusal}");
    eventually("the status said why", || {
        handle.status().unwrap().families.iter().any(|found| {
            found.name == family
                && matches!(&found.readiness, Readiness::Degraded(why) if why.contains(cause))
        })
    });
}

#[track_caller]
fn assert_heals(handle: &Handle, rows: std::ops::Range<u64>) {
    eventually("it healed", || handle.export("default").is_ok());
    let rows: Rows = rows.map(|row| (key(row), b"row".to_vec())).collect();
    assert_sketches(handle, "default", &rows);
}

#[test]
fn a_later_family_that_rules_out_snapshots_degrades_until_it_is_dropped() {
    let dir = tempfile::tempdir().unwrap();
    let rocks = open_with(&dir.path().join("db"), &serial(), &[]);
    let db = Db::attach(rocks, Config::default()).unwrap();
    fill(&db, 0..10, "row");
    db.handle().drain().unwrap();
    db.create_cf("late", &in_place()).unwrap();
    let refusal = db.handle().hold_view("held").unwrap_err().to_string();
    assert!(refusal.contains("inplace_update_support"), "{refusal}");
    fill(&db, 10..20, "row");
    assert_degraded(db.handle(), "default", "inplace_update_support");
    db.drop_cf("late").unwrap();
    assert_heals(db.handle(), 0..20);
}

#[test]
#[cfg(feature = "current-rocksdb")]
fn a_later_family_that_rules_out_snapshots_degrades_a_transaction_db() {
    let dir = tempfile::tempdir().unwrap();
    let locking = TransactionDBOptions::default();
    let rocks = TransactionDB::<MultiThreaded>::open(&serial(), &locking, dir.path().join("db"));
    let db = Db::attach(rocks.unwrap(), Config::default()).unwrap();
    db.handle().drain().unwrap();
    db.create_cf("late", &in_place()).unwrap();
    db.put(key(0), "row").unwrap();
    assert_degraded(db.handle(), "default", "inplace_update_support");
    db.drop_cf("late").unwrap();
    assert_heals(db.handle(), 0..1);
}

#[test]
fn families_that_rule_out_snapshots_can_come_and_go_while_a_follower_takes_views() {
    let dir = tempfile::tempdir().unwrap();
    let rocks = Arc::new(open_with(&dir.path().join("db"), &serial(), &[]));
    let follower = Follower::attach(Arc::clone(&rocks), Config::default()).unwrap();
    std::thread::scope(|scope| {
        let service = scope.spawn(|| {
            for row in 0..20 {
                rocks.create_cf("late", &in_place()).unwrap();
                rocks.put(key(row), "row").unwrap();
                rocks.drop_cf("late").unwrap();
            }
        });
        while !service.is_finished() {
            // Either outcome is right, at the instant when it is asked for.
            let _ = follower.hold_view("held");
            follower.release_view("held");
            std::thread::yield_now();
        }
    });
    assert_heals(&follower, 0..20);
}

#[test]
#[cfg(feature = "current-rocksdb")]
fn a_later_family_that_cannot_be_scanned_degrades_only_itself() {
    let plain_table = plain_options().get_options_from_string("table_factory=PlainTable");
    for (options, cause) in [
        (plain_table.unwrap(), "table_factory"),
        (with_timestamps("ByTime"), "comparator"),
        (with_timestamps("ByTime.u64ts"), "comparator"),
    ] {
        let dir = tempfile::tempdir().unwrap();
        let db = attach(&dir.path().join("db"), &[], Config::default());
        fill(&db, 0..10, "row");
        db.handle().drain().unwrap();
        db.create_cf("late", &options).unwrap();
        let late = db.cf_handle("late").unwrap();
        match cause {
            "comparator" => db.put_cf_with_ts(&late, "key", [1; TIMESTAMP_LEN], "row"),
            _ => db.put_cf(&late, "key", "row"),
        }
        .unwrap();
        drop(late);
        fill(&db, 10..20, "row");

        assert_degraded(db.handle(), "late", cause);
        assert_eq!(db.export("default").unwrap().header().digest.rows, 20);
        db.drop_cf("late").unwrap();
        assert_true(&db, "default");
    }
}

#[test]
#[cfg(feature = "current-rocksdb")]
fn a_comparator_with_timestamps_is_refused_whatever_its_name() {
    for comparator in ["ByTime", "ByTime.u64ts"] {
        let dir = tempfile::tempdir().unwrap();
        let open = || open_with(&dir.path().join("db"), &with_timestamps(comparator), &[]);
        let hooked = Db::attach(open(), Config::default()).map(drop);
        let followed = Follower::attach(Arc::new(open()), Config::default()).map(drop);
        for outcome in [hooked, followed] {
            assert!(
                matches!(
                    outcome,
                    Err(OpenError::Refused {
                        setting: "comparator",
                        ..
                    })
                ),
                "{comparator}: {outcome:?}"
            );
        }
        assert!(!dir.path().join("db.rocksync").exists());
    }
}
