//! Stamps and tombstones survive what they can, and where they are lost that is said and nothing is guessed.

use std::time::Duration;

use rocksync::rocksdb::WriteOptions;
use rocksync::{Config, DiffOptions, FamilyConfig, Policy, Stamp, SyncOptions};
use rocksync_integration::{
    Rocks, assert_true, attach, copy_live, fill, key, open_with, options, rows_scanned, versions,
};
use rocksync_protocol::{Store, Version, ViewRequest};

fn stamped() -> Config {
    Config::default()
        .other_families(FamilyConfig::default().stamp_writes())
        .linger(Duration::MAX)
}

fn horizon(store: &dyn Store) -> Option<Stamp> {
    store.view(&ViewRequest::default()).unwrap().families()[0].horizon
}

#[test]
fn the_very_stamps_of_unfolded_writes_survive_a_crash_with_no_wal_to_read() {
    let (live, crashed) = (tempfile::tempdir().unwrap(), tempfile::tempdir().unwrap());
    let db = attach(&live.path().join("db"), &[], stamped().kept_log_bytes(0));
    fill(&db, 0..20, "folded");
    db.handle().drain().unwrap();
    fill(&db, 10..30, "only queued");
    db.merge(key(1), "more").unwrap();
    db.delete(key(2)).unwrap();
    db.delete("never there").unwrap();
    copy_live(live.path(), crashed.path());

    let recovered = attach(&crashed.path().join("db"), &[], stamped());
    assert!(rows_scanned(&recovered) > 0);
    assert_eq!(versions(&recovered, "default"), versions(&db, "default"));
    assert_eq!(versions(&db, "default").len(), 31);
}

#[test]
fn stamps_survive_a_rebuild_a_new_hash_key_and_a_run_without_them() {
    let dir = tempfile::tempdir().unwrap();
    let path = dir.path().join("db");
    let db = attach(&path, &[], stamped());
    fill(&db, 0..600, "row");
    db.delete(key(3)).unwrap();
    let mut expected = versions(&db, "default");
    drop(db);

    open_with(&path, &options(), &[])
        .put(key(5), "by another program")
        .unwrap();
    expected.remove(&key(5));
    for config in [
        stamped(),
        stamped().hash_key([1; 32]),
        Config::default(),
        stamped(),
    ] {
        let db = attach(&path, &[], config);
        let mut found = versions(&db, "default");
        assert!(
            matches!(found.remove(&key(5)), Some(Version::Lost(_))),
            "a stamp was guessed"
        );
        assert_eq!(found, expected);
        assert!(db.handle().verify(&[]).unwrap()[0].is_sound());
    }
}

#[test]
fn rows_older_than_rocksync_are_unstamped_and_raw_writes_have_lost_stamps() {
    let dir = tempfile::tempdir().unwrap();
    open_with(&dir.path().join("db"), &options(), &[])
        .put("old", "row")
        .unwrap();
    let db = attach(&dir.path().join("db"), &[], stamped());
    db.handle().drain().unwrap();
    let before = Stamp::now();
    db.put("hooked", "row").unwrap();
    Rocks::put(&db, "raw", "row").unwrap();
    let mut failing = WriteOptions::default();
    failing.disable_wal(true);
    failing.set_sync(true);
    db.put_opt("old", "never written", &failing).unwrap_err();

    let found: Vec<Version> = versions(&db, "default").into_values().collect();
    assert!(
        matches!(found[..], [Version::At(at), Version::Unstamped, Version::Lost(bound)] if before <= at && at <= bound),
        "{found:?}"
    );
    assert_eq!(horizon(&db), None);
}

#[test]
fn a_lost_ledger_is_reported_and_its_rows_are_not_taken_for_old_ones() {
    let dir = tempfile::tempdir().unwrap();
    fill(
        &attach(&dir.path().join("db"), &[], stamped()),
        0..10,
        "row",
    );
    std::fs::remove_dir_all(dir.path().join("db.rocksync/rocksync-ledger")).unwrap();
    let db = attach(&dir.path().join("db"), &[], stamped());
    assert_true(&db, "default");
    assert!(
        versions(&db, "default")
            .values()
            .all(|version| matches!(version, Version::Lost(_)))
    );
    assert!(horizon(&db).is_some());
    assert!(
        db.status()
            .unwrap()
            .warnings
            .iter()
            .any(|warning| warning.contains("lost its stamps"))
    );
}

#[test]
fn a_scrub_expires_tombstones_and_raises_the_horizon() {
    let dir = tempfile::tempdir().unwrap();
    let with_grace = |grace| {
        Config::default().other_families(
            FamilyConfig::default()
                .stamp_writes()
                .tombstone_grace(grace),
        )
    };
    let db = attach(&dir.path().join("db"), &[], with_grace(Duration::MAX));
    fill(&db, 0..2, "row");
    db.delete(key(0)).unwrap();
    db.handle().scrub(&[]).unwrap();
    let Version::At(deleted_at) = versions(&db, "default")[&key(0)] else {
        panic!("no tombstone")
    };
    drop(db);

    let db = attach(
        &dir.path().join("db"),
        &[],
        with_grace(Duration::from_micros(1)),
    );
    assert_eq!(db.handle().scrub(&[]).unwrap(), 0);
    assert_eq!(
        versions(&db, "default").into_keys().collect::<Vec<_>>(),
        [key(1)]
    );
    assert_eq!(horizon(&db), Some(deleted_at));
}

#[test]
fn a_delete_beats_the_stamp_in_the_value_that_it_removes() {
    let dir = tempfile::tempdir().unwrap();
    let family = FamilyConfig::default()
        .stamp_from_value(|value| Some(Stamp(u64::from_le_bytes(value.try_into().ok()?))));
    let db = attach(
        &dir.path().join("db"),
        &[],
        Config::default().other_families(family),
    );
    let ahead = Stamp::now().0 + 5_000_000;
    db.put("a", ahead.to_le_bytes()).unwrap();
    db.put("b", "no stamp in it").unwrap();
    assert_eq!(
        versions(&db, "default").into_values().collect::<Vec<_>>(),
        [Version::At(Stamp(ahead)), Version::Unstamped]
    );
    db.delete("a").unwrap();
    assert!(matches!(versions(&db, "default")[&b"a"[..]], Version::At(Stamp(at)) if at > ahead));
}

#[test]
#[cfg_attr(not(feature = "current-rocksdb"), ignore)]
fn a_loss_is_still_reported_when_the_command_rebuilt_the_state_first() {
    let dir = tempfile::tempdir().unwrap();
    let path = dir.path().join("db");
    let service = || {
        rocksync::Db::attach(
            open_with(&path, &rocksync_integration::plain_options(), &[]),
            stamped(),
        )
        .unwrap()
    };
    fill(&service(), 0..10, "row");
    std::fs::remove_dir_all(dir.path().join("db.rocksync/rocksync-ledger")).unwrap();
    rocksync::Directory::open(&path, Config::default())
        .unwrap()
        .drain()
        .unwrap();
    let db = service();
    assert!(
        versions(&db, "default")
            .values()
            .all(|version| matches!(version, Version::Lost(_)))
    );
    assert!(
        db.status()
            .unwrap()
            .warnings
            .iter()
            .any(|warning| warning.contains("lost its stamps"))
    );
}

#[test]
fn a_delete_beats_a_value_that_was_still_pending() {
    let dir = tempfile::tempdir().unwrap();
    let ahead = Stamp(Stamp::now().0 + 5_000_000);
    let db = attach(
        &dir.path().join("db"),
        &[],
        Config::default()
            .other_families(FamilyConfig::default().stamp_from_value(move |_| Some(ahead))),
    );
    db.handle().drain().unwrap();
    db.put("row", "value").unwrap();
    db.delete("row").unwrap();
    assert!(matches!(versions(&db, "default")[&b"row"[..]], Version::At(at) if at > ahead));
}

#[test]
fn a_range_delete_stamps_the_tombstone_of_a_row_that_was_just_written() {
    let dir = tempfile::tempdir().unwrap();
    let db = attach(&dir.path().join("db"), &[], stamped());
    db.handle().drain().unwrap();
    for row in ["inside", "outside"] {
        db.put(row, "value").unwrap();
    }
    db.delete_range_cf(&db.cf_handle("default").unwrap(), "a", "j")
        .unwrap();
    let found: Vec<Version> = versions(&db, "default").into_values().collect();
    assert!(
        matches!(found[..], [Version::At(deleted), Version::At(written)] if deleted > written),
        "{found:?}"
    );
}

#[test]
fn what_a_repair_writes_never_outranks_a_write_made_after_its_views() {
    let concatenate = Policy::merge(|_, _, left, right| [left, right].concat());
    for (policy, later_write) in [(Policy::Mirror, Some("newer")), (concatenate, None)] {
        let dir = tempfile::tempdir().unwrap();
        let [left, right] =
            ["left", "right"].map(|name| attach(&dir.path().join(name), &[], stamped()));
        if later_write.is_none() {
            left.put("row", "left").unwrap();
        }
        right.put("row", "right").unwrap();
        [&left, &right]
            .iter()
            .for_each(|db| db.handle().hold_view("before").unwrap());
        later_write
            .map_or_else(|| left.delete("row"), |value| left.put("row", value))
            .unwrap();

        rocksync::sync(
            &left,
            &right,
            &SyncOptions::new(policy).diff(DiffOptions::default().held("before")),
            drop,
        )
        .unwrap();
        right.repair_from(&left, Policy::LastWriterWins).unwrap();
        for db in [&left, &right] {
            assert_eq!(db.get("row").unwrap(), later_write.map(Vec::from));
        }
    }
}

#[test]
fn a_stamp_that_is_lost_during_the_first_indexing_is_marked_as_lost() {
    let dir = tempfile::tempdir().unwrap();
    let path = dir.path().join("db");
    let rocks = open_with(&path, &options(), &[]);
    (0..1000).for_each(|row| rocks.put(key(row), "old").unwrap());
    let slow = stamped().scan_rate(100).ready_timeout(Duration::ZERO);
    let db = rocksync::Db::attach(rocks, slow).unwrap();
    db.put("row", "stamped").unwrap();
    drop(db);

    open_with(&path, &options(), &[])
        .put("row", "by another program")
        .unwrap();
    let versions = versions(&attach(&path, &[], stamped()), "default");
    assert!(matches!(versions[&b"row"[..]], Version::Lost(_)));
    assert_eq!(versions[&key(999)], Version::Unstamped);
}
