//! Table files that come and go, and range deletes, cost their own range.

use rocksync::rocksdb::{IngestExternalFileOptions, Options, SstFileWriter};
use rocksync_integration::gate::Gate;
use rocksync_integration::{assert_true, copy_live, eventually, files_below, fill, kept_sketch};

use super::*;

/// A table file that puts the rows with a value, and deletes those with none.
pub(super) fn table(path: &Path, rows: impl IntoIterator<Item = (u64, Option<String>)>) {
    let options = Options::default();
    let mut table = SstFileWriter::create(&options);
    table.open(path).unwrap();
    for (row, value) in rows {
        match value {
            Some(value) => table.put(key(row), value).unwrap(),
            None => table.delete(key(row)).unwrap(),
        }
    }
    table.finish().unwrap();
}

/// RocksDB deletes no file that it happens to be compacting.
fn attach_uncompacted(path: &Path, config: Config) -> Db<Rocks> {
    let mut options = rocksync_integration::options();
    options.set_disable_auto_compactions(true);
    Db::attach(rocksync_integration::open_with(path, &options, &[]), config).unwrap()
}

/// Each partition is a table file of its own, below level 0.
fn in_tables(root: &Path, config: Config) -> Db<Rocks> {
    let db = attach_uncompacted(&root.join("db"), config);
    let path = root.join("table.sst");
    for tenth in 0..10 {
        table(
            &path,
            (tenth * TENTH..(tenth + 1) * TENTH).map(|row| (row, Some("row".into()))),
        );
        db.ingest_external_file(vec![&path]).unwrap();
    }
    db.drain().unwrap();
    db
}

#[test]
fn an_ingestion_reads_only_its_partition() {
    let dir = tempfile::tempdir().unwrap();
    let db = in_tables(dir.path(), config(tenths()));
    let path = dir.path().join("table.sst");
    for (tenth, is_hooked) in [(2, true), (5, false)] {
        let value = |row: u64| (!row.is_multiple_of(3)).then(|| "ingested".to_owned());
        table(
            &path,
            (tenth * TENTH..(tenth + 1) * TENTH).map(|row| (row, value(row))),
        );
        let read = reading(&db, || match is_hooked {
            true => (db
                .ingest_external_file_opts(&IngestExternalFileOptions::default(), vec![&path]))
            .unwrap(),
            false => db.ingest_external_file(vec![&path]).unwrap(),
        });
        // Its keys from before, its rows, and its rows again for the proof.
        assert!((1..=3 * TENTH).contains(&read), "{read} rows were read");
        assert_true(&db, "default");
    }
    assert_sound(&db);
}

#[test]
fn a_dropped_range_reads_only_its_partition() {
    let dir = tempfile::tempdir().unwrap();
    let db = in_tables(dir.path(), config(tenths()));
    let warnings = db.status().unwrap().warnings;
    let read = reading(&db, || {
        db.delete_file_in_range(key(3000), key(4000)).unwrap()
    });
    assert_eq!((scan(&db, "default").len(), read), (9000, TENTH));
    assert_sound(&db);
    assert_eq!(db.status().unwrap().warnings, warnings);
}

#[test]
fn a_compaction_that_writes_nothing_costs_no_scrub() {
    let dir = tempfile::tempdir().unwrap();
    let db = in_tables(dir.path(), config(tenths()));
    let warnings = db.status().unwrap().warnings;
    let is_table = |path: &&std::path::PathBuf| path.extension().is_some_and(|own| own == "sst");
    let tables = || {
        files_below(&dir.path().join("db"))
            .iter()
            .filter(is_table)
            .count()
    };
    let family = db.cf_handle("default").unwrap();
    let read = reading(&db, || {
        db.delete_range_cf(&family, key(3000), key(4000)).unwrap();
        eventually("its files were deleted", || {
            db.compact_range(Some(key(3000)), Some(key(3999)));
            tables() == 9
        });
    });
    assert_eq!((read, db.status().unwrap().warnings), (0, warnings));
    assert_sound(&db);
}

#[test]
fn files_that_go_before_a_busy_updater_hears_of_it_are_never_called_there() {
    let dir = tempfile::tempdir().unwrap();
    let gate = Gate::default();
    let in_filter = gate.clone();
    let family = FamilyConfig::default()
        .partitions(tenths())
        .filter("gated", move |key, _| {
            if key == b"gate" {
                in_filter.pass();
            }
            true
        });
    let db = in_tables(
        dir.path(),
        Config::default()
            .other_families(family)
            .scrub_interval(None),
    );
    let closed = gate.close();
    db.put("gate", "").unwrap();
    gate.wait_until_reached();
    db.delete_file_in_range(key(3000), key(4000)).unwrap();
    drop(closed);
    assert_true(&db, "default");
}

#[test]
fn files_that_go_without_the_hook_are_still_found_by_a_scrub() {
    let dir = tempfile::tempdir().unwrap();
    let db = in_tables(dir.path(), config(tenths()));
    Rocks::delete_file_in_range(&db, key(3000), key(4000)).unwrap();
    eventually("the scrub found them", || {
        kept_sketch(&db, "default").digest().rows == 9000
    });
    assert_sound(&db);
}

#[test]
fn a_row_that_only_the_ledger_has_turns_the_range_into_a_whole_rescan() {
    let dir = tempfile::tempdir().unwrap();
    let linger = std::time::Duration::from_secs(7200);
    let db = in_tables(dir.path(), config(tenths()).linger(linger));
    let path = dir.path().join("table.sst");
    // The updater takes this write from its queue, and no state that it holds has the row.
    db.put(key(20_000), "queued").unwrap();
    table(&path, [(20_000, None)]);
    db.ingest_external_file(vec![&path]).unwrap();
    assert_true(&db, "default");
    assert_sound(&db);
}

#[test]
fn a_crash_or_a_close_in_the_middle_of_a_range_loses_nothing() {
    let dir = tempfile::tempdir().unwrap();
    let [live, crashed] = ["live", "crashed"].map(|name| dir.path().join(name));
    drop(in_tables(&live, config(tenths())));
    // At this rate the range takes hours.
    let db = attach_uncompacted(&live.join("db"), config(tenths()).scan_rate(8));
    // Unlike an ingestion, it leaves no gap in the WAL that would cause a rescan anyway.
    db.delete_file_in_range(key(2000), key(3000)).unwrap();
    eventually("the range was begun", || {
        db.status().unwrap().rows_scanned > 0
    });
    copy_live(&live, &crashed);
    drop(db);
    for root in [live, crashed] {
        assert_true(&attach(&root.join("db"), &[], config(tenths())), "default");
    }
}

#[test]
fn a_large_range_delete_reads_no_other_row() {
    let dir = tempfile::tempdir().unwrap();
    let db = attach(&dir.path().join("db"), &[], config(tenths()));
    db.drain().unwrap();
    fill(&db, 0..TENTH, "row");
    let mut batch = WriteBatch::default();
    // More than a family with no split keys would list.
    (9000..260_000).for_each(|row| batch.put(key(row), ""));
    db.write(batch).unwrap();
    let family = db.cf_handle("default").unwrap();
    let read = reading(&db, || {
        db.delete_range_cf(&family, key(9000), key(300_000))
            .unwrap()
    });
    assert_eq!(read, 0);
    assert_true(&db, "default");
}
