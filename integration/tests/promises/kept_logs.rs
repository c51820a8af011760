//! Under RocksDB's default options, neither a crash nor a flush costs a rescan.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use rocksync::{Config, Directory, Follower};
use rocksync_integration::{
    Rocks, assert_sketches, assert_true, attach, copy_dir, copy_live, eventually, files_below,
    fill, key, open_with, options, plain_options, rows_scanned, scan,
};

fn lingering() -> Config {
    Config::default().linger(Duration::MAX)
}

fn logs_below(dir: &Path) -> Vec<PathBuf> {
    let mut files = files_below(dir);
    files.retain(|file| file.extension().is_some_and(|own| own == "log"));
    files
}

fn kept(dir: &Path) -> Vec<PathBuf> {
    logs_below(&dir.join("db.rocksync/rocksync-logs"))
}

/// Flushes, and waits until the log that this starts has been linked.
fn flush(db: &Rocks, dir: &Path) {
    db.flush().unwrap();
    let newest = logs_below(&dir.join("db")).into_iter().max().unwrap();
    let is_newest = |link: &PathBuf| link.file_name() == newest.file_name();
    eventually("the log was kept", || kept(dir).iter().any(is_newest));
}

/// A copy of a database that crashed three flushes after its state's last commit.
fn crashed(config: Config) -> tempfile::TempDir {
    let live = tempfile::tempdir().unwrap();
    let db = attach(&live.path().join("db"), &[], config);
    db.drain().unwrap();
    fill(&db, 0..1000, "folded");
    db.drain().unwrap();
    for round in 0..3 {
        fill(&db, 900..1100 + round, &format!("missed {round}"));
        flush(&db, live.path());
    }
    db.delete(key(3)).unwrap();
    let crashed = tempfile::tempdir().unwrap();
    copy_live(live.path(), crashed.path());
    crashed
}

#[test]
fn a_crash_costs_no_scan_and_a_clean_stop_leaves_no_log_behind() {
    let dir = crashed(lingering());
    let db = attach(&dir.path().join("db"), &[], Config::default());
    assert_true(&db, "default");
    assert_eq!(rows_scanned(&db), 0);
    drop(db);
    assert_eq!(kept(dir.path()), [] as [PathBuf; 0]);
}

#[test]
fn past_their_limit_logs_are_let_go_of_and_a_crash_costs_a_rescan() {
    let dir = crashed(lingering().kept_log_bytes(10_000));
    let bytes = kept(dir.path())
        .into_iter()
        .map(|log| log.metadata().unwrap().len());
    // The newest two may have been the database's own when they were counted.
    assert!(bytes.sum::<u64>() < 30_000);
    let db = attach(&dir.path().join("db"), &[], Config::default());
    assert_true(&db, "default");
    assert!(rows_scanned(&db) > 0);
    assert!(db.status().unwrap().warnings.concat().contains("rescanned"));
}

#[test]
fn a_kept_log_that_is_damaged_or_missing_costs_only_a_rescan() {
    let original = crashed(lingering());
    let mut logs = kept(original.path());
    logs.sort();
    let name = logs[logs.len() - 2].strip_prefix(original.path()).unwrap();
    for is_missing in [false, true] {
        let dir = tempfile::tempdir().unwrap();
        copy_dir(original.path(), dir.path());
        let log = dir.path().join(name);
        let mut bytes = std::fs::read(&log).unwrap();
        bytes[100] ^= 1;
        match is_missing {
            true => std::fs::remove_file(log).unwrap(),
            false => std::fs::write(log, bytes).unwrap(),
        }
        let db = attach(&dir.path().join("db"), &[], Config::default());
        assert_true(&db, "default");
        assert!(rows_scanned(&db) > 0);
    }
}

#[test]
fn logs_from_before_a_restore_do_not_stand_in_for_those_with_the_same_numbers() {
    for flushes_before in 0..3 {
        for flushes_since in 0..3 {
            restore_and_write_again(flushes_before, flushes_since);
        }
    }
}

fn restore_and_write_again(flushes_before: u64, flushes_since: u64) {
    let [live, backup, crashed] = [(); 3].map(|()| tempfile::tempdir().unwrap());
    let db = attach(&live.path().join("db"), &[], lingering());
    fill(&db, 0..100, "in the backup");
    db.drain().unwrap();
    copy_live(&live.path().join("db"), backup.path());
    for row in 0..10 {
        db.put(key(row), "lost in the restore").unwrap();
        if row < flushes_before {
            flush(&db, live.path());
        }
    }
    copy_live(live.path(), crashed.path());

    let path = crashed.path().join("db");
    std::fs::remove_dir_all(&path).unwrap();
    copy_dir(backup.path(), &path);
    let rocks = open_with(&path, &options(), &[]);
    for row in 50..60 {
        rocks.put(key(row), "written since").unwrap();
        if 60 - row <= flushes_since {
            rocks.flush().unwrap();
        }
    }
    assert_eq!(rocks.latest_sequence_number(), db.latest_sequence_number());
    assert_true(
        &rocksync::Db::attach(rocks, Config::default()).unwrap(),
        "default",
    );
}

#[test]
fn a_kept_log_does_not_vouch_for_one_that_the_database_has_lost() {
    let [live, crashed] = [(); 2].map(|()| tempfile::tempdir().unwrap());
    let db = attach(&live.path().join("db"), &["flushed"], lingering());
    db.drain().unwrap();
    fill(&db, 0..20, "in a table");
    flush(&db, live.path());
    db.put("row", "only in the log").unwrap();
    db.delete_range_cf(&db.cf_handle("default").unwrap(), key(0), key(10))
        .unwrap();
    let flushed = db.cf_handle("flushed").unwrap();
    db.put_cf(&flushed, "row", "in a table").unwrap();
    db.flush_cf(&flushed).unwrap();
    db.drain().unwrap();
    copy_live(live.path(), crashed.path());

    let path = crashed.path().join("db");
    (logs_below(&path).iter()).for_each(|log| std::fs::remove_file(log).unwrap());
    let db = attach(&path, &[], Config::default());
    assert_eq!(scan(&db, "default").len(), 20);
    assert_true(&db, "default");
}

#[test]
fn a_follower_reads_the_logs_that_flushes_have_deleted() {
    let dir = tempfile::tempdir().unwrap();
    let rocks = Arc::new(open_with(&dir.path().join("db"), &options(), &[]));
    let follower = Follower::attach(Arc::clone(&rocks), lingering()).unwrap();
    follower.drain().unwrap();
    for round in 0..5 {
        (round..round + 100).for_each(|row| rocks.put(key(row), key(round)).unwrap());
        flush(&rocks, dir.path());
    }
    assert_sketches(&follower, "default", &scan(&rocks, "default"));
    assert_eq!(rows_scanned(&follower), 0);
}

#[cfg(target_os = "linux")]
#[test]
#[cfg_attr(not(feature = "current-rocksdb"), ignore)]
fn another_programs_deleted_logs_are_read_and_none_is_linked() {
    let dir = tempfile::tempdir().unwrap();
    let path = dir.path().canonicalize().unwrap().join("db");
    let rocks = open_with(&path, &plain_options(), &[]);
    let followed = Directory::follow(&path, lingering()).unwrap();
    followed.drain().unwrap();
    for round in 0..5 {
        (round..round + 100).for_each(|row| rocks.put(key(row), key(round)).unwrap());
        rocks.flush().unwrap();
        let newest = logs_below(&path).into_iter().max().unwrap();
        eventually("the program and rocksync both had the log open", || {
            let open = Path::new("/proc/self/fd").read_dir().unwrap().flatten();
            let targets = open.filter_map(|descriptor| descriptor.path().read_link().ok());
            targets.filter(|target| *target == newest).count() >= 2
        });
    }
    assert_sketches(&followed, "default", &scan(&rocks, "default"));
    assert_eq!(rows_scanned(&followed), 0);
    assert_eq!(kept(dir.path()), [] as [PathBuf; 0]);
}
