//! A stopped database is repaired by a new log, which its program must replay whatever came before.

use std::fs;

use rocksync::rocksdb::{
    IteratorMode, MultiThreaded, Options, SstFileWriter, TransactionDB, TransactionDBOptions,
};

use crate::background::Background;
use crate::fixture::{Rows, Scratch, drifted, join, rows};
use crate::program::{
    Program, Rocks, assert_rows_files_kept, assert_same, batch_of, copy_files, len_of,
    numbered_files, put_each, truncate, tuned,
};
use crate::tools::{ldb, ldb_read, ldb_write, rocksdict};

const FAMILIES: [&str; 2] = ["default", "users"];

#[track_caller]
fn mirror(scratch: &Scratch, rows: &Rows) {
    let _ = fs::remove_dir_all(scratch.path("a"));
    scratch.write("a", rows);
    scratch.run("sync a b --allow-mass-delete").ends(0);
}

/// Mirrors each of `sources` onto `b` in turn, and expects the program's logs and tables to keep their bytes.
#[track_caller]
fn repair_to(scratch: &Scratch, sources: &[&Rows]) {
    let before = scratch.files("b");
    for rows in sources {
        mirror(scratch, rows);
    }
    assert_rows_files_kept(&before, &scratch.files("b"));
}

/// `history` is what the program does last before it stops.
#[track_caller]
fn assert_repairs_after(settings: &str, history: impl FnOnce(&Scratch, &Program, &Rocks)) {
    let scratch = Scratch::new();
    let (new, old) = drifted();
    let program = Program::new(&scratch, "b", tuned(settings));
    history(&scratch, &program, &program.write(&old));
    let first = join([new.clone(), rows("users", 0..70, "first")]);
    repair_to(&scratch, &[&first, &new]);
    scratch.run("diff a b").ends(0);
    program.reads(&new);
}

#[test]
fn a_small_repair_adds_one_log_and_changes_no_file() {
    let scratch = Scratch::new();
    let (new, old) = drifted();
    let program = Program::new(&scratch, "b", tuned(""));
    program.flush(&program.write(&old));
    program.write(&rows("users", 40..55, "logged"));
    let before = scratch.files("b");
    repair_to(&scratch, &[&new]);

    let mut after = scratch.files("b");
    after.remove(&numbered_files(&scratch.path("b"), "log").pop().unwrap());
    assert_eq!(after, before);
    program.reads(&new);
}

#[test]
fn older_programs_read_the_last_of_several_repairs_in_a_row() {
    let (new, old) = drifted();
    let first = join([new.clone(), rows("users", 0..600, "first")]);
    let second = rows("users", 0..20, "second");

    let scratch = Scratch::new();
    ldb_write(&scratch, "b", &FAMILIES, &old);
    repair_to(&scratch, &[&first, &second, &new]);
    assert_same(&ldb_read(&scratch, "b", &FAMILIES), &new);
    ldb(&scratch, "b", "compact").ends(0);
    assert_same(&ldb_read(&scratch, "b", &FAMILIES), &new);

    let scratch = Scratch::new();
    rocksdict(&scratch, "crash b raw default users", &old);
    repair_to(&scratch, &[&first, &second, &new]);
    let read = rocksdict(&scratch, "read b raw default users", &Rows::new());
    assert_same(&read, &new);
}

#[test]
fn older_programs_read_a_repair_that_follows_a_torn_record() {
    let (new, old) = drifted();
    let tear_and_repair = |scratch: &Scratch| {
        let log = numbered_files(&scratch.path("b"), "log").pop().unwrap();
        truncate(&log, len_of(&log) - 3);
        // The torn record is all that the log of `ldb` holds, and such a log is emptied.
        mirror(scratch, &new);
    };

    let scratch = Scratch::new();
    ldb_write(&scratch, "b", &FAMILIES, &old);
    tear_and_repair(&scratch);
    assert_same(&ldb_read(&scratch, "b", &FAMILIES), &new);
    ldb(&scratch, "b", "compact").ends(0);
    assert_same(&ldb_read(&scratch, "b", &FAMILIES), &new);

    let scratch = Scratch::new();
    rocksdict(&scratch, "crash b raw default users", &old);
    tear_and_repair(&scratch);
    let read = rocksdict(&scratch, "read b raw default users", &Rows::new());
    assert_same(&read, &new);
}

/// After a torn record, recovery goes on only at exactly the next sequence number that it expects.
#[test]
fn a_repair_is_replayed_wherever_the_last_record_was_torn() {
    // In the header, in the first block, at the end of a block, and in a later block.
    let cuts: [fn(u64) -> u64; 4] = [
        |start| start + 3,
        |start| start + 30,
        |_| 64 << 10,
        |_| (64 << 10) + 100,
    ];
    let (new, old) = drifted();
    for settings in [
        "wal_recovery_mode=kPointInTimeRecovery",
        "wal_recovery_mode=kTolerateCorruptedTailRecords",
        "recycle_log_file_num=2",
    ] {
        for (position, cut) in cuts.iter().enumerate() {
            println!("{settings}, cut {position}");
            let scratch = Scratch::new();
            let program = Program::new(&scratch, "b", tuned(settings));
            let db = program.write(&old);
            let log = numbered_files(&scratch.path("b"), "log").pop().unwrap();
            let start = len_of(&log);
            db.put("torn", vec![b'x'; 100 << 10]).unwrap();
            drop(db);
            truncate(&log, cut(start));
            repair_to(&scratch, &[&new]);
            program.reads(&new);
        }
    }
}

/// The MANIFEST's sequence number is then past the last one in the logs.
#[test]
fn a_repair_is_replayed_after_a_torn_record_and_newer_rows_in_a_table() {
    let scratch = Scratch::new();
    let (new, old) = drifted();
    let program = Program::new(&scratch, "b", tuned("avoid_flush_during_shutdown=true"));
    let db = program.write(&old);
    db.write_without_wal(batch_of(&db, &rows("default", 0..50, "flushed")))
        .unwrap();
    db.flush().unwrap();
    put_each(&db, &rows("users", 0..1, "torn"));
    drop(db);
    let log = numbered_files(&scratch.path("b"), "log").pop().unwrap();
    truncate(&log, len_of(&log) - 3);
    repair_to(&scratch, &[&new]);
    program.reads(&new);
}

#[test]
fn a_repair_is_replayed_after_a_log_that_ends_in_zeros() {
    let scratch = Scratch::new();
    let (new, old) = drifted();
    let program = Program::new(&scratch, "b", tuned(""));
    program.write(&old);
    let log = numbered_files(&scratch.path("b"), "log").pop().unwrap();
    truncate(&log, len_of(&log) + 100_000);
    repair_to(&scratch, &[&new]);
    program.reads(&new);
}

#[test]
fn a_repair_is_replayed_after_a_recycled_log_that_ends_in_older_records() {
    assert_repairs_after("recycle_log_file_num=2", |_, program, db| {
        for round in 0..4 {
            put_each(db, &rows("users", 0..2000, &format!("round {round}")));
            program.flush(db);
        }
        put_each(db, &rows("users", 0..30, "over the start of an old log"));
    });
}

#[test]
fn a_repair_is_replayed_under_each_way_of_keeping_logs() {
    for settings in [
        "wal_compression=kZSTD",
        "wal_recovery_mode=kAbsoluteConsistency",
        "track_and_verify_wals=true",
        "track_and_verify_wals_in_manifest=true",
        "avoid_flush_during_recovery=true",
        "WAL_ttl_seconds=3600",
        "atomic_flush=true",
        "two_write_queues=true;allow_2pc=true",
    ] {
        println!("{settings}");
        assert_repairs_after(settings, |_, _, db| {
            db.flush().unwrap();
            put_each(db, &rows("users", 0..30, "in a second log"));
            db.flush_wal(true).unwrap();
        });
    }
}

#[test]
fn a_repair_outranks_flushed_rows_that_were_in_no_log() {
    assert_repairs_after("avoid_flush_during_shutdown=true", |_, _, db| {
        db.write_without_wal(batch_of(db, &rows("default", 0..400, "unlogged")))
            .unwrap();
        db.flush().unwrap();
    });
}

#[test]
fn a_repair_outranks_an_ingested_file() {
    assert_repairs_after("", |scratch, _, db| {
        let options = Options::default();
        let mut table = SstFileWriter::create(&options);
        table.open(scratch.path("table")).unwrap();
        table.put("key000100", "ingested").unwrap();
        table.finish().unwrap();
        db.ingest_external_file(vec![scratch.path("table")])
            .unwrap();
    });
}

#[test]
fn a_repair_counts_the_sequence_numbers_of_a_dropped_family() {
    assert_repairs_after("", |_, _, db| {
        db.create_cf("dropped", &Options::default()).unwrap();
        put_each(db, &rows("dropped", 0..100, "v"));
        db.drop_cf("dropped").unwrap();
    });
}

#[test]
fn a_repairs_log_is_numbered_above_files_that_are_gone_or_that_the_manifest_lacks() {
    assert_repairs_after("", |_, program, db| {
        for _ in 0..3 {
            put_each(db, &rows("users", 0..30, "flushed"));
            program.flush(db);
        }
    });
    assert_repairs_after("", |scratch, _, _| {
        fs::write(scratch.path("b/000900.log"), "").unwrap();
        fs::write(scratch.path("b/000901.sst"), "half of a flush").unwrap();
    });
}

/// A backup leaves out empty logs, so an earlier repair's can be the last again.
#[test]
fn a_repair_does_not_go_into_an_earlier_ones_log_that_a_family_has_passed() {
    let scratch = Scratch::new();
    let (new, old) = drifted();
    let program = Program::new(&scratch, "b", tuned("avoid_flush_during_recovery=true"));
    program.write(&old);
    mirror(&scratch, &new);
    let repair_log = numbered_files(&scratch.path("b"), "log").pop().unwrap();
    program.open().flush().unwrap();
    for log in numbered_files(&scratch.path("b"), "log") {
        if log > repair_log {
            assert_eq!(len_of(&log), 0);
            fs::remove_file(log).unwrap();
        }
    }
    mirror(&scratch, &old);
    program.reads(&old);
}

#[test]
fn a_checkpoint_with_no_log_is_repaired() {
    let scratch = Scratch::new();
    let (new, old) = drifted();
    let original = Program::new(&scratch, "original", tuned(""));
    original.flush(&original.write(&old));
    copy_files(&scratch.path("original"), &scratch.path("b"));
    let others = ["b/LOCK", "b/LOG"].map(|name| scratch.path(name));
    for file in [numbered_files(&scratch.path("b"), "log"), others.into()].concat() {
        fs::remove_file(file).unwrap();
    }
    repair_to(&scratch, &[&new]);
    Program::new(&scratch, "b", tuned("")).reads(&new);
}

#[test]
fn a_transaction_db_keeps_its_prepared_transaction_through_a_repair() {
    let scratch = Scratch::new();
    let open = || {
        let locking = TransactionDBOptions::default();
        TransactionDB::<MultiThreaded>::open_cf(&tuned(""), &locking, scratch.path("b"), FAMILIES)
            .unwrap()
    };
    let scan = |db: &TransactionDB<MultiThreaded>| -> Rows {
        let rows = db.iterator(IteratorMode::Start).map(Result::unwrap);
        rows.map(|(key, value)| (("default".to_owned(), key.into()), value.into()))
            .collect()
    };
    let db = open();
    db.put("key000000", "old").unwrap();
    let prepare = |key: &str| {
        let transaction = db.transaction();
        transaction.set_name(key.as_bytes()).unwrap();
        transaction.put(key, "two phases").unwrap();
        transaction.prepare().unwrap();
        transaction
    };
    prepare("key000001").commit().unwrap();
    prepare("key000002").rollback().unwrap();
    let undecided = prepare("key000009");
    prepare("key000003").commit().unwrap();
    // A copy taken now is what a crash leaves. Dropping the transaction would roll it back.
    copy_files(&scratch.path("b"), &scratch.path("crashed"));
    drop(undecided);
    drop(db);
    fs::remove_dir_all(scratch.path("b")).unwrap();
    fs::rename(scratch.path("crashed"), scratch.path("b")).unwrap();

    let new = rows("default", 0..3, "new");
    repair_to(&scratch, &[&new]);
    let db = open();
    assert_same(&scan(&db), &new);
    let mut prepared = db.prepared_transactions();
    assert_eq!(prepared.len(), 1);
    prepared.remove(0).commit().unwrap();
    drop(prepared);
    drop(db);
    assert_same(
        &scan(&open()),
        &join([new, rows("default", [9], "two phases")]),
    );
}

#[test]
fn a_program_that_ignores_its_logs_can_be_compared_but_not_repaired() {
    let scratch = Scratch::new();
    let (new, old) = drifted();
    scratch.write("a", &new);
    let program = Program::new(&scratch, "b", tuned(""));
    program.flush(&program.write(&old));
    Program::new(&scratch, "b", tuned("best_efforts_recovery=true")).open();
    let before = scratch.files("b");
    assert_eq!(scratch.json("diff a b", 1).count("differences"), 30);
    scratch.run("sync a b").is_trouble("best_efforts_recovery");
    assert_eq!(scratch.files("b"), before);
}

#[test]
fn the_program_cannot_start_during_a_repair_and_can_once_that_is_killed() {
    let new = rows("default", 0..5000, "new");
    let scratch = Scratch::with_pair(&new, &Rows::new());
    let repair = Background::spawn(&mut scratch.command("sync a b --rows-per-second 20"));
    let first_written = repair.line().unwrap();
    let refusal = Rocks::open_default(scratch.path("b")).unwrap_err();
    assert!(refusal.as_ref().contains("LOCK"), "{refusal}");
    drop(repair);

    let found = Program::new(&scratch, "b", tuned(""));
    let found = found.scan(&found.open());
    assert!(found.iter().all(|(row, value)| new[row] == *value));
    let is_first =
        |(_, key): &(String, Vec<u8>)| first_written.contains(str::from_utf8(key).unwrap());
    assert!(found.keys().any(is_first), "lost: {first_written}");
}

#[test]
fn a_tailing_iterator_sees_the_repair() {
    for (deletes_between, flag) in [(false, ""), (true, " --no-single-deletes")] {
        let scratch = Scratch::new();
        scratch.write("a", &rows("default", 1..3, "new"));
        let program = Program::new(&scratch, "b", tuned("disable_auto_compactions=true"));
        let db = program.open();
        for value in ["1", "2", "3"] {
            if deletes_between {
                db.delete("key000000").unwrap();
                db.flush().unwrap();
            }
            crate::program::put_each(&db, &rows("default", 0..3, value));
            db.flush().unwrap();
        }
        drop(db);
        scratch.run(&format!("sync a b{flag}")).ends(0);
        let db = program.open();
        let mut tailing = rocksync::rocksdb::ReadOptions::default();
        tailing.set_tailing(true);
        let found = db.iterator_opt(rocksync::rocksdb::IteratorMode::Start, tailing);
        assert_eq!(found.map(Result::unwrap).count(), 2);
    }
}
