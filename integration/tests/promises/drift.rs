//! Rows that change with no write, which is how summaries have drifted from their data elsewhere.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use rocksync::rocksdb::{
    BottommostLevelCompaction, CompactOptions, CompactionDecision, IngestExternalFileOptions,
};
use rocksync::{Config, Db, FamilyConfig, Policy, Readiness};
use rocksync_integration::gate::Gate;
use rocksync_integration::{
    Rocks, Rows, assert_true, attach, eventually, fill, kept_sketch, key, open_with, options,
    rows_scanned, scan, table_file,
};

/// A database of 1,000 rows, of which a compaction filter has just removed 10.
fn with_ten_rows_filtered_away(path: &std::path::Path, config: Config) -> Db<Rocks> {
    let (mut options, expired) = (options(), Arc::new(AtomicBool::new(false)));
    let has_expired = Arc::clone(&expired);
    options.set_compaction_filter("expiry", move |_, row: &[u8], _: &[u8]| {
        match has_expired.load(SeqCst) && row.ends_with(b"00") {
            true => CompactionDecision::Remove,
            false => CompactionDecision::Keep,
        }
    });
    let db = Db::attach(open_with(path, &options, &[]), config).unwrap();
    fill(&db, 0..1000, "row");
    db.flush().unwrap();
    assert_true(&db, "default");
    expired.store(true, SeqCst);
    compact(&db);
    assert_eq!(scan(&db, "default").len(), 990);
    db
}

fn compact(db: &Rocks) {
    let mut options = CompactOptions::default();
    options.set_bottommost_level_compaction(BottommostLevelCompaction::Force);
    db.compact_range_opt(None::<&[u8]>, None::<&[u8]>, &options);
}

#[test]
fn the_scrub_finds_rows_that_a_compaction_filter_removed() {
    let dir = tempfile::tempdir().unwrap();
    let config = Config::default()
        .scrub_interval(Some(Duration::from_millis(10)))
        .linger(Duration::from_millis(10));
    let db = with_ten_rows_filtered_away(&dir.path().join("db"), config);
    eventually("the scrub found them", || {
        kept_sketch(&db, "default").digest().rows == 990
    });
    assert_true(&db, "default");
}

#[test]
fn verify_shows_drift_a_repair_ships_no_row_that_is_gone_and_a_fix_mends_it() {
    let dir = tempfile::tempdir().unwrap();
    let db = with_ten_rows_filtered_away(
        &dir.path().join("db"),
        Config::default().scrub_interval(None),
    );
    let found = &db.handle().verify(&["default"]).unwrap()[0];
    assert!(!found.ledger_agrees && !found.sketch_agrees && found.digest.rows == 990);

    let replica = attach(&dir.path().join("replica"), &[], Config::default());
    let report = replica.repair_from(&db, Policy::Mirror).unwrap();
    assert_eq!((report.written, report.skipped), (990, 10));
    assert_eq!(scan(&replica, "default"), scan(&db, "default"));

    assert_eq!(db.handle().scrub(&[]).unwrap(), 10);
    assert!(db.handle().verify(&[]).unwrap()[0].is_sound());
    assert_true(&db, "default");
}

#[test]
fn the_sketch_follows_files_that_are_deleted() {
    for hooked in [true, false] {
        let dir = tempfile::tempdir().unwrap();
        let db = attach(
            &dir.path().join("db"),
            &[],
            Config::default().scrub_interval(None),
        );
        db.handle().drain().unwrap();
        fill(&db, 0..500, "in a file");
        // With a snapshot from before these rows, RocksDB would compact the file again, and spare it meanwhile.
        db.handle().drain().unwrap();
        compact(&db);
        fill(&db, 490..510, "in the memtable");
        assert_true(&db, "default");
        if hooked {
            db.delete_file_in_range(key(0), key(1000)).unwrap();
        } else {
            Rocks::delete_file_in_range(&db, key(0), key(1000)).unwrap();
            eventually("the scrub found them", || {
                kept_sketch(&db, "default").digest().rows == 20
            });
        }
        assert_eq!(scan(&db, "default").len(), 20);
        assert_true(&db, "default");
    }
}

#[test]
fn the_sketch_follows_an_ingested_file_and_only_its_family_is_scanned() {
    let dir = tempfile::tempdir().unwrap();
    let (db, table) = (
        attach(&dir.path().join("db"), &["other"], Config::default()),
        dir.path().join("table.sst"),
    );
    db.handle().drain().unwrap();
    fill(&db, 0..500, "row");
    let other = db.cf_handle("other").unwrap();
    let mut unnumbered = IngestExternalFileOptions::default();
    unnumbered.set_snapshot_consistency(false);
    for (round, rows) in [0..10, 5..15, 100..110].into_iter().enumerate() {
        table_file(
            &table,
            &rows
                .map(|row| (key(row), vec![round as u8]))
                .collect::<Rows>(),
        );
        match round {
            2 => db
                .ingest_external_file_cf_opts(&other, &unnumbered, vec![&table])
                .unwrap(),
            _ => db.ingest_external_file_cf(&other, vec![&table]).unwrap(),
        }
        assert_true(&db, "other");
    }
    assert_true(&db, "default");
    assert!(rows_scanned(&db) < 500);
}

#[test]
fn rebuilds_queue_under_one_rate_limit() {
    let dir = tempfile::tempdir().unwrap();
    let families = ["default", "a", "b", "c"];
    let rocks = open_with(&dir.path().join("db"), &options(), &families);
    for family in families {
        (0..100).for_each(|row| {
            rocks
                .put_cf(&rocks.cf_handle(family).unwrap(), key(row), [0; 68])
                .unwrap()
        });
    }
    let gate = Gate::default();
    let in_scan = gate.clone();
    let gated = FamilyConfig::default().filter("gated", move |_, _| {
        in_scan.pass();
        true
    });
    let closed_before_attach = gate.close();
    let config = Config::default().other_families(gated).scan_rate(40_000);
    let db = Db::attach(rocks, config).unwrap();
    // After a failure it must open first, since closing the database waits for the scan.
    let closed = closed_before_attach;
    let building = || -> Vec<u64> {
        (db.status().unwrap().families.iter())
            .filter(|family| family.readiness != Readiness::Ready)
            .map(|family| family.digest.rows)
            .collect()
    };
    gate.wait_until_reached();
    let at_first = building();
    drop(closed);
    assert_eq!(at_first.len(), families.len());
    eventually("all were rebuilt", || {
        let building = building();
        assert!(
            building.iter().filter(|rows| **rows > 0).count() <= 1,
            "two rebuilds ran at once: {building:?}"
        );
        building.is_empty()
    });
    families.iter().for_each(|family| assert_true(&db, family));
}

#[test]
fn an_ingested_delete_takes_a_row_that_was_still_pending() {
    let dir = tempfile::tempdir().unwrap();
    let (db, path, options) = (
        attach(&dir.path().join("db"), &[], Config::default()),
        dir.path().join("table.sst"),
        options(),
    );
    db.handle().drain().unwrap();
    fill(&db, 0..2, "row");
    let mut table = rocksync::rocksdb::SstFileWriter::create(&options);
    table.open(&path).unwrap();
    table.delete(key(0)).unwrap();
    table.finish().unwrap();
    db.ingest_external_file(vec![path]).unwrap();
    assert_eq!(scan(&db, "default").len(), 1);
    assert_true(&db, "default");
}
