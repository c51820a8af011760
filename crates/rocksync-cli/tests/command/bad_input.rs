//! Each gets exit code 2 and one message, with nothing created or changed.

use std::fs;

use rocksync::rocksdb::{MergeOperands, Options};

use crate::fixture::{Scratch, rows};

fn pair() -> Scratch {
    Scratch::with_pair(&rows("users", 0..5, "v"), &rows("users", 1..5, "v"))
}

/// With `a` as the sound replica, where one is needed.
#[track_caller]
fn every_command_refuses(scratch: &Scratch, bad: &str, words: &str) {
    for command in [
        "diff a {}",
        "diff {} a",
        "sync a {}",
        "sync {} a",
        "compare a b {}",
        "status {}",
        "verify {} --fix",
        "export {} --output file",
    ] {
        scratch.refuses(&command.replace("{}", bad), words);
    }
}

#[test]
fn what_is_not_a_database_is_refused() {
    let scratch = pair();
    fs::create_dir(scratch.path("empty")).unwrap();
    every_command_refuses(&scratch, "missing", "missing is not a RocksDB database");
    every_command_refuses(&scratch, "empty", "empty is not a RocksDB database");
    scratch.refuses("sync a b/CURRENT", "not a directory");

    scratch.write("broken", &rows("users", 0..5, "v"));
    fs::write(scratch.path("broken/CURRENT"), "MANIFEST-999999\n").unwrap();
    every_command_refuses(&scratch, "broken", "broken");
}

#[test]
fn a_database_that_rocksdb_cannot_open_leaves_no_state_beside_the_other() {
    let scratch = pair();
    scratch
        .write("broken", &rows("default", 0..5, "v"))
        .flush()
        .unwrap();
    let is_table =
        |file: &std::path::PathBuf| file.extension().is_some_and(|extension| extension == "sst");
    fs::remove_file(scratch.files("broken").into_keys().find(is_table).unwrap()).unwrap();
    every_command_refuses(&scratch, "broken", "cannot open");
}

#[test]
fn a_database_in_use_is_refused_with_the_way_to_follow_it() {
    let scratch = pair();
    let _open = scratch.write("live", &rows("users", 0..5, "v"));
    every_command_refuses(&scratch, "live", "serve --follow");
}

#[test]
fn a_database_that_needs_its_own_programs_code_is_refused() {
    let scratch = pair();
    let mut options = Options::default();
    let last = |_: &[u8], _: Option<&[u8]>, operands: &MergeOperands| {
        operands.iter().last().map(Vec::from)
    };
    options.set_merge_operator_associative("OwnMerge", last);
    scratch
        .write_with("merging", options.clone(), &rows("users", 0..5, "v"))
        .merge("k", "v")
        .unwrap();
    every_command_refuses(&scratch, "merging", "\"OwnMerge\"");

    options.create_if_missing(true);
    rocksync::rocksdb::DB::open_with_ttl(&options, scratch.path("expiring"), Default::default())
        .unwrap();
    scratch.refuses("sync a expiring", "\"OwnMerge\"");

    let mut options = Options::default();
    options.set_comparator("OwnOrder", Box::new(|left, right| right.cmp(left)));
    scratch.write_with("ordered", options, &rows("users", 0..5, "v"));
    every_command_refuses(&scratch, "ordered", "\"OwnOrder\"");
}

#[test]
fn the_same_replica_twice_is_refused() {
    let scratch = pair();
    scratch.refuses("diff a a", "same directory");
    scratch.refuses("compare a b ./b/../a/", "same directory");
    #[cfg(unix)]
    {
        std::os::unix::fs::symlink("a", scratch.path("link")).unwrap();
        scratch.refuses("sync a link", "same directory");
    }
}

#[test]
fn a_wrong_flag_is_refused_before_anything_is_opened() {
    let scratch = pair();
    fs::write(scratch.path("short"), "abcd\n").unwrap();
    for command in [
        "diff a b",
        "sync a b",
        "compare a b",
        "export a --output file",
    ] {
        scratch.refuses(
            &format!("{command} --scheme rsa"),
            "choose one of iblt, xor, stash, signed, bch",
        );
        scratch.refuses(
            &format!("{command} --cf user"),
            "\"user\"; choose one of default, users",
        );
    }
    for (arguments, words) in [
        ("status a --cf user", "unknown family"),
        ("verify a --cf user", "unknown family"),
        ("compare a", "from 2 to 64"),
        ("diff a ftp://localhost", "bad URL"),
        ("diff a b --hash-key-file short", "64 hex digits"),
        ("diff a b --hash-key-file missing", "cannot read missing"),
        ("diff a b --state-dir b/state", "inside a database"),
        ("diff a b --state-dir s --state-dir ./s", "cannot share"),
        (
            "diff a b --state-dir s --state-dir t --state-dir u",
            "once for each",
        ),
        ("status a --state-dir short/state", "a file is in the way"),
        ("status a --state-dir b", "state"),
        ("export a --output a/file", "inside the database"),
        ("export a --output b", "is a directory"),
        (
            "export a --output missing/file",
            "cannot write missing/file",
        ),
        ("export a --output file --capacity 0", "at least 1"),
        (
            "export a --output file --capacity 99999999999",
            "ask for fewer",
        ),
        (
            "export a --output file --capacity 100000 --unsharded",
            "capacity",
        ),
        ("demo --dir missing", "--dir"),
    ] {
        scratch.refuses(arguments, words);
    }
    for arguments in [
        "sync a b --policy newest",
        "diff a b --time-limit 5",
        "sync a b --bytes-per-second 0",
        "diff a",
    ] {
        assert_eq!(scratch.run(arguments).code, Some(2));
    }
    assert!(!scratch.path("a.rocksync").exists());
}

#[test]
fn a_cut_damaged_newer_or_mismatched_sketch_file_is_refused() {
    let scratch = pair();
    scratch
        .run("export b --cf users --capacity 5 --output sound")
        .ends(0);
    let sound = fs::read(scratch.path("sound")).unwrap();
    let with_bit_flipped = |at: usize| {
        let mut bytes = sound.clone();
        bytes[at] ^= 2;
        bytes
    };
    for (bytes, words) in [
        (Vec::new(), "cut short or damaged"),
        (sound[..sound.len() - 1].to_vec(), "cut short or damaged"),
        (with_bit_flipped(sound.len() / 2), "checksum"),
        (with_bit_flipped(8), "upgrade rocksync"),
        (b"key,value\n".to_vec(), "does not begin as a sketch file"),
    ] {
        fs::write(scratch.path("file"), bytes).unwrap();
        scratch.refuses("diff a file", words);
    }

    fs::write(scratch.path("key"), "ab".repeat(32)).unwrap();
    scratch.refuses("diff a sound --hash-key-file key", "hash key");
    scratch.refuses("diff a sound --scheme iblt", "has the scheme bch");
    scratch.refuses("diff a sound --cf default", "holds family \"users\"");
    scratch.refuses("diff sound a", "sound is not a RocksDB database");
}
