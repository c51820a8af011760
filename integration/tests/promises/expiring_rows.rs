//! A TTL database wraps RocksDB's iterators in its own, which offer less.

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use rocksync::{Config, Db, Follower, Policy};
use rocksync_integration::{
    Rocks, assert_sketches, assert_true, attach, fill, key, plain_options, scan,
};

/// It has rows and deletes from before rocksync.
fn open_used(path: &Path) -> Rocks {
    let rocks = Rocks::open_cf_with_ttl(
        &plain_options(),
        path,
        ["default"],
        Duration::from_secs(3600),
    );
    let rocks = rocks.unwrap();
    (0..100).for_each(|row| rocks.put(key(row), "old").unwrap());
    (0..10).for_each(|row| rocks.delete(key(row)).unwrap());
    rocks
}

#[test]
fn a_hooked_ttl_database_is_scanned_and_repaired() {
    let dir = tempfile::tempdir().unwrap();
    let db = Db::attach(open_used(&dir.path().join("db")), Config::default()).unwrap();
    assert_true(&db, "default");
    let family = db.cf_handle("default").unwrap();
    db.delete_range_cf(&family, key(5), key(20)).unwrap();
    assert_true(&db, "default");
    assert!(db.handle().verify(&[]).unwrap()[0].is_sound());

    let source = attach(&dir.path().join("source"), &[], Config::default());
    fill(&source, 5..90, "new");
    db.repair_from(&source, Policy::Mirror).unwrap();
    assert_eq!(scan(&db, "default"), scan(&source, "default"));
    assert_true(&db, "default");
}

#[test]
fn a_followed_ttl_database_is_scanned() {
    let dir = tempfile::tempdir().unwrap();
    let rocks = Arc::new(open_used(&dir.path().join("db")));
    let follower = Follower::attach(Arc::clone(&rocks), Config::default()).unwrap();
    assert_sketches(&follower, "default", &scan(&rocks, "default"));
}

#[test]
#[cfg(feature = "current-rocksdb")]
fn a_single_delete_that_a_ttl_database_drops_from_a_batch_hides_no_other_write() {
    let dir = tempfile::tempdir().unwrap();
    let config = Config::default().linger(Duration::MAX);
    let db = Db::attach(open_used(&dir.path().join("db")), config).unwrap();
    db.drain().unwrap();
    let mut batch = rocksync::rocksdb::WriteBatch::default();
    batch.single_delete(key(50));
    batch.put(key(51), "new");
    db.write(batch).unwrap();
    assert!(db.get(key(50)).unwrap().is_some(), "RocksDB now applies it");
    Rocks::put(&db, key(52), "bypassing").unwrap();
    assert_true(&db, "default");
}
