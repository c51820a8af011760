//! A scan is avoided where it can be, and else the status names its cause.

use rocksync::rocksdb::{MultiThreaded, TransactionDB, TransactionDBOptions, WriteOptions};
use rocksync::{Config, Db, Handle};
use rocksync_integration::{
    Rocks, Rows, assert_true, attach, fill, key, options, rows_scanned, table_file,
};

fn warning_with(handle: &Handle, words: &str) -> Option<String> {
    handle.drain().unwrap();
    let warnings = handle.status().unwrap().warnings;
    warnings.into_iter().find(|warning| warning.contains(words))
}

#[track_caller]
fn assert_seven_bypassed(handle: &Handle) {
    let warning = warning_with(handle, "bypassed the hook").expect("no warning");
    let mut numbers = warning.split(|c: char| !c.is_ascii_digit());
    assert!(numbers.any(|number| number == "7"), "{warning}");
}

#[track_caller]
fn assert_rescanned_for(handle: &Handle, cause: &str) {
    let warning = warning_with(handle, "rescanned").expect("no warning");
    assert!(warning.contains(cause), "{warning}");
}

#[test]
fn writes_that_bypass_the_hook_are_counted_and_so_is_the_rescan_if_they_skip_the_wal() {
    for skips_the_wal in [true, false] {
        let dir = tempfile::tempdir().unwrap();
        let db = attach(&dir.path().join("db"), &[], Config::default());
        db.handle().drain().unwrap();
        fill(&db, 0..100, "hooked");
        assert_eq!(warning_with(db.handle(), ""), None);

        let mut options = WriteOptions::default();
        options.disable_wal(skips_the_wal);
        (0..7).for_each(|row| Rocks::put_opt(&db, key(row), "bypassing", &options).unwrap());
        assert_true(&db, "default");
        assert_seven_bypassed(db.handle());
        if skips_the_wal {
            assert_rescanned_for(db.handle(), "hook");
        } else {
            assert_eq!(warning_with(db.handle(), "rescanned"), None);
        }
    }
}

#[test]
#[cfg_attr(not(feature = "current-rocksdb"), ignore)]
fn writes_that_bypass_the_hook_of_a_transaction_db_are_counted() {
    let dir = tempfile::tempdir().unwrap();
    let locking = TransactionDBOptions::default();
    let rocks = TransactionDB::<MultiThreaded>::open(&options(), &locking, dir.path().join("db"));
    let db = Db::attach(rocks.unwrap(), Config::default()).unwrap();
    db.handle().drain().unwrap();
    let unhooked: &TransactionDB<MultiThreaded> = &db;
    (0..7).for_each(|row| unhooked.put(key(row), "bypassing").unwrap());
    assert_seven_bypassed(db.handle());
    assert_eq!(db.status().unwrap().families[0].digest.rows, 7);
    assert_eq!(rows_scanned(&db), 0);
}

#[test]
fn the_rescan_after_an_ingestion_is_named_and_is_not_taken_for_a_bypass() {
    let dir = tempfile::tempdir().unwrap();
    let db = attach(&dir.path().join("db"), &[], Config::default());
    db.handle().drain().unwrap();
    fill(&db, 0..100, "hooked");
    let table = dir.path().join("table.sst");
    table_file(&table, &Rows::from([(key(5), b"ingested".to_vec())]));
    db.ingest_external_file(vec![table]).unwrap();
    assert_rescanned_for(db.handle(), "ingest");
    assert_eq!(warning_with(db.handle(), "bypassed the hook"), None);
}

#[test]
fn a_service_that_cancels_its_background_work_before_it_stops_restarts_with_no_scan() {
    let dir = tempfile::tempdir().unwrap();
    for life in 0..4 {
        let db = attach(&dir.path().join("db"), &["other"], Config::default());
        assert_eq!(rows_scanned(&db), 0, "in life {life}");
        assert_true(&db, "default");
        fill(&db, life * 50..life * 50 + 200, &format!("life {life}"));
        db.cancel_all_background_work(true);
    }
}
