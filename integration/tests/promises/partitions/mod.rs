//! A family's partitions give the answers of a scan, and spare reading its rows.

mod drawn;
mod files;
mod functions;
mod split_keys;

use std::collections::BTreeSet;
use std::path::Path;

use rocksync::rocksdb::{BottommostLevelCompaction, CompactOptions, WriteBatch};
use rocksync::{Config, Db, DiffOptions, DiffReport, FamilyConfig, Partitions, Selection};
use rocksync_integration::{Rocks, attach, key, rows_scanned, scan};
use rocksync_protocol::{Store, ViewRequest};

/// Each of the ten partitions of [`tenths`] has this many rows.
const TENTH: u64 = 1000;

fn config(partitions: Partitions) -> Config {
    let family = FamilyConfig::default().partitions(partitions);
    Config::default()
        .other_families(family)
        .scrub_interval(None)
}

fn tenths() -> Partitions {
    Partitions::split_at((1..10).map(|tenth| key(tenth * TENTH)))
}

/// A database of 10,000 rows, written through the hook after its first indexing.
fn filled(path: &Path, config: Config) -> Db<Rocks> {
    let db = attach(path, &[], config);
    db.drain().unwrap();
    let mut batch = WriteBatch::default();
    (0..10 * TENTH).for_each(|row| batch.put(key(row), "row"));
    db.write(batch).unwrap();
    db.drain().unwrap();
    db
}

fn rows(from: u64, until: u64) -> Selection {
    let range = Selection::builder().range(&key(from), Some(&key(until)));
    range.build().unwrap()
}

fn compact(db: &Rocks) {
    let mut options = CompactOptions::default();
    options.set_bottommost_level_compaction(BottommostLevelCompaction::Force);
    db.compact_range_opt(None::<&[u8]>, None::<&[u8]>, &options);
}

/// How many rows `work` has `db` read, with all that it leaves the partitions to do.
fn reading(db: &Db<Rocks>, work: impl FnOnce()) -> u64 {
    let settled = || {
        db.handle().split_keys("default").unwrap();
        rows_scanned(db)
    };
    let before = settled();
    work();
    settled() - before
}

/// Whether the store sums this selection from its partitions.
fn is_summed(db: &dyn Store, selection: &Selection) -> bool {
    let mut request = ViewRequest::default();
    request.selection = selection.clone();
    db.view(&request).unwrap().families()[0].selected.is_some()
}

/// Asserts that a diff lists the keys in which scans differ, of those that `is_chosen`.
#[track_caller]
fn assert_diff_where(
    left: &Db<Rocks>,
    right: &Db<Rocks>,
    options: &DiffOptions,
    is_chosen: impl Fn(&[u8]) -> bool,
) -> DiffReport {
    let mut found = Vec::new();
    let report = rocksync::diff(left, right, options, |row| found.extend(row.key)).unwrap();
    found.sort();
    let [left, right] = [left, right].map(|db| scan(db, "default"));
    let differs = |key: &&Vec<u8>| is_chosen(key) && left.get(*key) != right.get(*key);
    let expected = BTreeSet::from_iter(left.keys().chain(right.keys()).filter(differs));
    assert!(
        found.iter().eq(expected.iter().copied()),
        "{} rows were listed, and {} differ",
        found.len(),
        expected.len()
    );
    report
}

#[track_caller]
fn assert_diff(left: &Db<Rocks>, right: &Db<Rocks>, selection: &Selection) -> DiffReport {
    let options = DiffOptions::default().select(selection.clone());
    assert_diff_where(left, right, &options, |key| selection.contains(key))
}

#[track_caller]
fn assert_sound(db: &Db<Rocks>) {
    db.handle().split_keys("default").unwrap();
    let found = db.verify(&[]).unwrap();
    assert!(found.iter().all(|family| family.is_sound()), "{found:?}");
}
