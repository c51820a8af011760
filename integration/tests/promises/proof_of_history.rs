//! State is used only when it provably describes this database, and then nothing is scanned.

use std::path::Path;
use std::time::Duration;

use rocksync::rocksdb::{TransactionDB, TransactionDBOptions, WriteBatch};
use rocksync::{Config, Db, Directory, FamilyConfig, Layout, Readiness};
use rocksync_integration::{
    Rocks, Rows, assert_sketches, assert_true, attach, copy_dir, copy_live, eventually, fill, key,
    open_with, options, plain_options, rows_scanned, scan, table_file,
};

fn keeping_logs(path: &Path, config: Config) -> Db<Rocks> {
    let mut options = options();
    options.set_wal_ttl_seconds(3600);
    Db::attach(open_with(path, &options, &[]), config).unwrap()
}

/// Nothing is folded unless a view is asked for.
fn lingering() -> Config {
    Config::default().linger(Duration::MAX)
}

fn replace(dir: &Path, with: &Path) {
    std::fs::remove_dir_all(dir).unwrap();
    copy_dir(with, dir);
}

#[test]
fn a_clean_reopen_scans_nothing_however_the_files_are_compacted() {
    let dir = tempfile::tempdir().unwrap();
    // Every fourth reopen sets off a compaction.
    for life in 0..10 {
        let db = attach(&dir.path().join("db"), &["other"], Config::default());
        assert_eq!(rows_scanned(&db), 0, "in life {life}");
        assert_true(&db, "default");
        fill(&db, life * 50..life * 50 + 200, &format!("life {life}"));
    }
}

#[test]
#[cfg_attr(not(feature = "current-rocksdb"), ignore)]
fn a_clean_reopen_of_a_transaction_db_scans_nothing() {
    let dir = tempfile::tempdir().unwrap();
    let mut rows = Rows::new();
    for life in 0..3 {
        let rocks: TransactionDB = TransactionDB::open(
            &options(),
            &TransactionDBOptions::default(),
            dir.path().join("db"),
        )
        .unwrap();
        let db = Db::attach(rocks, Config::default()).unwrap();
        assert_eq!(rows_scanned(&db), 0);
        assert_sketches(&db, "default", &rows);
        db.put(key(life), "row").unwrap();
        rows.insert(key(life), b"row".to_vec());
    }
}

#[test]
fn a_crash_is_recovered_from_the_wal_with_no_scan() {
    let (live, crashed) = (tempfile::tempdir().unwrap(), tempfile::tempdir().unwrap());
    let db = keeping_logs(&live.path().join("db"), lingering());
    fill(&db, 0..1000, "folded");
    db.handle().drain().unwrap();
    fill(&db, 900..1050, "missed");
    db.flush().unwrap();
    db.delete(key(3)).unwrap();
    db.merge(key(4), "more").unwrap();
    assert_eq!(db.status().unwrap().lag, 152);
    copy_live(live.path(), crashed.path());

    let db = keeping_logs(&crashed.path().join("db"), Config::default());
    assert_true(&db, "default");
    assert_eq!((scan(&db, "default").len(), rows_scanned(&db)), (1049, 0));
}

#[test]
fn a_folded_write_that_a_crash_took_back_is_noticed_though_later_ones_survive() {
    let (live, crashed) = (tempfile::tempdir().unwrap(), tempfile::tempdir().unwrap());
    let db = keeping_logs(&live.path().join("db"), lingering());
    db.handle().drain().unwrap();
    fill(&db, 0..10, "logged");
    let mut batch = WriteBatch::default();
    batch.put("unlogged", "lost");
    db.write_without_wal(batch).unwrap();
    fill(&db, 10..20, "logged");
    db.handle().drain().unwrap();
    copy_live(live.path(), crashed.path());

    let db = keeping_logs(&crashed.path().join("db"), Config::default());
    assert_eq!(db.get("unlogged").unwrap(), None);
    assert_true(&db, "default");
}

#[test]
fn a_power_cut_is_noticed_when_new_writes_reach_the_same_sequence_number() {
    let (live, crashed) = (tempfile::tempdir().unwrap(), tempfile::tempdir().unwrap());
    let db = keeping_logs(&live.path().join("db"), lingering());
    fill(&db, 0..10, "synced");
    db.handle().drain().unwrap();
    copy_live(live.path(), crashed.path());
    fill(&db, 10..20, "never reached the disk");
    db.handle().drain().unwrap();
    std::fs::remove_dir_all(crashed.path().join("db.rocksync")).unwrap();
    copy_live(
        &live.path().join("db.rocksync"),
        &crashed.path().join("db.rocksync"),
    );

    let mut options = options();
    options.set_wal_ttl_seconds(3600);
    let rocks = open_with(&crashed.path().join("db"), &options, &[]);
    (20..30).for_each(|number| rocks.put(key(number), "written before the attach").unwrap());
    assert_eq!(rocks.latest_sequence_number(), db.latest_sequence_number());
    assert_true(&Db::attach(rocks, Config::default()).unwrap(), "default");
}

#[test]
fn a_restored_backup_is_noticed_even_at_an_equal_sequence_number() {
    for rewritten in [0, 10] {
        let dir = tempfile::tempdir().unwrap();
        let (path, backup) = (dir.path().join("db"), dir.path().join("backup"));
        fill(
            &attach(&path, &[], Config::default()),
            0..100,
            "in the backup",
        );
        copy_dir(&path, &backup);
        fill(
            &attach(&path, &[], Config::default()),
            0..10,
            "after the backup",
        );

        replace(&path, &backup);
        let other_program = open_with(&path, &options(), &[]);
        (0..rewritten)
            .for_each(|number| other_program.put(key(number), "AFTER THE BACKUP").unwrap());
        other_program.flush().unwrap();
        drop(other_program);

        let db = attach(&path, &[], Config::default());
        assert_eq!(db.latest_sequence_number(), 100 + rewritten);
        assert_true(&db, "default");
        assert_eq!(rows_scanned(&db), 100);
    }
}

#[test]
fn another_database_of_the_same_shape_is_noticed() {
    let dir = tempfile::tempdir().unwrap();
    let (path, other) = (dir.path().join("db"), dir.path().join("other"));
    fill(&attach(&path, &[], Config::default()), 0..100, "one");
    fill(&attach(&other, &[], Config::default()), 0..100, "two");
    replace(&path, &other);
    assert_true(&attach(&path, &[], Config::default()), "default");
}

#[test]
fn an_ingestion_that_moves_no_sequence_number_is_noticed() {
    for (crashes, reopens) in [(false, false), (false, true), (true, false), (true, true)] {
        let (dir, copy) = (tempfile::tempdir().unwrap(), tempfile::tempdir().unwrap());
        let db = keeping_logs(&dir.path().join("db"), Config::default());
        fill(&db, 0..100, "row");
        db.handle().drain().unwrap();
        copy_live(dir.path(), copy.path());
        drop(db);
        let path = if crashes { copy.path() } else { dir.path() }.join("db");

        let table = dir.path().join("table.sst");
        table_file(
            &table,
            &Rows::from([(b"zebra".to_vec(), b"ingested".to_vec())]),
        );
        let mut rocks = open_with(&path, &options(), &[]);
        rocks.ingest_external_file(vec![table]).unwrap();
        assert_eq!(rocks.latest_sequence_number(), 100);
        if reopens {
            drop(rocks);
            rocks = open_with(&path, &options(), &[]);
        }
        assert_true(&Db::attach(rocks, Config::default()).unwrap(), "default");
    }
}

#[test]
#[cfg_attr(not(feature = "current-rocksdb"), ignore)]
fn a_service_and_the_command_use_each_others_state() {
    let dir = tempfile::tempdir().unwrap();
    let path = dir.path().join("db");
    let family = FamilyConfig::default()
        .layout(Layout::new("iblt").shards(8))
        .stamp_writes();
    let config = Config::default()
        .hash_key([7; 32])
        .other_families(family)
        .family("local", FamilyConfig::left_out());
    let service = || {
        Db::attach(
            open_with(&path, &plain_options(), &["local"]),
            config.clone(),
        )
        .unwrap()
    };
    let db = service();
    fill(&db, 0..100, "row");
    db.handle().drain().unwrap();
    let families = db.status().unwrap().families;
    drop(db);

    for open in [Directory::open, Directory::open_writable, Directory::open] {
        let command = open(&path, Config::default()).unwrap();
        assert_eq!(rows_scanned(&command), 0);
        assert_eq!(command.status().unwrap().families, families);
    }
    assert_eq!(rows_scanned(&service()), 0);
}

#[test]
#[cfg_attr(not(feature = "current-rocksdb"), ignore)]
fn the_command_refuses_a_family_whose_rules_it_cannot_apply_and_leaves_its_state() {
    let dir = tempfile::tempdir().unwrap();
    let path = dir.path().join("db");
    let config = Config::default()
        .other_families(FamilyConfig::default().filter("short values", |_, value| value.len() < 9));
    let service = || Db::attach(open_with(&path, &plain_options(), &[]), config.clone()).unwrap();
    let db = service();
    db.handle().drain().unwrap();
    fill(&db, 0..100, "row");
    drop(db);

    let refusal = Directory::open(&path, Config::default())
        .unwrap()
        .export("default")
        .unwrap_err()
        .to_string();
    assert!(
        refusal.contains("short values") && refusal.contains("URL"),
        "{refusal}"
    );
    assert_eq!(rows_scanned(&service()), 0);
}

#[test]
fn another_scheme_comes_from_the_ledger_and_other_rules_from_the_rows() {
    let dir = tempfile::tempdir().unwrap();
    let path = dir.path().join("db");
    let db = attach(&path, &[], Config::default());
    db.handle().drain().unwrap();
    fill(&db, 0..100, "row");
    drop(db);

    let db = attach(
        &path,
        &[],
        Config::default()
            .other_families(FamilyConfig::default().layout(Layout::new("xor").shards(2))),
    );
    assert_true(&db, "default");
    assert_eq!(
        (
            rows_scanned(&db),
            db.status().unwrap().families[0].scheme.as_str()
        ),
        (0, "xor")
    );
    drop(db);

    let db = attach(
        &path,
        &[],
        Config::default()
            .other_families(FamilyConfig::default().filter("low", |row, _| *row < *key(30))),
    );
    assert_sketches(
        &db,
        "default",
        &scan(&db, "default").into_iter().take(30).collect(),
    );
}

#[test]
fn a_first_index_runs_beside_writes_says_not_ready_and_resumes_after_a_restart() {
    let dir = tempfile::tempdir().unwrap();
    let path = dir.path().join("db");
    let rocks = open_with(&path, &options(), &[]);
    (0..5000).for_each(|number| rocks.put(key(number), "old").unwrap());
    let db = Db::attach(
        rocks,
        Config::default()
            .scan_rate(8000)
            .ready_timeout(Duration::from_millis(20)),
    )
    .unwrap();
    eventually("some rows were scanned", || {
        db.status().unwrap().rows_scanned > 20
    });
    fill(&db, 0..10, "behind the scan");
    fill(&db, 4990..5010, "ahead of the scan");
    db.delete(key(4000)).unwrap();

    let refusal = db.export("default").unwrap_err();
    assert!(matches!(refusal, rocksync::Error::NotReady(_)), "{refusal}");
    assert!(matches!(
        db.status().unwrap().families[0].readiness,
        Readiness::Building(_)
    ));
    drop(db);

    let db = attach(&path, &[], Config::default());
    assert_true(&db, "default");
    assert!((1..4990).contains(&rows_scanned(&db)), "it began again");
}

#[test]
fn a_range_delete_that_a_crash_left_in_the_wal_is_followed() {
    let (live, crashed) = (tempfile::tempdir().unwrap(), tempfile::tempdir().unwrap());
    let db = keeping_logs(&live.path().join("db"), lingering());
    fill(&db, 0..50, "folded");
    db.handle().drain().unwrap();
    db.put(key(40), "missed").unwrap();
    db.delete_range_cf(&db.cf_handle("default").unwrap(), key(0), key(10))
        .unwrap();
    copy_live(live.path(), crashed.path());
    assert_true(
        &keeping_logs(&crashed.path().join("db"), Config::default()),
        "default",
    );
}

#[test]
fn an_ingestion_after_the_follower_stopped_is_noticed_across_a_restart() {
    let dir = tempfile::tempdir().unwrap();
    let (path, table) = (dir.path().join("db"), dir.path().join("table.sst"));
    let rocks = std::sync::Arc::new(open_with(&path, &options(), &[]));
    rocks.put("row", "followed").unwrap();
    rocksync::Follower::attach(rocks.clone(), Config::default())
        .unwrap()
        .drain()
        .unwrap();
    table_file(
        &table,
        &Rows::from([(b"zebra".to_vec(), b"ingested".to_vec())]),
    );
    rocks.ingest_external_file(vec![table]).unwrap();
    drop(rocks);
    assert_true(&attach(&path, &[], Config::default()), "default");
}

#[test]
#[cfg_attr(not(feature = "current-rocksdb"), ignore)]
fn a_secondary_sees_unlogged_rows_that_were_flushed_while_it_ran_or_was_away() {
    for is_away in [false, true] {
        let dir = tempfile::tempdir().unwrap();
        let (path, mut options) = (dir.path().join("db"), plain_options());
        options.set_wal_ttl_seconds(3600);
        let primary = open_with(&path, &options, &[]);
        let mut batch = WriteBatch::default();
        batch.put("unlogged", "row");
        primary.write_without_wal(batch).unwrap();
        primary.put("logged", "row").unwrap();

        let follow = || Directory::follow(&path, Config::default()).unwrap();
        let secondary = Some(follow()).filter(|secondary| secondary.drain().is_ok() && !is_away);
        primary.flush().unwrap();
        assert_sketches(
            &secondary.unwrap_or_else(follow),
            "default",
            &scan(&primary, "default"),
        );
    }
}

#[test]
#[cfg_attr(not(feature = "current-rocksdb"), ignore)]
fn a_reader_never_answers_once_a_program_has_opened_the_database() {
    let dir = tempfile::tempdir().unwrap();
    let path = dir.path().join("db");
    open_with(&path, &plain_options(), &[])
        .put("row", "old")
        .unwrap();
    let reader = Directory::open(&path, Config::default()).unwrap();
    reader.drain().unwrap();
    open_with(&path, &plain_options(), &[])
        .put("row", "new")
        .unwrap();
    for _ in 0..3 {
        assert!(
            reader
                .export("default")
                .unwrap_err()
                .to_string()
                .contains("another program")
        );
    }
    drop(reader);
    assert_sketches(
        &Directory::open(&path, Config::default()).unwrap(),
        "default",
        &Rows::from([(b"row".to_vec(), b"new".to_vec())]),
    );
}

#[test]
fn an_archived_log_whose_sequence_numbers_were_used_again_is_not_believed() {
    let dir = tempfile::tempdir().unwrap();
    let db = keeping_logs(&dir.path().join("db"), lingering());
    db.handle().drain().unwrap();
    db.put("kept", "row").unwrap();
    db.create_cf("doomed", &options()).unwrap();
    // Several blocks long, so that the log's end is found from the middle of a record.
    (0..3).for_each(|row| {
        db.put_cf(&db.cf_handle("doomed").unwrap(), key(row), [0; 100_000])
            .unwrap()
    });
    db.drop_cf("doomed").unwrap();
    drop(db);

    let db = keeping_logs(&dir.path().join("db"), lingering());
    assert_eq!(
        db.latest_sequence_number(),
        1,
        "RocksDB no longer goes back, so this test shows nothing"
    );
    db.handle().drain().unwrap();
    for row in 0..6 {
        Rocks::put(&db, key(row), "raw").unwrap();
        assert_true(&db, "default");
    }
    let scanned = rows_scanned(&db);
    Rocks::put(&db, "past the stale numbers", "raw").unwrap();
    assert_eq!(rows_scanned(&db), scanned);
}

#[test]
#[cfg_attr(not(feature = "current-rocksdb"), ignore)]
fn a_diff_of_two_directories_indexes_both_at_once() {
    let dir = tempfile::tempdir().unwrap();
    let open = |name: &str, config: Config| {
        let path = dir.path().join(name);
        open_with(&path, &plain_options(), &[])
            .put("row", name)
            .unwrap();
        Directory::open(path, config).unwrap()
    };
    let right = open("right", Config::default());
    let other = right.handle().clone();
    let waits = FamilyConfig::default().filter("waits", move |_, _| {
        eventually("the other was indexed", || {
            other.status().unwrap().rows_scanned > 0
        });
        true
    });
    let left = open("left", Config::default().other_families(waits));
    let refusal = left.diff(&right, drop).unwrap_err().to_string();
    assert!(
        refusal.contains("waits"),
        "both were opened, and their rules differ: {refusal}"
    );
}

#[test]
#[cfg(feature = "current-rocksdb")]
fn a_secondary_sees_an_unlogged_write_that_a_flush_merges_into_a_logged_one() {
    let dir = tempfile::tempdir().unwrap();
    let path = dir.path().join("db");
    let appends = plain_options().get_options_from_string("merge_operator=StringAppendOperator");
    let primary = open_with(&path, &appends.unwrap(), &[]);
    let mut batch = WriteBatch::default();
    batch.put("row", "unlogged");
    primary.write_without_wal(batch).unwrap();
    primary.merge("row", "logged").unwrap();
    let secondary = Directory::follow(&path, Config::default()).unwrap();
    secondary.drain().unwrap();
    primary.flush().unwrap();
    assert_sketches(&secondary, "default", &scan(&primary, "default"));
}
