//! RocksDB's recovery stops quietly at damage in a log, and a mirror of what is left deletes good rows.

use std::error::Error;
use std::fs;
use std::path::{Path, PathBuf};

use rocksync::{Config, Directory};

use crate::background::Served;
use crate::fixture::{Rows, Scratch, differences, join, rows};
use crate::program::{
    Program, batch_of, len_of, name_of, newest_file, numbered_files, overwrite, put_each, truncate,
    tuned,
};

const NOISE: [u8; 8] = [0x55; 8];

fn first_log(scratch: &Scratch, db: &str) -> PathBuf {
    numbered_files(&scratch.path(db), "log").remove(0)
}

/// `a` is the damaged database, and `b` a sound copy.
#[track_caller]
fn assert_is_an_error_either_way(scratch: &Scratch, damaged: &Path) {
    let before = (scratch.files("a"), scratch.files("b"));
    for command in ["sync a b --allow-mass-delete", "sync b a", "diff a b"] {
        scratch.run(command).is_trouble(name_of(damaged));
    }
    assert_eq!((scratch.files("a"), scratch.files("b")), before);
}

/// The program of `a`, and a `b` that has `rows` already.
fn beside_a_copy(rows: &Rows, settings: &str) -> (Scratch, Program) {
    let scratch = Scratch::new();
    scratch.write("b", rows);
    let program = Program::new(&scratch, "a", tuned(settings));
    (scratch, program)
}

#[test]
fn damage_in_the_middle_of_a_log_is_an_error_whatever_the_program_tolerates() {
    let all = rows("users", 0..3000, "value");
    for settings in [
        "",
        "wal_recovery_mode=kSkipAnyCorruptedRecords",
        "wal_recovery_mode=kTolerateCorruptedTailRecords;paranoid_checks=false",
        "wal_compression=kZSTD",
        "recycle_log_file_num=2",
    ] {
        println!("{settings}");
        let (scratch, program) = beside_a_copy(&all, settings);
        program.write(&all);
        let log = first_log(&scratch, "a");
        overwrite(&log, len_of(&log) * 2 / 3, &NOISE);
        assert_is_an_error_either_way(&scratch, &log);
    }
}

#[test]
fn the_damage_is_the_source_of_the_error_and_is_printed_once() {
    let all = rows("users", 0..3000, "value");
    let (scratch, program) = beside_a_copy(&all, "");
    program.write(&all);
    let log = first_log(&scratch, "a");
    overwrite(&log, len_of(&log) / 2, &NOISE);

    let opened = Directory::open(scratch.path("a"), Config::default());
    let error = opened.err().unwrap();
    let source: &std::io::Error = error.source().unwrap().downcast_ref().unwrap();
    assert!(source.to_string().contains(name_of(&log)), "{source}");
    let printed = scratch.command("diff a b").output().unwrap().stderr;
    let printed = String::from_utf8(printed).unwrap();
    assert_eq!(printed.matches(name_of(&log)).count(), 1, "{printed}");
}

/// In the last block, a length that is too great looks like a torn record, and zeros like its end.
#[test]
fn damage_to_any_field_of_a_record_in_the_last_block_is_an_error() {
    let all = rows("users", 0..100, "value");
    let (scratch, program) = beside_a_copy(&all, "");
    program.write(&all);
    let log = first_log(&scratch, "a");
    let sound = fs::read(&log).unwrap();
    let record_len = len_of(&log) / 100;
    for bytes in [NOISE, [0; 8], [0xff; 8]] {
        for offset in (record_len * 50..record_len * 51).step_by(4) {
            overwrite(&log, offset, &bytes);
            if fs::read(&log).unwrap() != sound {
                scratch.run("sync a b").is_trouble(name_of(&log));
            }
            overwrite(&log, 0, &sound);
        }
    }
    scratch.run("diff a b").ends(0);
}

#[test]
fn damage_inside_the_only_batch_is_an_error() {
    // One fits in a block, and the other spans several.
    for count in [100, 10_000] {
        let all = rows("users", 0..count, "value");
        let (scratch, program) = beside_a_copy(&all, "");
        let db = program.open();
        db.write(batch_of(&db, &all)).unwrap();
        drop(db);
        let log = first_log(&scratch, "a");
        overwrite(&log, len_of(&log) / 2, &NOISE);
        assert_is_an_error_either_way(&scratch, &log);
    }
}

#[test]
fn a_damaged_or_cut_log_before_the_last_is_an_error() {
    let harms: [fn(&Path); 3] = [
        |log| overwrite(log, len_of(log) / 2, &NOISE),
        |log| overwrite(log, len_of(log) - 8, &NOISE),
        |log| truncate(log, len_of(log) - 3),
    ];
    let early = join([rows("default", 0..5, "v"), rows("users", 0..100, "v")]);
    let late = rows("users", 100..200, "v");
    for harm in harms {
        let (scratch, program) = beside_a_copy(&join([early.clone(), late.clone()]), "");
        let db = program.write(&early);
        // The other family keeps the first log alive.
        db.flush().unwrap();
        put_each(&db, &late);
        drop(db);
        assert_eq!(numbered_files(&scratch.path("a"), "log").len(), 2);
        let log = first_log(&scratch, "a");
        harm(&log);
        assert_is_an_error_either_way(&scratch, &log);
    }
}

#[test]
fn damage_that_comes_after_indexing_deletes_no_row() {
    let all = rows("users", 0..3000, "value");
    let (scratch, program) = beside_a_copy(&all, "");
    program.write(&all);
    scratch.run("diff a b").ends(0);
    let log = first_log(&scratch, "a");
    overwrite(&log, len_of(&log) * 2 / 3, &NOISE);
    assert_is_an_error_either_way(&scratch, &log);
}

#[test]
fn damage_in_a_followed_programs_log_is_an_error() {
    let all = rows("users", 0..100, "value");
    // In a record's header, and in its body.
    for offset in [0, 12] {
        let (scratch, program) = beside_a_copy(&all, "");
        let _running = program.write(&all);
        let log = first_log(&scratch, "a");
        overwrite(&log, len_of(&log) / 2 + offset, &NOISE);
        let before = scratch.files("b");
        match Served::try_start(&scratch, "a --follow") {
            Ok(served) => served.run("sync URL b").is_trouble(name_of(&log)),
            Err(run) => run.is_trouble(name_of(&log)),
        }
        assert_eq!(scratch.files("b"), before);
    }
}

#[test]
fn damage_that_comes_while_a_program_is_followed_deletes_no_row() {
    let all = rows("users", 0..3000, "value");
    let (scratch, program) = beside_a_copy(&all, "");
    let db = program.write(&rows("users", 0..10, "value"));
    let served = Served::start(&scratch, "a --follow");
    assert_eq!(served.diff("b").len(), 2990);
    // Stopped, the server cannot read the records before they are damaged.
    served.signal("STOP");
    put_each(&db, &all);
    let log = first_log(&scratch, "a");
    overwrite(&log, len_of(&log) * 2 / 3, &NOISE);
    served.signal("CONT");
    let before = scratch.files("b");
    for _ in 0..2 {
        served.run("sync URL b").is_trouble(name_of(&log));
    }
    assert_eq!(scratch.files("b"), before);
}

#[test]
fn damage_in_the_manifest_is_an_error() {
    let all = rows("users", 0..20, "value");
    let (scratch, program) = beside_a_copy(&all, "disable_auto_compactions=true");
    let db = program.open();
    for id in 0..20 {
        put_each(&db, &rows("users", [id], "value"));
        program.flush(&db);
    }
    drop(db);
    let manifest = newest_file(&scratch.path("a"), "MANIFEST-");
    let sound = fs::read(&manifest).unwrap();
    // Some of these fall on a record's header.
    for step in 0..30 {
        overwrite(&manifest, len_of(&manifest) / 2 + step * 8, &NOISE);
        scratch.run("sync a b").is_trouble("MANIFEST");
        overwrite(&manifest, 0, &sound);
    }
    scratch.run("diff a b").ends(0);
}

#[test]
fn a_torn_last_record_is_ordinary() {
    let all = rows("users", 0..100, "value");
    let whole = rows("users", 0..99, "value");
    // The first cut is in the record's body, and the second in its header.
    for kept in [20, 3] {
        let (scratch, program) = beside_a_copy(&all, "");
        program.write(&all);
        let log = first_log(&scratch, "a");
        truncate(&log, len_of(&log) / 100 * 99 + kept);
        let expected = differences(&whole, &all);
        assert_eq!(scratch.json("diff a b", 1).differences(), expected);
        assert_eq!(Served::start(&scratch, "a --follow").diff("b"), expected);
    }
}

#[test]
fn the_loss_of_either_of_two_live_logs_is_an_error() {
    let early = join([rows("default", 0..5, "v"), rows("users", 0..100, "v")]);
    let late = rows("users", 100..200, "v");
    for lost in 0..2 {
        let (scratch, program) = beside_a_copy(&join([early.clone(), late.clone()]), "");
        let db = program.write(&early);
        db.flush().unwrap();
        put_each(&db, &late);
        drop(db);
        scratch.run("diff a b").ends(0);
        fs::remove_file(&numbered_files(&scratch.path("a"), "log")[lost]).unwrap();
        assert_is_an_error_either_way(&scratch, Path::new("has lost WAL files"));
    }
}
