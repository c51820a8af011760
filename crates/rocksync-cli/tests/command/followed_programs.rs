//! `serve --follow` keeps up with however a program keeps its logs, and changes none of its files.

use std::fs::File;
use std::time::{Duration, SystemTime};

use crate::background::Served;
use crate::fixture::{Scratch, differences, rows};
use crate::program::{Program, numbered_files, put_each, tuned};

/// Each round writes less than the last, so a log that is used again ends in older records.
fn assert_follows_exactly(settings: &str) {
    let scratch = Scratch::new();
    let copy = rows("users", 0..1500, "round 0");
    scratch.write("copy", &copy);
    let program = Program::new(&scratch, "live", tuned(settings));
    let db = program.write(&copy);
    program.flush(&db);
    put_each(&db, &copy);
    program.flush(&db);
    put_each(&db, &rows("users", 0..10, "before the server"));

    let served = Served::start(&scratch, "live --follow");
    for round in 1..7 {
        put_each(
            &db,
            &rows("users", 0..1200 / round, &format!("round {round}")),
        );
        assert_eq!(served.diff("copy"), differences(&program.scan(&db), &copy));
        db.put(format!("round {round}"), "unseen before the flush")
            .unwrap();
        program.flush(&db);
        if round % 2 == 0 {
            assert_eq!(served.diff("copy"), differences(&program.scan(&db), &copy));
        }
    }
    served.stop();
}

#[test]
fn recycled_logs_give_exact_answers_and_sigterm_ends_the_server() {
    assert_follows_exactly("recycle_log_file_num=2");
}

/// The file that the server has open then holds newer records, and after them its own log's.
#[test]
fn a_log_that_is_recycled_while_it_is_half_read_is_not_taken_for_a_damaged_one() {
    let scratch = Scratch::new();
    let copy = rows("users", 0..10, "v");
    scratch.write("copy", &copy);
    let program = Program::new(&scratch, "live", tuned("recycle_log_file_num=2"));
    let db = program.write(&copy);
    let served = Served::start(&scratch, "live --follow");
    assert!(served.diff("copy").is_empty());

    served.signal("STOP");
    for count in [2000, 1] {
        put_each(&db, &rows("users", 0..count, "flushed"));
        program.flush(&db);
    }
    put_each(&db, &rows("users", 0..100, "over the first log"));
    served.signal("CONT");
    assert_eq!(served.diff("copy"), differences(&program.scan(&db), &copy));
}

#[test]
fn compressed_logs_give_exact_answers() {
    assert_follows_exactly("wal_compression=kZSTD");
}

#[test]
fn expired_logs_that_the_program_has_chosen_to_keep_are_not_deleted() {
    let scratch = Scratch::new();
    scratch.write("copy", &rows("users", 0..10, "v"));
    let program = Program::new(&scratch, "live", tuned("WAL_ttl_seconds=1000"));
    let db = program.open();
    for id in 0..3 {
        put_each(&db, &rows("users", [id], "v"));
        program.flush(&db);
    }
    db.disable_file_deletions().unwrap();
    let archived = numbered_files(&scratch.path("live/archive"), "log");
    assert!(!archived.is_empty());
    for log in &archived {
        let long_ago = SystemTime::now() - Duration::from_secs(86_400);
        File::open(log).unwrap().set_modified(long_ago).unwrap();
    }

    let served = Served::start(&scratch, "live --follow");
    for id in 3..6 {
        put_each(&db, &rows("users", [id], "v"));
        program.flush(&db);
        assert_eq!(served.diff("copy").len(), 9 - id as usize);
        // A secondary instance cleans up when it learns that a table is obsolete.
        db.compact_range_cf(
            &db.cf_handle("users").unwrap(),
            None::<&[u8]>,
            None::<&[u8]>,
        );
        assert_eq!(served.diff("copy").len(), 9 - id as usize);
    }
    served.stop();
    assert_eq!(
        numbered_files(&scratch.path("live/archive"), "log"),
        archived
    );

    drop(db);
    let before = scratch.files("live");
    assert_eq!(
        Served::start(&scratch, "live --follow").diff("copy").len(),
        4
    );
    scratch.run("diff live copy").ends(1);
    assert_eq!(scratch.files("live"), before);
}
