//! What a version of the `rocksdb` crate lacks is an error, and never a wrong answer.
//! `scripts/test-version.sh` runs these on the older ones.

use rocksync::rocksdb::{
    ErrorKind, OptimisticTransactionDB, TransactionDB, TransactionDBOptions, WriteBatch,
};
use rocksync::{Config, Db, Directory, OpenError};
use rocksync_integration::{
    Rows, assert_sketches, assert_true, attach, fill, key, open_with, options, plain_options,
};

#[track_caller]
fn assert_needs_the_current_crate<T>(outcome: Result<T, OpenError>) {
    let refusal = outcome.err().map(|error| error.to_string());
    assert_eq!(
        refusal.is_none(),
        cfg!(feature = "current-rocksdb"),
        "{refusal:?}"
    );
    assert!(refusal.is_none_or(|refusal| refusal.contains("move to 0.25")));
}

#[test]
fn a_transaction_db_and_a_directory_need_the_current_crate() {
    let dir = tempfile::tempdir().unwrap();
    let path = dir.path().join("db");
    let locking = TransactionDBOptions::default();
    let rocks: TransactionDB = TransactionDB::open(&plain_options(), &locking, &path).unwrap();
    assert_needs_the_current_crate(Db::attach(rocks, Config::default()));
    for open in [Directory::open, Directory::open_writable, Directory::follow] {
        assert_needs_the_current_crate(open(&path, Config::default()));
    }
    let has_state = dir.path().join("db.rocksync").exists();
    assert_eq!(has_state, cfg!(feature = "current-rocksdb"));
}

#[test]
fn a_table_of_wide_columns_is_refused() {
    let dir = tempfile::tempdir().unwrap();
    let rocks = open_with(&dir.path().join("db"), &options(), &[]);
    // The row "e", whose column "c" is "v".
    let header = b"\0\0\0\0\0\0\0\0\x01\0\0\0";
    let entity = b"\x16\x01e\x06\x01\x01\x01c\x01v";
    let batch = WriteBatch::from_data(&[&header[..], entity].concat());
    rocks.write(batch).unwrap();
    rocks.put(key(0), "row").unwrap();
    rocks.flush().unwrap();
    let db = Db::attach(rocks, Config::default()).unwrap();
    let refusal = db.export("default").map(drop).unwrap_err().to_string();
    assert!(refusal.contains("wide columns"), "{refusal}");
}

#[test]
fn a_merged_row_whose_key_ends_like_a_trailer_is_scanned_as_it_is() {
    let dir = tempfile::tempdir().unwrap();
    let path = dir.path().join("db");
    let db = attach(&path, &[], Config::default());
    fill(&db, 0..30, "row");
    for (row, kind) in (0..).zip([0x00, 0x01, 0x07, 0x16].repeat(5)) {
        let long = [&key(row)[..], &[kind, 1, 0, 0, 0, 0, 0, 0]].concat();
        db.merge(long, "merged").unwrap();
        if row % 3 == 0 {
            db.delete(key(row)).unwrap();
        }
    }
    assert_eq!(db.scrub(&[]).unwrap(), 0);
    assert_true(&db, "default");
}

#[test]
fn a_range_delete_on_an_optimistic_db_is_done_or_is_an_error() {
    let dir = tempfile::tempdir().unwrap();
    let rocks: OptimisticTransactionDB =
        OptimisticTransactionDB::open_cf(&options(), dir.path().join("db"), ["default"]).unwrap();
    let db = Db::attach(rocks, Config::default()).unwrap();
    let mut rows: Rows = (0..20).map(|row| (key(row), b"row".to_vec())).collect();
    for (key, value) in &rows {
        db.put(key, value).unwrap();
    }
    let family = db.cf_handle("default").unwrap();
    match db.delete_range_cf(&family, key(5), key(15)) {
        Ok(()) => rows.retain(|row, _| !(key(5)..key(15)).contains(row)),
        Err(error) if cfg!(feature = "current-rocksdb") => panic!("{error}"),
        Err(error) => assert_eq!(error.kind(), ErrorKind::NotSupported),
    }
    assert_sketches(&db, "default", &rows);
}
