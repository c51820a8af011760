//! A transaction counts at commit, and never on rollback.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use rocksync::rocksdb::{
    IteratorMode, MultiThreaded, OptimisticTransactionDB, SingleThreaded, TransactionDB,
    TransactionDBOptions,
};
use rocksync::{Config, Db};
use rocksync_integration::{Rows, assert_sketches, collect, eventually, options, rows_scanned};

use crate::waiting_writers::Announced;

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
    let entered = AtomicBool::new(false);
    let is_draining = AtomicBool::new(false);
    let has_written = AtomicBool::new(false);
    std::thread::scope(|scope| {
        scope.spawn(|| {
            let written = db.put("row", Announced(&entered));
            has_written.store(true, SeqCst);
            written.unwrap();
        });
        eventually("the put began", || entered.load(SeqCst));
        // One view follows another, so that the commit meets one.
        scope.spawn(|| {
            while !has_written.load(SeqCst) {
                is_draining.store(true, SeqCst);
                db.handle().drain().unwrap();
            }
        });
        eventually("a view was asked for", || is_draining.load(SeqCst));
        holder.commit().unwrap();
    });
    assert_eq!(db.get("row").unwrap().unwrap(), b"waited");
    assert_sketches(&db, "default", &collect(db.iterator(IteratorMode::Start)));
}
