use std::fs;

use rocksync::rocksdb::Options;
use rocksync::{Config, FamilyConfig};
use rocksync_protocol::{MAX_VALUE_LEN, Stamp};

use crate::background::eventually;
use crate::fixture::{Report, Rows, Scratch, differences, drifted, join, rows};

#[test]
fn a_mirror_makes_the_target_equal_and_reports_each_row() {
    let (left, right) = drifted();
    let scratch = Scratch::with_pair(&left, &right);
    let source = scratch.files("a");
    let report = scratch.json("sync a b --bytes-per-second 10MiB --confirm-after 1ms", 0);
    assert_eq!(report.differences(), differences(&left, &right));
    assert_eq!(
        ["written", "deleted", "skipped"].map(|field| report.count(field)),
        [20, 10, 0]
    );
    assert_eq!(
        report.count("rows_scanned"),
        (left.len() + right.len()) as u64
    );
    for line in &report.lines {
        assert_eq!(line["action"] == "deleted", line["kind"] == "only_right");
    }
    assert_eq!(scratch.read("b"), left);
    assert_eq!(scratch.files("a"), source);
    assert_eq!(scratch.json("diff a b", 0).count("rows_scanned"), 0);
}

#[test]
fn add_copies_only_the_rows_that_the_target_lacks() {
    let (left, right) = drifted();
    let scratch = Scratch::with_pair(&left, &right);
    let report = scratch.json("sync a b --policy add --quiet", 0);
    assert_eq!(
        (
            report.lines.len(),
            report.count("written"),
            report.count("skipped")
        ),
        (0, 10, 20)
    );
    assert_eq!(scratch.read("b"), join([left, right]));
}

#[test]
fn a_sync_that_writes_no_row_changes_no_file() {
    let right = join([rows("default", 0..10, "v"), rows("users", 0..300, "v")]);
    let left = join([
        rows("default", 0..10, "v"),
        rows("users", 0..100, "v"),
        rows("extra", 0..1, "v"),
    ]);
    let scratch = Scratch::with_pair(&left, &right);
    let before = (scratch.files("a"), scratch.files("b"));

    let dry_run = scratch.json("sync a b --dry-run --create-cf --allow-mass-delete", 1);
    assert_eq!(
        (dry_run.count("written"), dry_run.count("deleted")),
        (1, 200)
    );
    scratch
        .run("sync a b --allow-mass-delete")
        .is_trouble("--create-cf");
    scratch
        .run("sync a b --create-cf")
        .is_trouble("--allow-mass-delete");

    scratch.run("sync a b --cf default").ends(0);
    scratch.run("sync a b --cf default --dry-run").ends(0);
    scratch.run("sync a b --cf users --policy add").ends(0);
    assert_eq!((scratch.files("a"), scratch.files("b")), before);

    scratch
        .run("sync a b --create-cf --allow-mass-delete")
        .ends(0);
    assert_eq!(scratch.read("b"), left);
}

#[test]
fn opening_late_for_writing_costs_no_message() {
    let (left, right) = drifted();
    let scratch = Scratch::with_pair(&left, &right);
    scratch.write("c", &right);
    let open =
        |name| rocksync::Directory::open_writable(scratch.path(name), Config::default()).unwrap();
    let at_once = rocksync::sync(&open("a"), &open("c"), &Default::default(), drop)
        .unwrap()
        .diff;
    let late = scratch.json("sync a b", 0);
    assert_eq!(
        (late.count("bytes"), late.count("round_trips")),
        (at_once.bytes, at_once.round_trips)
    );
}

#[test]
fn last_writer_wins_goes_by_the_stamps_that_services_left() {
    let scratch = Scratch::new();
    let stamped = || Config::default().other_families(FamilyConfig::default().stamp_writes());
    let [a, b] = ["a", "b"].map(|name| {
        rocksync::Db::attach(
            scratch.write(name, &rows("default", 0..4, "old")),
            stamped(),
        )
        .unwrap()
    });
    for db in [&a, &b] {
        db.handle().drain().unwrap();
    }
    for (first, second, key) in [(&a, &b, "key000000"), (&b, &a, "key000001")] {
        first.put(key, "first").unwrap();
        let written = Stamp::now();
        eventually("the clock moves on", || Stamp::now() > written);
        second.put(key, "second").unwrap();
    }
    b.delete("key000002").unwrap();
    drop((a, b));

    let report = scratch.json("sync a b --policy lww", 0);
    assert_eq!(
        ["written", "deleted", "ties"].map(|field| report.count(field)),
        [2, 1, 0]
    );
    let expected = join([
        rows("default", 0..2, "second"),
        rows("default", 3..4, "old"),
    ]);
    assert_eq!(
        (scratch.read("a"), scratch.read("b")),
        (expected.clone(), expected)
    );
}

#[test]
fn rows_older_than_their_stamps_converge_as_ties() {
    let (left, right) = drifted();
    let scratch = Scratch::with_pair(&left, &right);
    scratch.write("stamped", &right);
    scratch.run("status stamped --stamp-writes").ends(0);
    scratch
        .run("sync a stamped --policy lww")
        .is_trouble("--stamp-writes");
    assert!(scratch.json("sync a b --policy lww", 0).count("ties") >= 10);
    let merged = scratch.read("a");
    assert_eq!(merged, scratch.read("b"));
    assert!(merged.keys().eq(join([left, right]).keys()));
}

#[test]
fn a_row_that_cannot_be_carried_is_trouble_after_the_rest_is_repaired() {
    let huge = rows("default", 0..1, &"x".repeat(MAX_VALUE_LEN + 1));
    let scratch = Scratch::with_pair(&join([huge, rows("default", 1..3, "v")]), &Rows::new());
    let run = scratch.run("sync a b --json");
    assert!(
        run.code == Some(2) && run.stderr.contains("1 row could not be repaired"),
        "{run:?}"
    );
    assert_eq!(Report::parse(&run.stdout).count("skipped"), 1);
    assert_eq!(scratch.read("b"), rows("default", 1..3, "v"));
}

#[test]
fn repairing_a_copy_never_deletes_the_logs_of_the_original() {
    let scratch = Scratch::new();
    let mut options = Options::default();
    options.set_wal_dir(scratch.path("wal"));
    scratch.write("a", &rows("default", 0..3, "new"));
    scratch.write_with("b", options, &rows("default", 0..3, "old"));
    fs::create_dir(scratch.path("copy")).unwrap();
    for file in scratch.files("b").keys() {
        fs::copy(file, scratch.path("copy").join(file.file_name().unwrap())).unwrap();
    }
    let logs = scratch.files("wal");
    scratch.run("sync a copy").is_trouble("--wal-dir");
    assert_eq!(scratch.files("wal"), logs);

    assert_eq!(
        scratch.json("sync a b --wal-dir wal", 0).count("changed"),
        3
    );
    scratch.run("diff a b").ends(0);
}
