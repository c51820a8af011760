//! Changes that neither the sequence number nor the MANIFEST shows at the instant when they are read.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;

use rocksync::{Config, Db, Directory, Follower};
use rocksync_integration::{
    Rocks, Rows, assert_sketches, assert_true, eventually, kept_sketch, key, open_with, options,
    plain_options, scan,
};

/// The last sequence numbers go to a family that is then dropped, so the next run uses them again.
fn stop_after_dropping_a_family(db: Db<Rocks>, writes: u64) {
    db.handle().drain().unwrap();
    db.put("k", "first").unwrap();
    db.create_cf("passing", &options()).unwrap();
    let passing = db.cf_handle("passing").unwrap();
    (0..writes).for_each(|row| db.put_cf(&passing, key(row), "row").unwrap());
    drop(passing);
    db.drop_cf("passing").unwrap();
}

#[test]
fn a_put_at_a_sequence_number_that_a_dropped_family_had_used_is_seen() {
    for (writes, keeps_logs) in [(1, false), (3, false), (1, true), (3, true)] {
        let dir = tempfile::tempdir().unwrap();
        let path = dir.path().join("db");
        let mut options = options();
        options.set_wal_ttl_seconds(if keeps_logs { 3600 } else { 0 });
        let open = || open_with(&path, &options, &[]);
        stop_after_dropping_a_family(Db::attach(open(), Config::default()).unwrap(), writes);

        let rocks = open();
        assert_eq!(rocks.latest_sequence_number(), 1);
        rocks.put("k", "second").unwrap();
        assert_true(&Db::attach(rocks, Config::default()).unwrap(), "default");
    }
}

#[test]
#[cfg_attr(not(feature = "current-rocksdb"), ignore)]
fn the_command_sees_such_a_put_too() {
    let dir = tempfile::tempdir().unwrap();
    let path = dir.path().join("db");
    let open = || open_with(&path, &plain_options(), &[]);
    stop_after_dropping_a_family(Db::attach(open(), Config::default()).unwrap(), 1);
    open().put("k", "second").unwrap();
    let stopped = Directory::open(&path, Config::default()).unwrap();
    let rows = Rows::from([(b"k".to_vec(), b"second".to_vec())]);
    assert_sketches(&stopped, "default", &rows);
}

/// RocksDB writes the edit to its MANIFEST before readers see it, and a scan in between finds the old rows.
#[test]
fn files_that_are_deleted_while_a_follower_takes_views_leave_the_ledger() {
    let dir = tempfile::tempdir().unwrap();
    let mut options = options();
    options.set_wal_ttl_seconds(3600);
    let rocks = Arc::new(open_with(&dir.path().join("db"), &options, &[]));
    let config = Config::default().scrub_interval(None);
    let follower = Follower::attach(Arc::clone(&rocks), config).unwrap();
    for _ in 0..20 {
        (0..20).for_each(|row| rocks.put(key(row), "row").unwrap());
        follower.drain().unwrap();
        rocks.compact_range(None::<&[u8]>, None::<&[u8]>);
        follower.drain().unwrap();

        let is_done = AtomicBool::new(false);
        std::thread::scope(|scope| {
            let (started, has_started) = std::sync::mpsc::channel();
            scope.spawn(|| {
                let started = started;
                while !is_done.load(SeqCst) {
                    follower.drain().unwrap();
                    let _ = started.send(());
                }
            });
            has_started.recv().unwrap();
            let deleted = rocks.delete_file_in_range(key(0), key(20));
            is_done.store(true, SeqCst);
            deleted.unwrap();
        });
        let rows = scan(&rocks, "default");
        eventually("the ledger followed", || {
            kept_sketch(&follower, "default").digest().rows == rows.len() as u64
        });
        assert_sketches(&follower, "default", &rows);
    }
}
