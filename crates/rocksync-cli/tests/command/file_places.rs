//! Tables and logs that are kept outside the database's directory, and copies that name the original's.

use std::fs;

use rocksync::rocksdb::backup::{BackupEngine, BackupEngineOptions, RestoreOptions};
use rocksync::rocksdb::{DBPath, Env, Options};

use crate::background::Served;
use crate::fixture::{Scratch, differences, drifted, join, rows};
use crate::program::{Program, copy_files, newest_file, numbered_files, put_each, tuned};

fn paths(scratch: &Scratch, names: &[&str]) -> Vec<DBPath> {
    let path = |name: &&str| DBPath::new(scratch.path(name), 1).unwrap();
    names.iter().map(path).collect()
}

fn logging_to(scratch: &Scratch, dir: &str) -> Options {
    let mut options = tuned("");
    options.set_wal_dir(scratch.path(dir));
    options
}

#[test]
fn db_paths_with_no_table_yet_is_repaired() {
    let scratch = Scratch::new();
    let (new, old) = drifted();
    scratch.write("a", &new);
    let mut options = tuned("");
    options.set_db_paths(&paths(&scratch, &["tables"]));
    let program = Program::new(&scratch, "b", options);
    program.write(&old);
    scratch.run("sync a b").ends(0);
    program.reads(&new);
}

#[test]
fn db_paths_with_tables_is_read_followed_and_repaired() {
    for names in [&["tables"][..], &["fast", "slow"]] {
        let scratch = Scratch::new();
        let (new, old) = drifted();
        scratch.write("a", &new);
        let mut options = tuned("level0_file_num_compaction_trigger=2");
        options.set_db_paths(&paths(&scratch, names));
        let program = Program::new(&scratch, "b", options);
        for _ in 0..3 {
            program.flush(&program.write(&old));
        }
        assert!(numbered_files(&scratch.path("b"), "sst").is_empty());

        let expected = differences(&old, &new);
        assert_eq!(scratch.json("diff b a", 1).differences(), expected);
        assert_eq!(Served::start(&scratch, "b --follow").diff("a"), expected);
        scratch.run("sync a b").ends(0);
        program.reads(&new);
    }
}

#[test]
fn a_followed_program_with_db_paths_can_flush_its_first_table() {
    let scratch = Scratch::new();
    let (new, old) = drifted();
    scratch.write("a", &old);
    let mut options = tuned("");
    options.set_db_paths(&paths(&scratch, &["tables"]));
    let program = Program::new(&scratch, "b", options);
    let db = program.write(&old);
    let served = Served::start(&scratch, "b --follow");
    assert!(served.diff("a").is_empty());
    put_each(&db, &new);
    program.flush(&db);
    assert_eq!(served.diff("a"), differences(&program.scan(&db), &old));
}

#[test]
fn a_restored_backup_is_not_read_with_the_originals_logs() {
    let scratch = Scratch::new();
    let old = rows("default", 0..100, "v");
    let original = Program::new(&scratch, "original", logging_to(&scratch, "logs"));
    let db = original.write(&old);
    let place = BackupEngineOptions::new(scratch.path("backups")).unwrap();
    let mut backups = BackupEngine::open(&place, &Env::new().unwrap()).unwrap();
    backups.create_new_backup_flush(&db, true).unwrap();
    let restored = scratch.path("restored");
    backups
        .restore_from_latest_backup(
            &restored,
            scratch.path("new-logs"),
            &RestoreOptions::default(),
        )
        .unwrap();
    let changed = rows("default", 10..12, "changed");
    put_each(&db, &changed);
    drop(db);
    let new = join([old.clone(), changed]);

    scratch
        .run("diff restored original")
        .is_trouble("--wal-dir");
    let report = scratch.json("diff restored original --wal-dir restored", 1);
    assert_eq!(report.differences(), differences(&old, &new));

    let logs = scratch.files("logs");
    scratch
        .run("sync original restored --wal-dir restored")
        .ends(0);
    assert_eq!(scratch.files("logs"), logs);
    Program::new(&scratch, "restored", tuned("")).reads(&new);
}

#[test]
fn a_plain_copy_is_not_read_with_the_originals_logs() {
    let scratch = Scratch::new();
    let original = Program::new(&scratch, "original", logging_to(&scratch, "logs"));
    let db = original.write(&rows("default", 0..100, "v"));
    original.flush(&db);
    copy_files(&scratch.path("original"), &scratch.path("copy"));
    copy_files(&scratch.path("logs"), &scratch.path("copied-logs"));
    put_each(&db, &rows("default", 10..12, "changed"));
    drop(db);

    scratch.run("diff copy original").is_trouble("--wal-dir");
    scratch
        .run("diff copy original --wal-dir copy")
        .is_trouble("lost WAL files");
    copy_files(&scratch.path("copied-logs"), &scratch.path("copy"));
    let report = scratch.json("diff copy original --wal-dir copy", 1);
    assert_eq!(report.count("changed"), 2);
}

/// The info log then gives the database's path as `db`, which is true of the copy too.
#[test]
fn a_copy_of_a_database_that_was_opened_by_a_relative_path_is_not_read_with_its_logs() {
    let scratch = Scratch::new();
    let original = Program::new(&scratch, "db", logging_to(&scratch, "logs"));
    let db = original.write(&rows("default", 0..100, "v"));
    original.flush(&db);
    let info_log = scratch.path("db/LOG");
    let text = fs::read_to_string(&info_log).unwrap();
    fs::write(
        info_log,
        text.replace(scratch.path("db").to_str().unwrap(), "db"),
    )
    .unwrap();
    copy_files(&scratch.path("db"), &scratch.path("backup/db"));
    put_each(&db, &rows("default", 10..12, "changed"));
    drop(db);

    scratch.run("diff backup/db db").is_trouble("--wal-dir");
}

#[test]
fn a_database_with_a_wal_dir_of_its_own_is_read_and_repaired_there() {
    let scratch = Scratch::new();
    let (new, old) = drifted();
    scratch.write("a", &new);
    let program = Program::new(&scratch, "b", logging_to(&scratch, "logs"));
    program.write(&old);
    assert_eq!(
        scratch.json("diff a b", 1).differences(),
        differences(&new, &old)
    );
    scratch.run("sync a b --wal-dir logs").ends(0);
    assert!(numbered_files(&scratch.path("b"), "log").is_empty());
    program.reads(&new);
}

/// RocksDB 6 wrote the database's own directory as `wal_dir`.
#[test]
fn a_copy_that_names_the_original_as_its_wal_dir_uses_its_own_logs() {
    let scratch = Scratch::new();
    let old = rows("default", 0..100, "v");
    let changed = rows("default", 10..12, "changed");
    let db = Program::new(&scratch, "original", tuned("")).write(&old);
    let file = newest_file(&scratch.path("original"), "OPTIONS-");
    let setting = format!(
        "[DBOptions]\n  wal_dir={}\n",
        scratch.path("original").display()
    );
    let text = fs::read_to_string(&file).unwrap();
    let text = text
        .replace("  wal_dir=\n", "")
        .replace("[DBOptions]\n", &setting);
    fs::write(file, text).unwrap();
    copy_files(&scratch.path("original"), &scratch.path("copy"));
    put_each(&db, &changed);
    drop(db);

    let before = scratch.files("original");
    assert_eq!(scratch.json("sync original copy", 0).count("changed"), 2);
    assert_eq!(scratch.files("original"), before);
    Program::new(&scratch, "copy", tuned("")).reads(&join([old, changed]));
}
