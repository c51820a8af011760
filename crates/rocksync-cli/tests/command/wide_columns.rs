//! A plain read shows only a row's unnamed column, so a family with named ones is refused.

use rocksync::rocksdb::WriteBatch;
use rocksync::{Config, Db};

use crate::background::Served;
use crate::fixture::{Scratch, differences, join, rows};
use crate::program::{Program, Rocks, put_each, tuned};

/// What `PutEntity` writes to the default family: an unnamed column `v`, and one named `name`.
fn entity(name: u8) -> WriteBatch {
    let header = [0, 0, 0, 0, 0, 0, 0, 0, 1, 0, 0, 0];
    let columns = [&[1, 2, 0, 1, 4][..], b"name", &[1, b'v', name]].concat();
    let record = [&[0x16, 3][..], b"row", &[columns.len() as u8], &columns].concat();
    WriteBatch::from_data(&[&header[..], &record].concat())
}

fn put_entity(db: &Rocks, name: u8) {
    db.write(entity(name)).unwrap();
    assert_eq!(db.get("row").unwrap().unwrap(), b"v");
}

#[test]
fn a_family_with_wide_columns_is_refused_and_the_others_work() {
    for is_flushed in [false, true] {
        let scratch = Scratch::new();
        for (name, users) in [("a", 0..5), ("b", 0..4)] {
            let program = Program::new(&scratch, name, tuned(""));
            let db = program.write(&join([
                rows("default", 0..500, "v"),
                rows("users", users, "v"),
            ]));
            put_entity(&db, name.as_bytes()[0]);
            if is_flushed {
                program.flush(&db);
            }
        }
        Program::new(&scratch, "empty", tuned("")).open();

        let before = scratch.files("empty");
        for command in [
            "diff a b",
            "diff a b",
            "diff a b --cf default",
            "sync a empty",
        ] {
            scratch.run(command).is_trouble("wide columns");
        }
        assert_eq!(scratch.files("empty"), before);
        assert_eq!(scratch.json("sync a b --cf users", 0).count("written"), 1);
        scratch.run("diff a b --cf users").ends(0);
    }
}

#[test]
fn a_followed_family_is_refused_from_its_first_wide_row() {
    for is_flushed in [false, true] {
        let scratch = Scratch::new();
        scratch
            .write("b", &rows("users", 0..4, "v"))
            .put("row", "v")
            .unwrap();
        let program = Program::new(&scratch, "a", tuned("WAL_ttl_seconds=3600"));
        let db = program.write(&rows("users", 0..4, "v"));
        db.put("row", "v").unwrap();
        let served = Served::start(&scratch, "a --follow");
        assert!(served.diff("b").is_empty());

        put_entity(&db, b'a');
        put_each(&db, &rows("users", 4..5, "v"));
        if is_flushed {
            program.flush(&db);
        }
        served.run("diff URL b").is_trouble("wide columns");
        assert_eq!(
            served.diff("b --cf users"),
            differences(&rows("users", 0..5, "v"), &rows("users", 0..4, "v"))
        );
    }
}

#[test]
fn a_hooked_family_is_refused_while_it_has_a_wide_row_even_after_a_restart() {
    let scratch = Scratch::new();
    let program = Program::new(&scratch, "a", tuned(""));
    let attach = || Db::attach(program.open(), Config::default()).unwrap();
    let assert_refused = |db: &Db<Rocks>| {
        let refusal = db.export("default").map(drop).unwrap_err().to_string();
        assert!(refusal.contains("wide columns"), "{refusal}");
        db.export("users").unwrap();
    };
    let db = attach();
    db.handle().drain().unwrap();
    db.write(entity(b'a')).unwrap();
    assert_refused(&db);
    drop(db);
    assert_refused(&attach());
}
