//! Every way to write, on every kind of database, reaches the sketch.

use std::sync::Arc;
use std::time::Duration;

use rocksync::rocksdb::{
    self, DB, DBWithThreadMode, Options, SingleThreaded, SliceTransform, WriteBatch,
};
use rocksync::{Config, Db, FamilyConfig, Follower, Layout, OpenError, Policy};
use rocksync_integration::{
    Rocks, Rows, assert_sketches, assert_true, attach, eventually, fill, kept_sketch, key,
    open_with, options, rows_scanned, scan,
};
use rocksync_protocol::{Store, ViewRequest};

#[test]
fn a_family_dropped_and_made_again_starts_empty_in_single_threaded_mode() {
    let dir = tempfile::tempdir().unwrap();
    let rocks =
        DBWithThreadMode::<SingleThreaded>::open(&options(), dir.path().join("db")).unwrap();
    let mut db = Db::attach(rocks, Config::default()).unwrap();
    db.handle().drain().unwrap();
    db.put("kept", "row").unwrap();
    for value in ["first life", "second life"] {
        // An open view must not keep the database from being borrowed.
        let _view = db.view(&ViewRequest::default()).unwrap();
        db.create_cf("family", &options()).unwrap();
        assert_sketches(&db, "family", &Rows::new());
        db.put_cf(db.cf_handle("family").unwrap(), value, value)
            .unwrap();
        assert_sketches(&db, "family", &Rows::from([(value.into(), value.into())]));
        db.drop_cf("family").unwrap();
        assert!(matches!(
            db.export("family"),
            Err(rocksync::Error::UnknownFamily { .. })
        ));
    }
    assert_sketches(
        &db,
        "default",
        &Rows::from([(b"kept".to_vec(), b"row".to_vec())]),
    );
    assert_eq!(rows_scanned(&db), 0);
}

#[test]
fn prefix_extractors_comparators_blob_files_and_write_pipelines_work() {
    let tunings: [fn(&mut Options); _] = [
        |options| {
            options.set_prefix_extractor(SliceTransform::create_fixed_prefix(14));
            options.set_memtable_factory(rocksdb::MemtableFactory::HashSkipList {
                bucket_count: 16,
                height: 4,
                branching_factor: 4,
            });
            options.set_allow_concurrent_memtable_write(false);
        },
        |options| options.set_comparator("backwards", Box::new(|a, b| b.cmp(a))),
        |options| options.set_enable_blob_files(true),
        |options| options.set_enable_pipelined_write(true),
        |options| options.set_manual_wal_flush(true),
        #[cfg(feature = "current-rocksdb")]
        |options| options.set_track_and_verify_wals_in_manifest(true),
    ];
    for (number, tune) in tunings.into_iter().enumerate() {
        let (dir, mut options) = (tempfile::tempdir().unwrap(), options());
        tune(&mut options);
        let rocks = open_with(&dir.path().join("db"), &options, &[]);
        (0..1000).for_each(|row| rocks.put(key(row), "before the attach").unwrap());
        // In slices, each of which must find its place again.
        let db = Db::attach(rocks, Config::default().scan_rate(200_000)).unwrap();
        assert_true(&db, "default");

        fill(&db, 900..1100, "hooked");
        let (from, to) = if number == 1 { (350, 150) } else { (150, 350) };
        if number != 0 {
            db.delete_range_cf(&db.cf_handle("default").unwrap(), key(from), key(to))
                .unwrap();
        }
        Rocks::put(&db, key(7), "raw").unwrap();
        assert_true(&db, "default");
        assert_eq!(rows_scanned(&db), 1000, "under tuning {number}");
        drop(db);
        let db = Db::attach(
            open_with(&dir.path().join("db"), &options, &[]),
            Config::default(),
        )
        .unwrap();
        assert_true(&db, "default");
        assert_eq!(rows_scanned(&db), 0, "under tuning {number}");
    }
}

#[test]
fn empty_binary_and_huge_rows_are_ordinary() {
    let dir = tempfile::tempdir().unwrap();
    let (db, replica) = (
        attach(&dir.path().join("a"), &[], Config::default()),
        attach(&dir.path().join("b"), &[], Config::default()),
    );
    db.put("", "").unwrap();
    db.put([0, 255, 10, 0], [0]).unwrap();
    db.put(vec![b'k'; 64 << 10], "long key").unwrap();
    db.put("large", vec![1; 9 << 20]).unwrap();
    let mut batch = WriteBatch::default();
    batch.put("large in a batch", vec![2; 3 << 20]);
    batch.put("beside it", "small");
    db.write(batch).unwrap();
    assert_true(&db, "default");
    assert_eq!(replica.repair_from(&db, Policy::Mirror).unwrap().written, 6);
    assert!(scan(&replica, "default") == scan(&db, "default"));
    assert_true(&replica, "default");
}

#[test]
fn folds_too_large_for_one_batch_are_ingested_and_survive_a_reopen() {
    let dir = tempfile::tempdir().unwrap();
    let db = attach(&dir.path().join("db"), &["other"], Config::default());
    for (rows, value) in [(0..30_000, "first"), (10_000..40_000, "second")] {
        let mut batch = WriteBatch::default();
        rows.for_each(|row| {
            if row % 7 == 0 {
                batch.delete(key(row - row % 14))
            } else {
                batch.put(key(row), value)
            }
        });
        batch.put_cf(&db.cf_handle("other").unwrap(), value, value);
        db.write(batch).unwrap();
        db.handle().drain().unwrap();
    }
    db.delete_range_cf(&db.cf_handle("default").unwrap(), key(5), key(35_000))
        .unwrap();
    drop(db);
    let db = attach(&dir.path().join("db"), &[], Config::default());
    assert_eq!(rows_scanned(&db), 0);
    assert_true(&db, "default");
    assert!(
        db.handle()
            .verify(&[])
            .unwrap()
            .iter()
            .all(|family| family.is_sound())
    );
}

#[test]
fn putting_a_row_twice_or_deleting_a_missing_one_changes_nothing() {
    let dir = tempfile::tempdir().unwrap();
    let db = attach(&dir.path().join("db"), &[], Config::default());
    db.put("row", "value").unwrap();
    let before = kept_sketch(&db, "default");
    db.put("row", "value").unwrap();
    db.delete("missing").unwrap();
    assert!(kept_sketch(&db, "default") == before && before.digest().rows == 1);
}

#[test]
fn filtered_rows_and_the_rest_of_a_value_do_not_count() {
    let dir = tempfile::tempdir().unwrap();
    let family = FamilyConfig::default()
        .filter("not local", |row, _| !row.starts_with(b"local"))
        .value_part("without time", |value| {
            &value[..value.len().saturating_sub(4)]
        });
    let config = Config::default()
        .other_families(family)
        .family("cache", FamilyConfig::left_out());
    let (left, right) = (
        attach(&dir.path().join("a"), &["cache"], config.clone()),
        attach(&dir.path().join("b"), &["cache"], config),
    );
    for (db, time) in [(&left, "0001"), (&right, "0002")] {
        db.put("same", format!("value{time}")).unwrap();
        db.put(format!("local{time}"), "value").unwrap();
        db.put_cf(&db.cf_handle("cache").unwrap(), time, time)
            .unwrap();
    }
    left.put("new", "value0003").unwrap();
    assert_eq!(
        right
            .repair_from(&left, Policy::Mirror)
            .unwrap()
            .diff
            .differences(),
        1
    );
    let rows = [
        ("local0002", "value"),
        ("new", "value0003"),
        ("same", "value0002"),
    ];
    assert_eq!(
        scan(&right, "default"),
        rows.map(|(row, value)| (row.into(), value.into())).into()
    );
    assert_eq!(scan(&right, "cache").len(), 1);
}

#[test]
fn a_ttl_database_is_sketched_as_it_reads() {
    let dir = tempfile::tempdir().unwrap();
    let db = Db::attach(
        DB::open_with_ttl(
            &rocksync_integration::plain_options(),
            dir.path().join("db"),
            Duration::from_secs(3600),
        )
        .unwrap(),
        Config::default(),
    )
    .unwrap();
    db.handle().drain().unwrap();
    db.put("hooked", "value").unwrap();
    db.handle().drain().unwrap();
    DB::put(&db, "raw", "value").unwrap();
    assert_sketches(
        &db,
        "default",
        &["hooked", "raw"]
            .map(|row| (row.into(), "value".into()))
            .into(),
    );
    assert_eq!(rows_scanned(&db), 0);
}

#[test]
fn a_follower_needs_no_hook_and_rescans_only_where_nobody_keeps_the_logs() {
    for keeps_logs in [true, false] {
        let (dir, mut options) = (tempfile::tempdir().unwrap(), options());
        options.set_wal_ttl_seconds(if keeps_logs { 3600 } else { 0 });
        let rocks = Arc::new(open_with(&dir.path().join("db"), &options, &["other"]));
        let config = Config::default().linger(Duration::MAX).kept_log_bytes(0);
        let follower = Follower::attach(Arc::clone(&rocks), config).unwrap();
        follower.drain().unwrap();
        for round in 0..5 {
            (0..100).for_each(|row| rocks.merge(key(row + round * 20), "x").unwrap());
            rocks
                .delete_range_cf(
                    &rocks.cf_handle("default").unwrap(),
                    key(round * 10),
                    key(round * 10 + 5),
                )
                .unwrap();
            rocks.flush().unwrap();
            rocks.delete(key(50 + round)).unwrap();
            assert_sketches(&follower, "default", &scan(&rocks, "default"));
        }
        let status = follower.status().unwrap();
        assert_eq!(status.rows_scanned == 0, keeps_logs);
        assert_eq!(
            status
                .warnings
                .iter()
                .any(|warning| warning.contains("wal_ttl_seconds")),
            !keeps_logs
        );

        let source = attach(&dir.path().join("source"), &["other"], Config::default());
        assert!(
            follower
                .repair_from(&source, Policy::Mirror)
                .unwrap_err()
                .to_string()
                .contains("hook")
        );
        source.repair_from(&follower, Policy::Mirror).unwrap();
        assert_eq!(scan(&source, "default"), scan(&rocks, "default"));
    }
}

#[test]
fn a_follower_gives_true_views_though_a_log_goes_missing_during_every_rebuild() {
    let dir = tempfile::tempdir().unwrap();
    let rocks = Arc::new(open_with(&dir.path().join("db"), &options(), &[]));
    (0..2000).for_each(|row| rocks.put(key(row), "row").unwrap());
    let config = Config::default()
        .scan_rate(400_000)
        .linger(Duration::from_millis(5));
    let follower = Follower::attach(Arc::clone(&rocks), config).unwrap();
    std::thread::scope(|scope| {
        let viewer = scope.spawn(|| {
            let before = rocks.get("counter").unwrap();
            let view = follower.view(&ViewRequest::default()).unwrap();
            assert!(view.value(0, b"counter").unwrap().map(|value| value.bytes) >= before);
            assert!(follower.verify(&[]).unwrap()[0].is_sound());
        });
        let mut step = 0u32;
        eventually("the view came", || {
            step += 1;
            rocks.put("counter", step.to_be_bytes()).unwrap();
            rocks.flush().unwrap();
            viewer.is_finished()
        });
    });
}

#[test]
fn a_layout_changes_online_with_no_scan() {
    let dir = tempfile::tempdir().unwrap();
    let db = attach(&dir.path().join("db"), &[], Config::default());
    db.handle().drain().unwrap();
    fill(&db, 0..2000, "row");
    std::thread::scope(|scope| {
        scope.spawn(|| fill(&db, 1000..4000, "meanwhile"));
        db.handle()
            .set_layout(
                "default",
                Layout::new("stash").shards(1).shard_capacity(500),
            )
            .unwrap();
    });
    assert_true(&db, "default");
    let status = db.status().unwrap();
    assert_eq!(
        (
            status.families[0].scheme.as_str(),
            status.families[0].capacity,
            status.rows_scanned
        ),
        ("stash", 500, 0)
    );
    assert!(
        db.handle()
            .set_layout("default", Layout::new("none"))
            .unwrap_err()
            .to_string()
            .contains("unknown scheme")
    );
    assert!(
        db.handle()
            .set_layout("nobody", Layout::default())
            .unwrap_err()
            .to_string()
            .contains("unknown family")
    );
}

#[test]
fn a_setting_that_cannot_be_made_safe_is_refused_by_name_with_nothing_created() {
    fn refusal(
        tune: fn(&mut Options),
        config: impl FnOnce(&std::path::Path) -> Config,
    ) -> &'static str {
        let (dir, mut options) = (
            tempfile::tempdir().unwrap(),
            rocksync_integration::plain_options(),
        );
        tune(&mut options);
        let path = dir.path().join("db");
        let error = Db::attach(open_with(&path, &options, &[]), config(&path)).unwrap_err();
        assert_eq!(std::fs::read_dir(dir.path()).unwrap().count(), 1);
        let (OpenError::Refused { setting, .. } | OpenError::Config { setting, .. }) = error else {
            panic!("{error}")
        };
        setting
    }
    let in_place = |options: &mut Options| {
        options.set_allow_concurrent_memtable_write(false);
        options.set_inplace_update_support(true);
    };
    let cuckoo = |options: &mut Options| {
        options.set_cuckoo_table_factory(&rocksdb::CuckooTableOptions::default())
    };
    let layout = |layout| Config::default().family("any", FamilyConfig::default().layout(layout));
    assert_eq!(
        refusal(
            |options| options.set_unordered_write(true),
            |_| Config::default()
        ),
        "unordered_write"
    );
    assert_eq!(
        refusal(in_place, |_| Config::default()),
        "inplace_update_support"
    );
    assert_eq!(refusal(cuckoo, |_| Config::default()), "table_factory");
    assert_eq!(
        refusal(|_| {}, |db| Config::default().state_dir(db.join("state"))),
        "state_dir"
    );
    assert_eq!(
        refusal(|_| {}, |_| Config::default().scan_rate(0)),
        "scan_rate"
    );
    assert_eq!(
        refusal(|_| {}, |_| layout(Layout::new("unheard of"))),
        "scheme"
    );
    assert_eq!(
        refusal(|_| {}, |_| layout(Layout::default().shards(3))),
        "scheme"
    );
    assert_eq!(
        refusal(
            |_| {},
            |_| layout(Layout::default().shard_capacity(usize::MAX))
        ),
        "scheme"
    );
}
