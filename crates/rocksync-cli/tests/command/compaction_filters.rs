//! A compaction filter changes rows with no write, so the command scans such a family before it answers.

use rocksync::rocksdb::{CompactionDecision, Options};
use rocksync::{Config, Db};

use crate::background::Served;
use crate::fixture::{Rows, Scratch, differences, rows};
use crate::program::{Program, Rocks, assert_same, tuned};

fn full() -> Rows {
    rows("default", 0..3, "v")
}

fn filtering(decide: fn(&[u8]) -> CompactionDecision) -> Options {
    let mut options = tuned("WAL_ttl_seconds=3600");
    options.set_compaction_filter("expiry", move |_, key: &[u8], _: &[u8]| decide(key));
    options
}

fn keep_the_first(key: &[u8]) -> CompactionDecision {
    match key {
        b"key000000" => CompactionDecision::Keep,
        _ => CompactionDecision::Remove,
    }
}

fn compact(db: &Rocks) {
    db.compact_range(None::<&[u8]>, None::<&[u8]>);
}

#[test]
fn rows_that_a_stopped_services_filter_dropped_are_missed() {
    let scratch = Scratch::new();
    scratch.write("full", &full());
    let program = Program::new(&scratch, "service", filtering(keep_the_first));
    let db = Db::attach(program.write(&full()), Config::default()).unwrap();
    db.handle().drain().unwrap();
    compact(&db);
    let left = rows("default", 0..1, "v");
    assert_same(&program.scan(&db), &left);
    drop(db);

    let report = scratch.json("diff service full", 1);
    assert_eq!(report.differences(), differences(&left, &full()));
}

#[test]
fn rows_that_a_followed_programs_filter_dropped_or_changed_are_seen() {
    for decide in [keep_the_first, |_: &[u8]| {
        CompactionDecision::Change(b"changed")
    }] {
        let scratch = Scratch::new();
        scratch.write("full", &full());
        let program = Program::new(&scratch, "program", filtering(decide));
        let db = program.write(&full());
        let served = Served::start(&scratch, "program --follow");
        assert!(served.diff("full").is_empty());
        compact(&db);
        let expected = differences(&program.scan(&db), &full());
        assert!(expected.len() >= 2);
        assert_eq!(served.diff("full"), expected);
    }
}
