//! A service does not answer from its ledger for a family whose table it has found damaged.

use std::path::{Path, PathBuf};

use rocksync::rocksdb::BlockBasedOptions;
use rocksync::{Config, Db, Policy};
use rocksync_integration::{Rocks, assert_true, attach, eventually, fill, open_with, options};

/// With no cache, each read goes to the file.
fn attach_uncached(path: &Path) -> Db<Rocks> {
    let mut table = BlockBasedOptions::default();
    table.disable_cache();
    let mut options = options();
    options.set_block_based_table_factory(&table);
    Db::attach(open_with(path, &options, &["other"]), Config::default()).unwrap()
}

/// Doing it twice undoes it.
fn flip_a_bit(table: &Path) {
    let mut bytes = std::fs::read(table).unwrap();
    bytes[100] ^= 1;
    let mut file = std::fs::File::options().write(true).open(table).unwrap();
    std::io::Write::write_all(&mut file, &bytes).unwrap();
}

fn damaged_after_indexing(path: &Path) -> (Db<Rocks>, PathBuf) {
    let db = attach_uncached(path);
    fill(&db, 0..2000, "row");
    db.flush().unwrap();
    assert_true(&db, "default");
    let table = path.join(db.live_files().unwrap()[0].name.trim_start_matches('/'));
    flip_a_bit(&table);
    (db, table)
}

#[track_caller]
fn assert_refused(db: &Db<Rocks>, table: &Path) {
    let refusal = db.export("default").map(drop).unwrap_err().to_string();
    let name = table.file_name().unwrap().to_str().unwrap();
    assert!(refusal.contains(name), "{refusal}");
    db.export("other").unwrap();
}

fn assert_is_remembered(meet: impl FnOnce(&Db<Rocks>, &Path)) {
    let dir = tempfile::tempdir().unwrap();
    let path = dir.path().join("db");
    let (db, table) = damaged_after_indexing(&path);
    meet(&db, dir.path());
    assert_refused(&db, &table);
    drop(db);

    let db = attach_uncached(&path);
    assert_refused(&db, &table);
    flip_a_bit(&table);
    eventually("it healed", || db.export("default").is_ok());
    assert_true(&db, "default");
}

#[test]
fn damage_that_verify_met_is_an_error_until_the_file_is_good() {
    assert_is_remembered(|db, _| assert!(db.handle().verify(&["default"]).is_err()));
}

#[test]
fn damage_that_a_scrub_met_is_an_error_until_the_file_is_good() {
    assert_is_remembered(|db, _| assert!(db.handle().scrub(&["default"]).is_err()));
}

#[test]
fn damage_that_a_repairs_read_met_is_an_error_until_the_file_is_good() {
    assert_is_remembered(|db, dir| {
        let empty = attach(&dir.join("empty"), &["other"], Config::default());
        assert!(empty.repair_from(db, Policy::Mirror).is_err());
    });
}
