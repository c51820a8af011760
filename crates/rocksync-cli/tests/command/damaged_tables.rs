//! The state is no proof that a table file can still be read, so damage that was met is remembered.

use std::fs;
use std::path::PathBuf;

use crate::fixture::{Rows, Scratch, differences, join, rows};
use crate::program::{Program, name_of, numbered_files, overwrite, put_each, tuned};

struct Damaged {
    scratch: Scratch,
    program: Program,
    table: PathBuf,
    sound: Vec<u8>,
}

fn all_rows() -> Rows {
    join([rows("users", 0..2000, "value"), rows("default", 0..5, "v")])
}

/// Equal databases `a` and `b` are indexed, and then a block of the family `users` in `a` goes bad.
fn damaged_after_indexing() -> Damaged {
    let scratch = Scratch::new();
    let program = Program::new(&scratch, "a", tuned(""));
    let db = program.write(&rows("users", 0..2000, "value"));
    program.flush(&db);
    put_each(&db, &rows("default", 0..5, "v"));
    drop(db);
    scratch.write("b", &all_rows());
    scratch.run("diff a b").ends(0);
    let table = numbered_files(&scratch.path("a"), "sst").remove(0);
    let sound = fs::read(&table).unwrap();
    overwrite(&table, 100, &[0x55; 8]);
    Damaged {
        scratch,
        program,
        table,
        sound,
    }
}

impl Damaged {
    #[track_caller]
    fn assert_is_met_by(&self, command: &str) {
        let run = self.scratch.run(command);
        let printed = format!("{}{}", run.stdout, run.stderr);
        assert_eq!(run.code, Some(2), "{printed:.2000}");
        assert!(printed.contains(name_of(&self.table)), "{printed:.2000}");
    }

    #[track_caller]
    fn assert_is_remembered(&self) {
        for command in ["diff a b", "diff b a", "export a --cf users --output file"] {
            self.scratch.run(command).is_trouble(name_of(&self.table));
        }
        self.scratch.run("diff a b --cf default").ends(0);
    }
}

#[test]
fn damage_that_verify_met_is_an_error_until_the_file_is_good_again() {
    let damaged = damaged_after_indexing();
    damaged.assert_is_met_by("verify a");
    damaged.assert_is_remembered();
    overwrite(&damaged.table, 0, &damaged.sound);
    damaged.scratch.run("diff a b").ends(0);
}

#[test]
fn damage_that_a_fix_met_outlasts_a_run_of_the_program_until_the_file_is_gone() {
    let damaged = damaged_after_indexing();
    damaged.assert_is_met_by("verify a --fix");
    damaged.assert_is_remembered();
    damaged.program.open();
    damaged.assert_is_remembered();

    damaged.program.open().drop_cf("users").unwrap();
    assert_eq!(
        damaged.scratch.json("diff a b", 1).differences(),
        differences(&rows("default", 0..5, "v"), &all_rows())
    );
}

#[test]
fn damage_that_a_repairs_read_met_is_remembered() {
    let damaged = damaged_after_indexing();
    damaged
        .scratch
        .write("c", &rows("users", 100..2000, "value"));
    damaged.assert_is_met_by("sync a c --cf users");
    damaged.assert_is_remembered();
}
