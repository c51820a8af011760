//! Under `atomic_flush`, a crash leaves every family at one instant, whichever flushes rocksync asked for.

use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;

use rocksync::rocksdb::{Options, WriteBatch};
use rocksync::{Config, Db, Follower};
use rocksync_integration::{Rocks, copy_live, key, open_with, options, scan};

const ROUNDS: u64 = 5;

fn atomic() -> Options {
    let mut options = options();
    options.set_atomic_flush(true);
    options
}

fn open(dir: &Path) -> Rocks {
    open_with(&dir.join("db"), &atomic(), &["applied"])
}

/// A state machine's step, which adds a row and counts it in another family.
fn step(db: &Rocks, index: u64) -> WriteBatch {
    let mut batch = WriteBatch::default();
    batch.put(key(index), "row");
    batch.put_cf(
        &db.cf_handle("applied").unwrap(),
        "index",
        index.to_le_bytes(),
    );
    batch
}

/// Takes steps from the second on, with no pause, until `meanwhile` has returned.
fn stepping(take_step: impl Fn(u64) + Sync, meanwhile: impl FnOnce()) {
    let is_done = AtomicBool::new(false);
    std::thread::scope(|scope| {
        scope.spawn(|| {
            // Bounded, in case `meanwhile` panics.
            let steps = (2..500_000).take_while(|_| !is_done.load(SeqCst));
            steps.for_each(&take_step);
        });
        meanwhile();
        is_done.store(true, SeqCst);
    });
}

/// With no WAL, what a crash leaves is what has been flushed.
#[track_caller]
fn assert_a_crash_tears_nothing(live: &Path) {
    let crashed = tempfile::tempdir().unwrap();
    copy_live(&live.join("db"), &crashed.path().join("db"));
    let db = open(crashed.path());
    let applied = db
        .get_cf(&db.cf_handle("applied").unwrap(), "index")
        .unwrap();
    let applied = applied.map_or(0, |index| u64::from_le_bytes(index.try_into().unwrap()));
    assert_eq!(scan(&db, "default").len() as u64, applied);
}

#[test]
fn the_flush_at_a_first_attach_is_atomic() {
    for _ in 0..ROUNDS {
        let live = tempfile::tempdir().unwrap();
        let rocks = open(live.path());
        rocks.write_without_wal(step(&rocks, 1)).unwrap();
        let db = Db::attach(rocks, Config::default()).unwrap();
        stepping(
            |index| db.write_without_wal(step(&db, index)).unwrap(),
            || db.handle().drain().unwrap(),
        );
        assert_a_crash_tears_nothing(live.path());
    }
}

#[test]
fn the_flush_when_a_follower_is_dropped_is_atomic() {
    for _ in 0..ROUNDS {
        let live = tempfile::tempdir().unwrap();
        let rocks = Arc::new(open(live.path()));
        let follower = Follower::attach(Arc::clone(&rocks), Config::default()).unwrap();
        follower.drain().unwrap();
        rocks.write_without_wal(step(&rocks, 1)).unwrap();
        stepping(
            |index| rocks.write_without_wal(step(&rocks, index)).unwrap(),
            || drop(follower),
        );
        assert_a_crash_tears_nothing(live.path());
    }
}
