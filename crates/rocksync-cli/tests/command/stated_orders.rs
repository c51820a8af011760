//! `--comparator`, for a comparator whose name rocksync does not know.

use std::cmp::Ordering;

use rocksync::rocksdb::Options;
use rocksync::{Config, Directory, KeyOrder};

use crate::fixture::{Rows, Scratch, differences, drifted, rows};
use crate::program::{Program, put_each, tuned};

type Compare = fn(&[u8], &[u8]) -> Ordering;

const BYTEWISE: Compare = |a, b| a.cmp(b);
const REVERSE: Compare = |a, b| b.cmp(a);
/// Bytewise, but for two neighbours in the middle of a table.
const NEARLY_BYTEWISE: Compare = |a, b| match (a, b) {
    (b"key000150", b"key000151") | (b"key000151", b"key000150") => b.cmp(a),
    _ => a.cmp(b),
};

fn ordered(compare: Compare, settings: &str) -> Options {
    let mut options = tuned(&format!("disable_auto_compactions=true;{settings}"));
    options.set_comparator("my:order=1", Box::new(compare));
    options
}

/// Leaves `rows` in tables that overlap and in the WAL, above older versions and deleted rows.
fn write_in_layers(program: &Program, rows: &Rows) {
    let stale = crate::fixture::rows("users", 400..900, "stale");
    let db = program.write(&stale);
    program.flush(&db);
    for (family, key) in stale.keys() {
        db.delete_cf(&db.cf_handle(family).unwrap(), key).unwrap();
    }
    for layer in 0..3 {
        program.flush(&db);
        put_each(
            &db,
            &rows.clone().into_iter().skip(layer).step_by(3).collect(),
        );
    }
}

#[test]
fn a_database_is_compared_and_repaired_in_its_stated_order() {
    for (compare, right, wrong, settings) in [
        (BYTEWISE, "bytewise", "reverse", ""),
        (REVERSE, "reverse", "bytewise", ""),
        (REVERSE, "reverse", "bytewise", "merge_operator=PutOperator"),
    ] {
        let scratch = Scratch::new();
        let (new, old) = drifted();
        scratch.write("a", &new);
        let program = Program::new(&scratch, "b", ordered(compare, settings));
        write_in_layers(&program, &old);
        let [right, wrong] = [right, wrong].map(|order| format!("--comparator my:order=1={order}"));

        scratch.refuses("diff a b", "--comparator");
        scratch.refuses(&format!("sync a b {wrong}"), "are not in the");
        let report = scratch.json(&format!("diff a b {right}"), 1);
        assert_eq!(report.differences(), differences(&new, &old));
        // That one statement has passed says nothing for another.
        scratch
            .run(&format!("sync a b {wrong}"))
            .is_trouble("are not in the");
        scratch.run(&format!("sync a b {right}")).ends(0);
        program.reads(&new);
    }
}

#[test]
fn one_pair_of_keys_out_of_order_is_found_though_earlier_tables_had_passed() {
    for is_deleted in [false, true] {
        let scratch = Scratch::new();
        scratch.write("a", &drifted().0);
        let program = Program::new(&scratch, "b", ordered(NEARLY_BYTEWISE, ""));
        program.flush(&program.write(&rows("users", 0..100, "v")));
        let diff = "diff a b --comparator my:order=1=bytewise";
        scratch.run(diff).ends(1);

        let db = program.write(&rows("default", 140..160, "v"));
        for key in ["key000150", "key000151"].iter().filter(|_| is_deleted) {
            db.delete(key).unwrap();
        }
        program.flush(&db);
        drop(db);
        scratch
            .run(diff)
            .is_trouble("family \"default\" are not in the bytewise order");
    }
}

#[test]
fn files_of_one_level_that_contradict_the_order_are_named_as_that() {
    let scratch = Scratch::new();
    scratch.write("a", &drifted().0);
    let program = Program::new(
        &scratch,
        "b",
        ordered(REVERSE, "target_file_size_base=1024"),
    );
    write_in_layers(&program, &rows("users", 0..5000, "v"));
    program.reads(&rows("users", 0..5000, "v"));
    scratch.refuses(
        "diff a b --comparator my:order=1=bytewise",
        "are not in the",
    );
}

#[test]
fn a_followed_program_is_checked_again_as_its_tables_grow() {
    let scratch = Scratch::new();
    let program = Program::new(&scratch, "b", ordered(REVERSE, ""));
    let db = program.write(&rows("users", 0..100, "v"));
    let config = Config::default().comparator("my:order=1", KeyOrder::Bytewise);
    let followed = Directory::follow(scratch.path("b"), config).unwrap();
    assert_eq!(followed.export("users").unwrap().header().digest.rows, 100);
    program.flush(&db);
    let refusal = followed.export("users").map(drop).unwrap_err().to_string();
    assert!(refusal.contains("are not in the"), "{refusal}");
}

/// With no table to contradict it, a wrong statement passes. A table in that order would ruin the database.
#[test]
fn a_large_repair_does_not_rely_on_the_stated_order() {
    let scratch = Scratch::new();
    let wanted = rows("users", 0..40, &"v".repeat(1 << 20));
    scratch.write("a", &wanted);
    let program = Program::new(&scratch, "b", ordered(REVERSE, ""));
    program.open();
    scratch
        .run("sync a b --comparator my:order=1=bytewise")
        .ends(0);
    program.reads(&wanted);
}

#[test]
fn a_statement_that_makes_no_sense_is_refused() {
    let scratch = Scratch::with_pair(&drifted().0, &Rows::new());
    let known = "diff a b --comparator leveldb.BytewiseComparator=reverse";
    scratch.refuses(known, "is known to have another order");
    for flag in ["mine", "mine=numeric", "=bytewise"] {
        let run = scratch.run(&format!("diff a b --comparator {flag}"));
        assert!(
            run.code == Some(2) && run.stderr.contains("NAME=bytewise"),
            "{run:?}"
        );
    }
}
