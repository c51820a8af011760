//! A family that `--create-cf` makes is one that the program of the source can open.

use rocksync::rocksdb::{Cache, Env, Options};

use crate::fixture::{Scratch, join, rows};
use crate::program::{Program, Rocks, newest_file, tuned};

const REVERSED: &str = "comparator=rocksdb.ReverseBytewiseComparator";

#[test]
fn a_new_family_has_the_order_of_its_source() {
    for (others, extra) in [("", REVERSED), (REVERSED, "")] {
        let scratch = Scratch::new();
        let program = |name| Program::new(&scratch, name, tuned(others));
        let all = join([rows("extra", 0..50, "v"), rows("users", 0..5, "v")]);
        program("a").with_family("extra", tuned(extra)).write(&all);
        program("b").open();

        scratch.run("sync a b --create-cf").ends(0);
        scratch.run("diff a b").ends(0);
        program("b").with_family("extra", tuned(extra)).reads(&all);
    }
}

#[test]
fn a_program_that_loads_its_options_finds_the_sources_merge_operator_and_levels() {
    let scratch = Scratch::new();
    let extra = tuned("num_levels=3;merge_operator={id=StringAppendOperator;delimiter=+}");
    let source = Program::new(&scratch, "a", tuned("")).with_family("extra", extra);
    source.write(&rows("extra", 0..1, "x"));
    Program::new(&scratch, "b", tuned("")).open();
    scratch.run("sync a b --create-cf").ends(0);

    let path = scratch.path("b");
    let cache = Cache::new_lru_cache(1 << 20);
    let (options, families) =
        Options::load_latest(&path, Env::new().unwrap(), false, cache).unwrap();
    let db = Rocks::open_cf_descriptors(&options, &path, families).unwrap();
    let extra = db.cf_handle("extra").unwrap();
    db.merge_cf(&extra, "key000000", "y").unwrap();
    assert_eq!(db.get_cf(&extra, "key000000").unwrap().unwrap(), b"x+y");
    let written = std::fs::read_to_string(newest_file(&path, "OPTIONS-")).unwrap();
    assert_eq!(written.matches("num_levels=3\n").count(), 1);
}

/// Its old records are still in the WAL, under the number that it had.
#[test]
fn a_family_that_is_made_again_has_none_of_the_dropped_ones_rows() {
    let scratch = Scratch::new();
    let program = |name| Program::new(&scratch, name, tuned("")).with_family("zeta", tuned(""));
    let all = join([rows("zeta", 0..5, "new"), rows("users", 0..5, "v")]);
    program("a").write(&all);
    let old = join([rows("zeta", 3..9, "old"), rows("users", 0..5, "v")]);
    program("b").write(&old).drop_cf("zeta").unwrap();

    scratch.run("sync a b --create-cf").ends(0);
    program("b").reads(&all);
}
