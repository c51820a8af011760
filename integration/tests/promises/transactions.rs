//! A transaction counts at commit, and never on rollback.

use std::time::Duration;

use rocksync::rocksdb::{
    IteratorMode, MultiThreaded, OptimisticTransactionDB, SingleThreaded, TransactionDB,
    TransactionDBOptions,
};
use rocksync::{Config, Db};
use rocksync_integration::{Rows, assert_sketches, collect, options, rows_scanned};

macro_rules! transactions_count_at_commit_only {
    ($name:ident, $open:expr) => {
        #[test]
        fn $name() {
            let dir = tempfile::tempdir().unwrap();
            #[allow(unused_mut)]
            let mut db =
                Db::attach($open(dir.path().join("db")).unwrap(), Config::default()).unwrap();
            db.create_cf("made", &options()).unwrap();
            db.handle().drain().unwrap();
            let made = db.cf_handle("made").unwrap();

            let (committed, rolled_back, dropped) =
                (db.transaction(), db.transaction(), db.transaction());
            committed.put("a", "1").unwrap();
            committed.merge_cf(&made, "m", "2").unwrap();
            committed.set_savepoint();
            committed.put("undone", "3").unwrap();
            committed.rollback_to_savepoint().unwrap();
            rolled_back.put("b", "4").unwrap();
            dropped.put("c", "5").unwrap();
            assert_sketches(&db, "default", &Rows::new());

            rolled_back.rollback().unwrap();
            drop((rolled_back, dropped));
            committed.commit().unwrap();
            db.merge_cf(&made, "m", "!").unwrap();
            assert_sketches(
                &db,
                "default",
                &Rows::from([(b"a".to_vec(), b"1".to_vec())]),
            );
            assert_sketches(&db, "made", &Rows::from([(b"m".to_vec(), b"2!".to_vec())]));
            assert_eq!(rows_scanned(&db), 0);
        }
    };
}

transactions_count_at_commit_only!(optimistic_transactions_in_one_thread_mode, |path| {
    OptimisticTransactionDB::<SingleThreaded>::open(&options(), path)
});
transactions_count_at_commit_only!(optimistic_transactions_in_the_other, |path| {
    OptimisticTransactionDB::<MultiThreaded>::open(&options(), path)
});
#[cfg(feature = "current-rocksdb")]
transactions_count_at_commit_only!(locking_transactions_in_one_thread_mode, |path| {
    TransactionDB::<SingleThreaded>::open(&options(), &TransactionDBOptions::default(), path)
});
#[cfg(feature = "current-rocksdb")]
transactions_count_at_commit_only!(locking_transactions_in_the_other, |path| {
    TransactionDB::<MultiThreaded>::open(&options(), &TransactionDBOptions::default(), path)
});

#[test]
#[cfg_attr(not(feature = "current-rocksdb"), ignore)]
fn a_conflicting_commit_counts_for_nothing_and_a_prepared_one_counts_when_it_commits() {
    let dir = tempfile::tempdir().unwrap();
    let rocks: OptimisticTransactionDB =
        OptimisticTransactionDB::open(&options(), dir.path().join("optimistic")).unwrap();
    let db = Db::attach(rocks, Config::default()).unwrap();
    let loser = db.transaction();
    loser.put("row", "loser").unwrap();
    db.put("row", "winner").unwrap();
    loser.commit().unwrap_err();
    assert_sketches(
        &db,
        "default",
        &Rows::from([(b"row".to_vec(), b"winner".to_vec())]),
    );

    let rocks: TransactionDB = TransactionDB::open(
        &options(),
        &TransactionDBOptions::default(),
        dir.path().join("locking"),
    )
    .unwrap();
    let db = Db::attach(rocks, Config::default()).unwrap();
    let transaction = db.transaction();
    transaction.set_name(b"two phases").unwrap();
    transaction.put("row", "prepared").unwrap();
    transaction.prepare().unwrap();
    assert_sketches(&db, "default", &Rows::new());
    transaction.commit().unwrap();
    assert_sketches(
        &db,
        "default",
        &Rows::from([(b"row".to_vec(), b"prepared".to_vec())]),
    );
    assert_eq!(rows_scanned(&db), 0);
}

#[test]
#[cfg_attr(not(feature = "current-rocksdb"), ignore)]
fn a_view_does_not_deadlock_a_writer_with_the_transaction_whose_lock_it_awaits() {
    let dir = tempfile::tempdir().unwrap();
    let mut locking = TransactionDBOptions::default();
    locking.set_default_lock_timeout(60_000);
    let rocks: TransactionDB =
        TransactionDB::open(&options(), &locking, dir.path().join("db")).unwrap();
    let db = Db::attach(rocks, Config::default()).unwrap();
    let holder = db.transaction();
    holder.put("row", "first").unwrap();
    std::thread::scope(|scope| {
        scope.spawn(|| db.put("row", "second").unwrap());
        std::thread::sleep(Duration::from_millis(30));
        scope.spawn(|| db.handle().drain().unwrap());
        std::thread::sleep(Duration::from_millis(5));
        holder.commit().unwrap();
    });
    assert_sketches(&db, "default", &collect(db.iterator(IteratorMode::Start)));
}
