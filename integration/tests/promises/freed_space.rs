//! rocksync holds snapshots briefly, so a compaction frees what it would have freed, and is not done twice.

use std::sync::Arc;
use std::time::Duration;

use rocksync::rocksdb::WriteBatch;
use rocksync::{Config, FamilyConfig, Follower, Partitions};
use rocksync_integration::gate::Gate;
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

#[test]
fn a_large_commit_holds_a_snapshot_only_if_it_reads_rows_back() {
    // The queue keeps no value of a batch that is over 1 MiB.
    for (value_len, snapshots) in [(8, 0), (200, 1)] {
        let dir = tempfile::tempdir().unwrap();
        let gate = Gate::default();
        let in_commit = gate.clone();
        // Only a commit asks for a key's partition.
        let gated = Partitions::by_function("gated", 2, move |_| {
            in_commit.pass();
            0
        });
        let config = Config::default()
            .other_families(FamilyConfig::default().partitions(gated))
            .linger(Duration::from_millis(10));
        let db = attach(&dir.path().join("db"), &[], config);
        let count = || db.property_int_value("rocksdb.num-snapshots").unwrap();
        db.drain().unwrap();

        let closed = gate.close();
        let mut batch = WriteBatch::default();
        (0..10_000).for_each(|row| batch.put(key(row), vec![7; value_len]));
        db.write(batch).unwrap();
        gate.wait_until_reached();
        eventually("the last view was let go of", || count() == Some(snapshots));
        drop(closed);
        assert_true(&db, "default");
    }
}

#[test]
#[cfg_attr(not(feature = "current-rocksdb"), ignore)]
fn snapshots_have_a_bottommost_file_rewritten_once_unless_a_delay_is_set() {
    for (delay, is_rewritten) in [(0, true), (u32::MAX, false)] {
        let dir = tempfile::tempdir().unwrap();
        let setting = format!("bottommost_file_compaction_delay={delay}");
        let options = options().get_options_from_string(setting).unwrap();
        let rocks = open_with(&dir.path().join("db"), &options, &[]);
        (0..ROWS).for_each(|row| rocks.put(key(row), "row").unwrap());
        rocks.flush().unwrap();
        rocks.put(key(ROWS), "row").unwrap();
        let first = rocks.live_files().unwrap().remove(0).name;

        let db = rocksync::Db::attach(rocks, Config::default()).unwrap();
        db.drain().unwrap();
        eventually("no snapshot was left", || {
            db.property_int_value("rocksdb.num-snapshots").unwrap() == Some(0)
        });
        eventually("compactions had ended", || {
            ["compaction-pending", "num-running-compactions"]
                .map(|name| db.property_int_value(&format!("rocksdb.{name}")).unwrap())
                == [Some(0); 2]
        });
        let is_kept = (db.live_files().unwrap().iter()).any(|file| file.name == first);
        assert_eq!(is_kept, !is_rewritten);
    }
}
