//! What cannot be done safely is refused for one family, or for the repair alone.

use std::fs;

use rocksync::rocksdb::{MergeOperands, Options};

use crate::fixture::{Report, Rows, Scratch, differences, drifted, join, rows};
use crate::program::{Program, newest_file, put_each, tuned};

fn own_merge_operator() -> Options {
    let concatenate = |_: &[u8], old: Option<&[u8]>, operands: &MergeOperands| {
        Some(old.into_iter().chain(operands).flatten().copied().collect())
    };
    let mut options = tuned("max_successive_merges=1");
    options.set_merge_operator_associative("OwnMerge", concatenate);
    options
}

/// Expects `b`, whose family `own` has `own_rows`, to be compared and repaired in the other families.
#[track_caller]
fn assert_the_others_work(scratch: &Scratch, program: &Program, own_rows: Rows, code: &str) {
    let (new, old) = drifted();
    scratch.write("a", &new);
    scratch.run("diff a b").is_trouble(code);
    scratch.run("diff a b --cf own").is_trouble(code);
    let report = scratch.json("diff a b --cf default --cf users", 1);
    assert_eq!(report.differences(), differences(&new, &old));
    scratch.run("sync a b --cf default --cf users").ends(0);
    program.reads(&join([new, own_rows]));
}

/// Opened without the operator, RocksDB stops replaying the log at its first operand.
#[test]
fn a_programs_own_merge_operator_blocks_only_its_family() {
    let scratch = Scratch::new();
    let program = Program::new(&scratch, "b", tuned("")).with_family("own", own_merge_operator());
    let db = program.open();
    for operand in ["x", "y", "z"] {
        db.merge_cf(&db.cf_handle("own").unwrap(), "key000000", operand)
            .unwrap();
    }
    put_each(&db, &drifted().1);
    drop(db);
    assert_the_others_work(&scratch, &program, rows("own", [0], "xyz"), "OwnMerge");
}

/// RocksDB skips a log that none of the opened families needs, and its sequence numbers with it.
#[test]
fn the_newest_rows_may_be_in_a_log_that_only_the_blocked_family_needs() {
    let scratch = Scratch::new();
    let program = Program::new(&scratch, "b", tuned("")).with_family("own", own_merge_operator());
    let own_rows = rows("own", 0..50, "v");
    let db = program.write(&drifted().1);
    put_each(&db, &own_rows);
    db.flush().unwrap();
    db.flush_cf(&db.cf_handle("users").unwrap()).unwrap();
    drop(db);
    assert_the_others_work(&scratch, &program, own_rows, "OwnMerge");
}

#[test]
fn a_programs_own_comparator_blocks_only_its_family() {
    let scratch = Scratch::new();
    let mut options = tuned("");
    options.set_comparator("OwnOrder", Box::new(|left, right| right.cmp(left)));
    let program = Program::new(&scratch, "b", tuned("")).with_family("own", options);
    let db = program.write(&rows("own", 0..50, "v"));
    program.flush(&db);
    put_each(&db, &join([drifted().1, rows("own", 50..60, "v")]));
    drop(db);
    assert_the_others_work(&scratch, &program, rows("own", 0..60, "v"), "OwnOrder");
}

#[test]
fn an_unknown_option_is_a_warning_for_diff_and_needs_a_flag_for_sync() {
    for section in [
        "[DBOptions]\n",
        "[CFOptions \"users\"]\n",
        "[TableOptions/BlockBasedTable \"users\"]\n",
    ] {
        let scratch = Scratch::new();
        let (new, old) = drifted();
        scratch.write("a", &new);
        let program = Program::new(&scratch, "b", tuned(""));
        program.write(&old);
        let file = newest_file(&scratch.path("b"), "OPTIONS-");
        let text = fs::read_to_string(&file).unwrap();
        let text = text.replace(section, &format!("{section}  from_a_fork=true\n"));
        fs::write(&file, text).unwrap();

        let diff = scratch.run("diff a b --json");
        assert!(
            diff.code == Some(1) && diff.stderr.contains("from_a_fork"),
            "{}",
            diff.stderr
        );
        assert_eq!(
            Report::parse(&diff.stdout).differences(),
            differences(&new, &old)
        );

        let before = scratch.files("b");
        let refused = scratch.run("sync a b");
        assert_eq!(refused.code, Some(2));
        for words in ["from_a_fork", "--allow-unknown-options"] {
            assert!(refused.stderr.contains(words), "{}", refused.stderr);
        }
        assert_eq!(scratch.files("b"), before);
        assert_eq!(
            scratch.run("sync a b --allow-unknown-options").code,
            Some(0)
        );
        program.reads(&new);
    }
}

#[cfg(unix)]
#[test]
fn a_family_whose_name_is_not_utf8_is_left_out() {
    use std::ffi::OsStr;
    use std::os::unix::ffi::OsStrExt;

    use crate::fixture::Run;
    use crate::program::assert_same;
    use crate::tools::{ldb_read, ldb_write};

    let scratch = Scratch::new();
    let (new, old) = drifted();
    scratch.write("a", &new);
    ldb_write(&scratch, "b", &["default", "users"], &old);
    let ldb = |arguments: &[u8]| {
        let mut ldb = std::process::Command::new("ldb");
        ldb.args(arguments.split(|byte| *byte == b' ').map(OsStr::from_bytes));
        Run::of(ldb.current_dir(scratch.path(""))).ends(0)
    };
    ldb(b"--db=b create_column_family caf\xe9");
    ldb(b"--db=b --column_family=caf\xe9 put key kept");

    let diff = scratch.run("diff a b --json");
    assert_eq!(diff.code, Some(1), "{}", diff.stderr);
    let report = Report::parse(&diff.stdout);
    assert_eq!(report.differences(), differences(&new, &old));
    assert_eq!(report.summary["left_out"].as_array().unwrap().len(), 1);
    assert_eq!(scratch.run("sync a b").code, Some(0));
    assert_same(&ldb_read(&scratch, "b", &["default", "users"]), &new);
    assert_eq!(ldb(b"--db=b --column_family=caf\xe9 get key"), "kept\n");
}
