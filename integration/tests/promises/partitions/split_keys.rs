use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use rand::{Rng, SeedableRng};
use rocksync::rocksdb::CompactionDecision;
use rocksync::{OpenError, Policy, SyncOptions};
use rocksync_integration::{copy_live, files_below, fill, open_with, options};

use super::*;

#[test]
fn whole_partitions_are_compared_and_repaired_with_no_row_scanned() {
    let dir = tempfile::tempdir().unwrap();
    let [left, right] =
        ["left", "right"].map(|name| filled(&dir.path().join(name), config(tenths())));
    let shared = (Selection::builder().range(&key(1000), Some(&key(4000))))
        .range(&key(9000), None)
        .build()
        .unwrap();
    fill(&left, 4000..9000, "not shared");
    let read = reading(&left, || {
        assert_eq!(assert_diff(&left, &right, &shared).round_trips, 1);
        (0..60).for_each(|row| left.put(key(1000 + 50 * row), "changed").unwrap());
        left.delete(key(9999)).unwrap();
        assert_eq!(assert_diff(&left, &right, &shared).differences(), 61);
        let options =
            SyncOptions::new(Policy::Mirror).diff(DiffOptions::default().select(shared.clone()));
        rocksync::sync(&left, &right, &options, drop).unwrap();
    });
    assert_eq!((read, rows_scanned(&right)), (0, 0));
    assert_eq!(
        assert_diff(&left, &right, &Selection::default()).changed,
        5000
    );
}

#[test]
fn other_split_keys_or_none_give_the_same_answer_and_only_edges_are_read() {
    let dir = tempfile::tempdir().unwrap();
    let left = filled(&dir.path().join("left"), config(tenths()));
    let others = Partitions::split_at((1..14).map(|n| key(n * 700))).shards(2);
    for (name, config) in [("others", config(others)), ("none", Config::default())] {
        let right = filled(&dir.path().join(name), config);
        for row in [1499, 1500, 3000, 8499, 8500] {
            right.put(key(row), "changed").unwrap();
        }
        let read = reading(&left, || {
            assert_eq!(assert_diff(&left, &right, &rows(1500, 8500)).changed, 3);
        });
        assert_eq!(read, 2 * TENTH);
    }
}

#[test]
fn a_difference_beyond_the_sketches_is_found_from_the_rows_of_its_range() {
    let dir = tempfile::tempdir().unwrap();
    let [left, right] =
        ["left", "right"].map(|name| filled(&dir.path().join(name), config(tenths())));
    fill(&left, 2000..2600, "changed");
    let read = reading(&left, || {
        assert_eq!(assert_diff(&left, &right, &rows(2000, 3000)).changed, 600);
    });
    assert_eq!(read, TENTH);

    // This many take a fine tally, which partitions do not keep.
    let plain = filled(&dir.path().join("plain"), Config::default());
    fill(&left, 3000..5000, "changed");
    let report = assert_diff(&left, &plain, &rows(1000, 9000));
    assert!(report.bytes < 2600 * 60, "{report:?}");
}

#[test]
fn a_split_reads_only_its_partition_and_a_merge_reads_nothing() {
    let dir = tempfile::tempdir().unwrap();
    let db = filled(&dir.path().join("db"), config(tenths()));
    let handle = db.handle();
    assert!(!is_summed(&db, &rows(3000, 3500)));
    let split = || {
        handle
            .split_partitions("default", [key(3500), key(3600)])
            .unwrap()
    };
    assert_eq!(reading(&db, split), TENTH);
    assert!(is_summed(&db, &rows(3000, 3500)));
    assert_eq!(reading(&db, split), 0);

    let merge = || {
        handle
            .merge_partitions("default", [key(3600), key(4000), key(1)])
            .unwrap()
    };
    assert_eq!(reading(&db, merge), 0);
    let expected = [1000, 2000, 3000, 3500, 5000, 6000, 7000, 8000, 9000].map(key);
    assert_eq!(handle.split_keys("default").unwrap(), expected);
    assert_eq!(
        reading(&db, || assert!(is_summed(&db, &rows(3500, 5000)))),
        0
    );
    assert_sound(&db);
}

#[test]
fn splits_under_writes_end_with_the_sums_of_a_scan() {
    let dir = tempfile::tempdir().unwrap();
    // At this rate a partition takes several slices, with commits between them.
    let db = filled(
        &dir.path().join("db"),
        Config::default()
            .scan_rate(200_000)
            .linger(std::time::Duration::from_millis(5)),
    );
    let is_done = AtomicBool::new(false);
    let read = std::thread::scope(|scope| {
        scope.spawn(|| {
            let mut random = rand_chacha::ChaCha8Rng::seed_from_u64(1);
            for _ in (0..1_000_000).take_while(|_| !is_done.load(SeqCst)) {
                let row = key(random.random_range(0..10 * TENTH));
                db.put(row, random.random::<[u8; 4]>()).unwrap();
                std::thread::yield_now();
            }
        });
        let split = |row| db.handle().split_partitions("default", [key(row)]).unwrap();
        let read = [3000, 1500].map(|row| reading(&db, || split(row)));
        is_done.store(true, SeqCst);
        read
    });
    // The first is summed from the ledger.
    assert_eq!(read, [0, 3000]);
    assert_sound(&db);
}

#[test]
fn rows_that_a_filter_dropped_leave_the_sums_those_of_the_ledger() {
    let dir = tempfile::tempdir().unwrap();
    let expired = Arc::new(AtomicBool::new(false));
    let has_expired = Arc::clone(&expired);
    let mut options = options();
    options.set_compaction_filter("expiry", move |_, row: &[u8], _: &[u8]| {
        match has_expired.load(SeqCst) && row.ends_with(b"00") {
            true => CompactionDecision::Remove,
            false => CompactionDecision::Keep,
        }
    });
    let db = Db::attach(
        open_with(&dir.path().join("db"), &options, &[]),
        config(tenths()),
    )
    .unwrap();
    fill(&db, 0..10 * TENTH, "row");
    db.drain().unwrap();
    expired.store(true, SeqCst);
    compact(&db);
    assert!(!is_summed(&db, &rows(1500, 8000)));

    db.handle()
        .split_partitions("default", [key(1500)])
        .unwrap();
    // The ledger has these rows still, so their sums must too.
    (0..100).for_each(|row| db.put(key(100 * row), "again").unwrap());
    assert_sound(&db);
}

fn sums_file(root: &Path) -> std::path::PathBuf {
    let is_sums =
        |path: &std::path::PathBuf| path.extension().is_some_and(|own| own == "partitions");
    files_below(root).into_iter().find(is_sums).unwrap()
}

#[test]
fn partitions_outlast_a_restart_a_crash_and_damage_to_their_file() {
    let dir = tempfile::tempdir().unwrap();
    let [live, crashed] = ["live", "crashed"].map(|name| dir.path().join(name));
    let peer = filled(&dir.path().join("peer"), config(tenths()));
    let db = filled(&live.join("db"), config(tenths()));
    db.handle()
        .split_partitions("default", [key(3500)])
        .unwrap();
    db.handle()
        .merge_partitions("default", [key(4000)])
        .unwrap();
    let keys = db.handle().split_keys("default").unwrap();
    let check = |root: &Path, config: Config| {
        let db = attach(&root.join("db"), &[], config);
        assert_eq!(db.handle().split_keys("default").unwrap(), keys);
        assert_diff(&db, &peer, &rows(3500, 5000));
        assert_eq!(rows_scanned(&db), 0);
        assert_sound(&db);
        db
    };
    drop(db);

    // At this rate, summing the ledger would outlast a view's patience many times over.
    let db = attach(&live.join("db"), &[], config(tenths()).scan_rate(8));
    assert!(is_summed(&db, &rows(3500, 5000)));
    drop(db);

    let db = check(&live, config(tenths()));
    fill(&db, 3490..3510, "after the last close");
    copy_live(&live, &crashed);
    drop(db);
    check(&crashed, config(tenths()));

    let whole = std::fs::read(sums_file(&live)).unwrap();
    let mut flipped = whole.clone();
    flipped[whole.len() / 2] ^= 1;
    for damaged in [&flipped[..], &whole[..whole.len() / 2], &[]] {
        std::fs::write(sums_file(&live), damaged).unwrap();
        check(&live, config(tenths()));
        assert!(std::fs::read(sums_file(&live)).unwrap() == whole);
    }

    let db = attach(
        &live.join("db"),
        &[],
        config(Partitions::split_at([key(7)])),
    );
    assert_eq!(db.handle().split_keys("default").unwrap(), [key(7)]);
    assert_sound(&db);
}

#[test]
#[cfg_attr(not(feature = "current-rocksdb"), ignore)]
fn the_command_uses_a_stopped_services_split_keys_and_leaves_them() {
    let dir = tempfile::tempdir().unwrap();
    let path = dir.path().join("db");
    let open = || {
        let rocks = open_with(&path, &rocksync_integration::plain_options(), &[]);
        Db::attach(rocks, config(tenths())).unwrap()
    };
    let peer = filled(&dir.path().join("peer"), Config::default());
    let db = open();
    fill(&db, 0..9990, "row");
    db.handle()
        .split_partitions("default", [key(3500)])
        .unwrap();
    drop(db);

    let stopped = rocksync::Directory::open_writable(&path, Config::default()).unwrap();
    assert!(is_summed(&stopped, &rows(3000, 3500)));
    stopped.handle().repair_from(&peer, Policy::Mirror).unwrap();
    drop(stopped);
    let db = open();
    assert_eq!(db.handle().split_keys("default").unwrap().len(), 10);
    assert_eq!(
        assert_diff(&db, &peer, &rows(3500, 20_000)).differences(),
        0
    );
    assert_sound(&db);
}

#[test]
fn a_held_view_is_summed_as_it_was_whatever_is_split_since() {
    let dir = tempfile::tempdir().unwrap();
    let [left, right] =
        ["left", "right"].map(|name| filled(&dir.path().join(name), config(tenths())));
    left.put(key(2500), "before").unwrap();
    for db in [&left, &right] {
        db.handle().hold_view("check").unwrap();
    }
    fill(&left, 2000..2100, "after");
    left.handle()
        .merge_partitions("default", [key(3000)])
        .unwrap();
    let mut request = ViewRequest::default();
    request.held = Some("check".into());
    request.selection = rows(2000, 3000);
    assert!(
        left.view(&request).unwrap().families()[0]
            .selected
            .is_some()
    );
    let options = DiffOptions::default()
        .held("check")
        .select(rows(2000, 3000));
    let mut found = Vec::new();
    rocksync::diff(&left, &right, &options, |row| found.extend(row.key)).unwrap();
    assert_eq!((found, rows_scanned(&left)), (vec![key(2500)], 0));
}

#[test]
fn partitions_past_a_limit_are_refused_by_name_and_change_nothing() {
    let dir = tempfile::tempdir().unwrap();
    let many = || (0..65_536).map(key);
    for (partitions, words) in [
        (Partitions::split_at(many()), "65537 partitions"),
        (Partitions::split_at([[1; 4097]]), "4097 bytes"),
        (tenths().shards(3), "power of two"),
        (tenths().shards(0), "power of two"),
        (
            Partitions::split_at(many().take(300)).shards(4096),
            "fewer of either",
        ),
        (Partitions::by_function("none", 0, |_| 0), "0 partitions"),
    ] {
        let rocks = open_with(&dir.path().join("db"), &options(), &[]);
        let error = Db::attach(rocks, config(partitions)).unwrap_err();
        assert!(matches!(
            error,
            OpenError::Config {
                setting: "partitions",
                ..
            }
        ));
        assert!(error.to_string().contains(words), "{error}");
    }
    let db = attach(&dir.path().join("db"), &[], config(tenths()));
    let error = db.handle().split_partitions("default", many()).unwrap_err();
    assert!(error.to_string().contains("from 1 to 65536"), "{error}");
    let error = db.handle().split_partitions("absent", [b"k"]).unwrap_err();
    assert!(error.to_string().contains("unknown family"), "{error}");
    assert_eq!(db.handle().split_keys("default").unwrap().len(), 9);
}
