//! RocksDB cannot read back some delimiters of `StringAppendOperator` from its own OPTIONS file.

use std::fs;

use rocksync::rocksdb::{Cache, Env, Options};

use crate::background::Served;
use crate::fixture::{Rows, Scratch, differences, join, rows};
use crate::program::Rocks;

/// Opens `b` with the built-in operator, which the crate can make only from text.
fn open_appending(scratch: &Scratch, delimiter: &str) -> Rocks {
    // The loader removes escapes twice. The last one keeps it from trimming white space.
    let escape = |c| match c {
        '\n' => r"\\n".to_owned(),
        '\r' => r"\\r".to_owned(),
        '\\' => r"\\\\".to_owned(),
        c => format!(r"\\{c}"),
    };
    let escaped: String = delimiter.chars().map(escape).collect();
    let text = format!(
        "[Version]\nrocksdb_version=9.0.0\noptions_file_version=1.1\n\
         [DBOptions]\ncreate_if_missing=true\n\
         [CFOptions \"default\"]\nmerge_operator={{id=StringAppendOperator;delimiter={{{escaped}\\\\}}}}\n"
    );
    let dir = tempfile::tempdir().unwrap();
    fs::write(dir.path().join("OPTIONS-000001"), text).unwrap();
    let cache = Cache::new_lru_cache(1 << 20);
    let (options, families) =
        Options::load_latest(dir.path(), Env::new().unwrap(), false, cache).unwrap();
    Rocks::open_cf_descriptors(&options, scratch.path("b"), families).unwrap()
}

/// Leaves operands in a table and in the WAL, and gives the rows that they make.
fn append(db: &Rocks, delimiter: &str) -> Rows {
    db.merge("key000000", "x").unwrap();
    db.flush().unwrap();
    db.merge("key000001", "x").unwrap();
    for operand in ["y", "z"] {
        db.merge("key000000", operand).unwrap();
        db.merge("key000001", operand).unwrap();
    }
    let list = ["x", "y", "z"].join(delimiter);
    assert_eq!(db.get("key000001").unwrap().unwrap(), list.as_bytes());
    rows("default", 0..2, &list)
}

#[test]
fn any_delimiter_is_read_exactly_and_a_repair_keeps_the_bytes_of_other_rows() {
    for delimiter in [
        ";", " ", "\n", "\t", "\r\n", ", ", "#", ":", "\\", "=", "{}", ";id=x",
    ] {
        println!("delimiter {delimiter:?}");
        let scratch = Scratch::new();
        let lists = append(&open_appending(&scratch, delimiter), delimiter);
        let all = join([lists.clone(), rows("default", 2..3, "other")]);
        scratch.write("a", &all);

        let report = scratch.json("sync a b --policy add", 0);
        let db = open_appending(&scratch, delimiter);
        for ((_, key), value) in &all {
            assert_eq!(db.get(key).unwrap().as_ref(), Some(value));
        }
        assert_eq!(report.count("differences"), 1);
    }
}

/// RocksDB then writes the bare name, as it does for a program's own operator of that name.
#[test]
fn an_empty_delimiter_is_not_guessed() {
    let scratch = Scratch::new();
    append(&open_appending(&scratch, ""), "");
    scratch.write("a", &rows("default", 2..3, "other"));
    let before = scratch.files("b");
    scratch.run("sync a b --policy add").is_trouble("delimiter");
    assert_eq!(scratch.files("b"), before);
}

#[test]
fn a_followed_program_is_read_with_its_delimiter() {
    for delimiter in [";", " "] {
        let scratch = Scratch::new();
        let db = open_appending(&scratch, delimiter);
        let served = Served::start(&scratch, "b --follow");
        let lists = append(&db, delimiter);
        let copy = join([lists.clone(), rows("default", 2..3, "other")]);
        scratch.write("a", &copy);
        assert_eq!(served.diff("a"), differences(&lists, &copy));
    }
}
