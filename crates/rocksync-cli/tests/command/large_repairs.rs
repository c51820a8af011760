//! A large repair of a stopped database adds table files, beside rows that are still in its WAL.

use std::ops::Range;

use rocksync::rocksdb::{DBPath, WriteBatch};

use crate::fixture::{Rows, Scratch, join, rows};
use crate::program::{
    Program, Rocks, assert_rows_files_kept, assert_same, copy_files, numbered_files, put_each,
    tuned,
};
use crate::tools::{ldb, ldb_write, rocksdict};

/// Sixteen rows make a mebibyte.
pub(crate) fn large_rows(family: &str, ids: Range<u32>) -> Rows {
    let row = |id| rows(family, [id], &format!("{id:08}").repeat(8 << 10));
    join(ids.map(row))
}

fn write_source(scratch: &Scratch, program: &Program, rows: &Rows) {
    program.flush(&program.write(rows));
    assert!(!numbered_files(&scratch.path("a"), "sst").is_empty());
}

#[test]
fn older_programs_read_a_large_repair_over_a_range_delete_in_their_log() {
    let scratch = Scratch::new();
    let new = large_rows("default", 0..640);
    scratch.write("a", &new).flush().unwrap();
    ldb_write(
        &scratch,
        "b",
        &["default"],
        &rows("default", 500..700, "old"),
    );
    ldb(&scratch, "b", "deleterange key000550 key000600").ends(0);
    let before = scratch.files("b");
    let tables_before = numbered_files(&scratch.path("b"), "sst").len();

    scratch.run("sync a b --quiet").ends(0);
    assert_rows_files_kept(&before, &scratch.files("b"));
    assert!(numbered_files(&scratch.path("b"), "sst").len() > tables_before);

    copy_files(&scratch.path("b"), &scratch.path("copy"));
    rocksdict(&scratch, "write copy raw default", &Rows::new());
    assert_same(&scratch.read("copy"), &new);
    ldb(&scratch, "b", "checkconsistency").ends(0);
    ldb(&scratch, "b", "compact").ends(0);
    assert_same(&scratch.read("b"), &new);
}

#[test]
fn a_large_repair_outranks_the_programs_log_and_fits_a_new_family_of_four_levels() {
    // So small a budget makes a repair that lets RocksDB flush and compact reach the last level.
    let options = tuned("num_levels=4;db_write_buffer_size=4194304");
    let scratch = Scratch::new();
    let kept = rows("users", 2000..2020, "in the log, and equal");
    let new = join([
        large_rows("users", 0..560),
        large_rows("extra", 0..560),
        kept.clone(),
    ]);
    let source = Program::new(&scratch, "a", tuned("num_levels=4"));
    write_source(
        &scratch,
        &source.with_family("extra", tuned("num_levels=4")),
        &new,
    );

    let program = Program::new(&scratch, "b", options.clone());
    let db = program.write(&rows("users", 0..300, "flushed"));
    program.flush(&db);
    put_each(&db, &join([rows("users", 200..600, "logged"), kept]));
    let users = db.cf_handle("users").unwrap();
    db.delete_range_cf(&users, "key000100", "key000250")
        .unwrap();
    db.delete_cf(&users, "key000007").unwrap();
    drop(users);
    drop(db);
    let before = scratch.files("b");

    scratch.run("sync a b --create-cf --quiet").ends(0);
    let after = scratch.files("b");
    assert!(numbered_files(&scratch.path("b"), "sst").len() > 1);
    scratch.run("diff a b").ends(0);
    program.with_family("extra", options).reads(&new);
    assert_rows_files_kept(&before, &after);
}

/// Repairs go on into the log while its earlier rows become table files.
#[test]
fn rows_repaired_beside_several_spills_are_kept_sealed_and_safe_to_single_delete() {
    let scratch = Scratch::new();
    let mut new = large_rows("users", 0..1700);
    write_source(&scratch, &Program::new(&scratch, "a", tuned("")), &new);
    let program = Program::new(&scratch, "b", tuned(""));
    program.flush(&program.write(&rows("users", (0..1750).step_by(20), "old")));

    scratch.run("sync a b --quiet").ends(0);
    let logs = numbered_files(&scratch.path("b"), "log").into_iter();
    assert!(logs.map(|log| log.metadata().unwrap().len()).sum::<u64>() < 32 << 20);
    assert!(!scratch.path("b.rocksync/rocksync-tables").exists());
    assert_eq!(scratch.json("diff a b", 0).count("rows_scanned"), 0);

    let db = program.open();
    let mut batch = WriteBatch::default();
    for (place, _) in rows("users", (0..1700).step_by(100), "") {
        batch.single_delete_cf(&db.cf_handle("users").unwrap(), &place.1);
        new.remove(&place);
    }
    db.write(batch).unwrap();
    drop(db);
    program.reads(&new);
}

/// `db_paths` is in no file but the info log, which not every program keeps.
#[test]
fn a_large_repair_is_found_by_a_program_that_keeps_its_tables_elsewhere() {
    let scratch = Scratch::new();
    let new = large_rows("users", 0..600);
    write_source(&scratch, &Program::new(&scratch, "a", tuned("")), &new);
    for name in ["with-a-table", "with-no-info-log", "with-its-wal-there"] {
        println!("{name}");
        let tables = format!("{name}-tables");
        let mut options = tuned("");
        options.set_db_paths(&[DBPath::new(scratch.path(&tables), 1 << 30).unwrap()]);
        if name == "with-its-wal-there" {
            options.set_wal_dir(scratch.path(&tables));
        }
        let program = Program::new(&scratch, name, options);
        let db = program.write(&rows("users", 0..5, "old"));
        let mut flags = String::new();
        match name {
            "with-a-table" => program.flush(&db),
            "with-no-info-log" => std::fs::remove_file(scratch.path(name).join("LOG")).unwrap(),
            _ => flags = format!("--wal-dir {tables}"),
        }
        drop(db);
        scratch
            .run(&format!("sync a {name} --quiet {flags}"))
            .ends(0);
        assert_same(&program.scan(&program.open()), &new);
    }
}

/// With the MANIFEST lost, RocksDB goes by the family that each table file names.
#[test]
fn rocksdbs_own_repair_leaves_repaired_rows_in_their_family() {
    let scratch = Scratch::new();
    let new = large_rows("users", 0..600);
    write_source(&scratch, &Program::new(&scratch, "a", tuned("")), &new);
    let program = Program::new(&scratch, "b", tuned(""));
    program.flush(&program.write(&rows("users", 0..5, "old")));
    scratch.run("sync a b --quiet").ends(0);
    assert!(numbered_files(&scratch.path("b"), "sst").len() > 1);

    program.open();
    Rocks::repair(&tuned(""), scratch.path("b")).unwrap();
    assert_same(&program.scan(&program.open()), &new);
}
