//! rocksync holds no snapshot while it is idle, so a compaction frees what it would have freed.

use std::sync::Arc;

use rocksync::{Config, Follower};
use rocksync_integration::{
    Rocks, assert_sketches, assert_true, attach, eventually, fill, key, open_with, options, scan,
};

const ROWS: u64 = 2000;

/// It compacts once, as a service would. RocksDB may finish the job in the background.
#[track_caller]
fn assert_a_compaction_frees_all(db: &Rocks) {
    db.compact_range(None::<&[u8]>, None::<&[u8]>);
    eventually("the space was freed", || {
        db.live_files().unwrap().is_empty()
    });
}

#[test]
fn a_hooked_service_gets_its_space_back() {
    for by_range in [true, false] {
        let dir = tempfile::tempdir().unwrap();
        let db = attach(&dir.path().join("db"), &[], Config::default());
        fill(&db, 0..ROWS, "row");
        db.flush().unwrap();
        db.handle().drain().unwrap();
        if by_range {
            let family = db.cf_handle("default").unwrap();
            db.delete_range_cf(&family, key(0), key(ROWS)).unwrap();
        } else {
            (0..ROWS).for_each(|row| db.delete(key(row)).unwrap());
        }
        assert_a_compaction_frees_all(&db);
        assert_true(&db, "default");
    }
}

#[test]
fn a_service_with_an_idle_follower_gets_its_space_back() {
    for by_range in [true, false] {
        let dir = tempfile::tempdir().unwrap();
        let mut options = options();
        options.set_wal_ttl_seconds(3600);
        let db = Arc::new(open_with(&dir.path().join("db"), &options, &[]));
        let follower = Follower::attach(Arc::clone(&db), Config::default()).unwrap();
        (0..ROWS).for_each(|row| db.put(key(row), "row").unwrap());
        db.flush().unwrap();
        follower.drain().unwrap();
        if by_range {
            let family = db.cf_handle("default").unwrap();
            db.delete_range_cf(&family, key(0), key(ROWS)).unwrap();
        } else {
            (0..ROWS).for_each(|row| db.delete(key(row)).unwrap());
        }
        assert_a_compaction_frees_all(&db);
        assert_sketches(&follower, "default", &scan(&db, "default"));
    }
}
