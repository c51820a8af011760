//! A row written after a repair's view was taken is not overwritten.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use rocksync::rocksdb::{TransactionDB, TransactionDBOptions};
use rocksync::{Config, Db, DiffOptions, Error};
use rocksync_integration::{Rocks, assert_true, attach, fill, key, options, scan};
use rocksync_protocol::{Outcome, RowRepair, Store, View, ViewRequest};

fn repair_view(store: &dyn Store) -> Arc<dyn View> {
    let mut request = ViewRequest::default();
    request.for_repair = true;
    store.view(&request).unwrap()
}

fn repairs(rows: std::ops::Range<u64>) -> Vec<RowRepair> {
    rows.map(|row| RowRepair {
        key: key(row),
        value: Some(b"repaired".to_vec()),
        version: None,
    })
    .collect()
}

#[test]
fn no_kind_of_later_write_is_overwritten_even_if_it_leaves_the_row_as_it_was() {
    let (dir, told) = (
        tempfile::tempdir().unwrap(),
        Arc::new(Mutex::new(Vec::new())),
    );
    let listener = Arc::clone(&told);
    let config = Config::default().on_repair(move |family, row, value| {
        listener
            .lock()
            .unwrap()
            .push((family.to_owned(), row.to_vec(), value.map(<[u8]>::to_vec)))
    });
    let db = attach(&dir.path().join("db"), &[], config);
    fill(&db, 0..5, "old");
    let view = repair_view(&db);

    db.put(key(0), "newer").unwrap();
    db.put(key(1), "old").unwrap();
    db.delete(key(2)).unwrap();
    db.handle().drain().unwrap();
    Rocks::put(&db, key(3), "raw").unwrap();
    db.delete(key(5)).unwrap();
    db.delete_range_cf(
        &db.cf_handle("default").unwrap(),
        key(6),
        [key(6), vec![0]].concat(),
    )
    .unwrap();

    let outcomes = view.repair(0, &repairs(0..8)).unwrap();
    let applied: Vec<u64> = (0..)
        .zip(&outcomes)
        .filter(|(_, outcome)| **outcome == Outcome::Applied)
        .map(|(row, _)| row)
        .collect();
    assert_eq!(applied, [4, 7]);
    let rows = [
        (0, "newer"),
        (1, "old"),
        (3, "raw"),
        (4, "repaired"),
        (7, "repaired"),
    ];
    assert_eq!(
        scan(&db, "default"),
        rows.map(|(row, value)| (key(row), value.into())).into()
    );
    assert_eq!(
        *told.lock().unwrap(),
        [4, 7].map(|row| ("default".to_owned(), key(row), Some(b"repaired".to_vec())))
    );
    assert_true(&db, "default");
}

/// Batches in order of key wait for one commit, so the ledger alone does not know of them.
#[test]
fn rows_that_wait_for_a_commit_are_neither_repaired_again_nor_missing_from_a_view() {
    let dir = tempfile::tempdir().unwrap();
    let config = Config::default().linger(Duration::from_secs(3600));
    let db = attach(&dir.path().join("db"), &[], config);
    fill(&db, 0..3000, "old");
    let views = [repair_view(&db), repair_view(&db)];
    let applied = |view: usize, rows: std::ops::Range<u64>| {
        let outcomes = views[view].repair(0, &repairs(rows.clone())).unwrap();
        let rows = rows.zip(outcomes);
        Vec::from_iter(rows.filter_map(|(row, own)| (own == Outcome::Applied).then_some(row)))
    };

    assert_eq!(applied(0, 0..2), [0, 1]);
    assert_eq!(applied(0, 2..4), [2, 3]);
    assert_eq!(applied(1, 3..5), [4]);
    assert_eq!(applied(0, 0..6), [5]);
    db.put(key(7), "old").unwrap();
    assert_eq!(applied(0, 6..9), [6, 8]);
    assert_eq!(applied(0, 9..4000).len(), 3991);
    assert_true(&db, "default");
}

#[test]
fn a_writer_that_races_a_repair_always_has_the_last_word() {
    let dir = tempfile::tempdir().unwrap();
    let db = attach(&dir.path().join("db"), &[], Config::default());
    for round in 0..10 {
        let rows = round * 2000..(round + 1) * 2000;
        let view = repair_view(&db);
        std::thread::scope(|scope| {
            scope.spawn(|| {
                rows.clone()
                    .rev()
                    .for_each(|row| db.put(key(row), "written").unwrap())
            });
            view.repair(0, &repairs(rows.clone())).unwrap();
        });
    }
    assert!(
        scan(&db, "default")
            .values()
            .all(|value| value == b"written")
    );
    assert_true(&db, "default");
}

#[test]
#[cfg_attr(not(feature = "current-rocksdb"), ignore)]
fn a_row_that_a_transaction_has_locked_is_left_to_it() {
    let dir = tempfile::tempdir().unwrap();
    let rocks: TransactionDB = TransactionDB::open(
        &options(),
        &TransactionDBOptions::default(),
        dir.path().join("db"),
    )
    .unwrap();
    let db = Db::attach(rocks, Config::default()).unwrap();
    let (view, transaction) = (repair_view(&db), db.transaction());
    transaction.put(key(0), "in the transaction").unwrap();
    assert_eq!(
        view.repair(0, &repairs(0..2)).unwrap(),
        [Outcome::Newer, Outcome::Applied]
    );
    transaction.commit().unwrap();
    assert!(db.handle().verify(&[]).unwrap()[0].is_sound());
}

#[test]
fn a_view_from_before_writes_that_left_no_trace_repairs_nothing() {
    let dir = tempfile::tempdir().unwrap();
    let db = attach(&dir.path().join("db"), &[], Config::default());
    let view = repair_view(&db);
    let mut batch = rocksync::rocksdb::WriteBatch::default();
    batch.delete(key(0));
    Rocks::write_without_wal(&db, batch).unwrap();
    db.handle().drain().unwrap();
    assert!(matches!(
        view.repair(0, &repairs(0..1)),
        Err(Error::NotReady(_))
    ));
    assert!(scan(&db, "default").is_empty());
}

#[test]
fn views_held_under_a_name_are_of_their_instant_whatever_is_written_next() {
    let dir = tempfile::tempdir().unwrap();
    let (left, right) = (
        attach(&dir.path().join("a"), &[], Config::default()),
        attach(&dir.path().join("b"), &[], Config::default()),
    );
    for (db, later) in [(&left, "left"), (&right, "right")] {
        fill(db, 0..100, "same");
        db.put("differs", later).unwrap();
        db.handle().hold_view("check 1").unwrap();
        fill(db, 50..200, later);
    }
    let (options, mut keys) = (DiffOptions::default().held("check 1"), Vec::new());
    rocksync::diff(&left, &right, &options, |row| keys.push(row.key.unwrap())).unwrap();
    assert_eq!(keys, [b"differs"]);

    right.handle().release_view("check 1");
    assert!(
        rocksync::diff(&left, &right, &options, drop)
            .unwrap_err()
            .to_string()
            .contains("no view is held")
    );
}
