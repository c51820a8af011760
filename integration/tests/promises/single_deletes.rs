//! RocksDB allows a single delete only of a row that was put once. A repair must keep that true for
//! a service that has shown no sign of using them, and must not rely on it for any other.

use std::path::Path;

use rocksync::rocksdb::WriteBatch;
use rocksync::{Config, Db, Directory, Policy, Replica};
#[cfg(not(feature = "current-rocksdb"))]
use rocksync_integration::older::SingleDeletes;
use rocksync_integration::{Rocks, Rows, assert_true, open_with, plain_options, scan};
use rocksync_protocol::{Outcome, RowRepair, Store, ViewRequest};

/// What becomes of one row.
#[derive(Clone, Copy, Debug)]
struct Story {
    /// How many times the service puts it before the repairs.
    puts: usize,
    /// Its value in the source, at each of two repairs in a row.
    repairs: [Option<&'static str>; 2],
    then: Then,
}

/// What the service does after the repairs.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Then {
    Nothing,
    SingleDelete,
    PutAndSingleDelete,
}

/// The stories in which the service itself keeps RocksDB's rule.
fn stories(endings: &[Then]) -> Vec<Story> {
    let values = [None, Some("first"), Some("second")];
    let mut stories = Vec::new();
    for puts in [0, 1, 5] {
        for repairs in values
            .map(|first| values.map(|second| [first, second]))
            .concat()
        {
            let is_allowed = |then: &&Then| puts <= 1 || **then == Then::Nothing;
            let story = |&then| Story {
                puts,
                repairs,
                then,
            };
            stories.extend(endings.iter().filter(is_allowed).map(story));
        }
    }
    stories
}

impl Story {
    fn key(&self) -> Vec<u8> {
        format!("{self:?}").into_bytes()
    }
}

fn source_rows(stories: &[Story], repair: usize) -> Rows {
    let row = |story: &Story| Some((story.key(), story.repairs[repair]?.into()));
    stories.iter().filter_map(row).collect()
}

fn open(path: &Path) -> Rocks {
    let mut options = plain_options();
    options.set_disable_auto_compactions(true);
    open_with(path, &options, &[])
}

fn attach(path: &Path) -> Db<Rocks> {
    Db::attach(open(path), Config::default()).unwrap()
}

fn puts_before(stories: &[Story]) -> impl Iterator<Item = WriteBatch> {
    (0..5).map(|round| {
        let mut batch = WriteBatch::default();
        for story in stories.iter().filter(|story| story.puts > round) {
            batch.put(story.key(), format!("put {round}"));
        }
        batch
    })
}

fn writes_after(stories: &[Story]) -> [WriteBatch; 2] {
    let mut puts = WriteBatch::default();
    let mut deletes = WriteBatch::default();
    for story in stories {
        if story.then == Then::PutAndSingleDelete {
            puts.put(story.key(), "put again");
        }
        if story.then != Then::Nothing {
            deletes.single_delete(story.key());
        }
    }
    [puts, deletes]
}

fn mirror(rows: &Rows, target: &dyn Replica) {
    let dir = tempfile::tempdir().unwrap();
    let source = attach(&dir.path().join("source"));
    rows.iter()
        .for_each(|(key, value)| source.put(key, value).unwrap());
    let options = rocksync::SyncOptions::new(Policy::Mirror);
    let report = rocksync::sync(&source, target, &options, |_| {}).unwrap();
    assert_eq!(report.skipped, 0);
}

/// Expects the right rows at once, after a flush and after a compaction.
#[track_caller]
fn assert_ends_right(db: &Rocks, stories: &[Story]) {
    let kept: Vec<Story> = (stories.iter().copied())
        .filter(|story| story.then == Then::Nothing)
        .collect();
    let expected = source_rows(&kept, 1);
    let check = |when| {
        let found = scan(db, "default");
        let is_wrong = |story: &&Story| found.get(&story.key()) != expected.get(&story.key());
        let wrong: Vec<_> = stories.iter().filter(is_wrong).collect();
        assert!(wrong.is_empty(), "{when}: {wrong:#?}");
    };
    check("at once");
    db.flush().unwrap();
    check("after a flush");
    db.compact_range(None::<&[u8]>, None::<&[u8]>);
    check("after a compaction");
    // A compaction that failed would have stopped writes.
    db.delete("no such row").unwrap();
}

/// Which of the steps a flush follows: none, all, or one.
fn flush_plans() -> impl Iterator<Item = [bool; 4]> {
    let only = |step| std::array::from_fn(|own| own == step);
    [[false; 4], [true; 4]].into_iter().chain((0..4).map(only))
}

fn flush_if(is_due: bool, db: &Rocks) {
    if is_due {
        db.flush().unwrap();
    }
}

fn assert_safe_through_the_hook(endings: &[Then], restarts: bool) {
    let stories = stories(endings);
    for flushes in flush_plans() {
        println!("flushes: {flushes:?}");
        let dir = tempfile::tempdir().unwrap();
        let path = dir.path().join("db");
        let mut db = attach(&path);
        db.handle().drain().unwrap();
        for batch in puts_before(&stories) {
            db.write(batch).unwrap();
            flush_if(flushes[0], &db);
        }
        for repair in 0..2 {
            mirror(&source_rows(&stories, repair), &db);
            flush_if(flushes[1 + repair], &db);
        }
        if restarts {
            drop(db);
            db = attach(&path);
        }
        for batch in writes_after(&stories) {
            db.write(batch).unwrap();
            flush_if(flushes[3], &db);
        }
        assert_ends_right(&db, &stories);
        assert_true(&db, "default");
        drop(db);
        assert_ends_right(&open(&path), &stories);
    }
}

#[test]
fn a_single_delete_is_safe_after_a_repair_through_the_hook() {
    assert_safe_through_the_hook(&[Then::Nothing, Then::SingleDelete], false);
}

#[test]
fn a_repaired_row_can_be_put_again_and_single_deleted() {
    assert_safe_through_the_hook(&[Then::PutAndSingleDelete], false);
}

#[test]
fn a_repaired_row_can_be_put_again_and_single_deleted_after_a_restart() {
    assert_safe_through_the_hook(&[Then::SingleDelete, Then::PutAndSingleDelete], true);
}

#[test]
#[cfg(feature = "current-rocksdb")]
fn a_single_delete_is_safe_after_a_repair_of_the_stopped_database() {
    let stories = stories(&[Then::Nothing, Then::SingleDelete]);
    for flushes in flush_plans() {
        println!("flushes: {flushes:?}");
        let dir = tempfile::tempdir().unwrap();
        let path = dir.path().join("db");
        let db = open(&path);
        for batch in puts_before(&stories) {
            db.write(batch).unwrap();
            flush_if(flushes[0], &db);
        }
        drop(db);
        for repair in 0..2 {
            let stopped = Directory::open_writable(&path, Config::default()).unwrap();
            mirror(&source_rows(&stories, repair), &stopped);
            drop(stopped);
            if flushes[1 + repair] {
                open(&path).flush().unwrap();
            }
        }
        // Unless it is told not to, RocksDB flushes what it recovers.
        let settings = format!("avoid_flush_during_recovery={}", !flushes[3]);
        let options = plain_options().get_options_from_string(settings).unwrap();
        let db = open_with(&path, &options, &[]);
        for batch in writes_after(&stories) {
            db.write(batch).unwrap();
        }
        assert_ends_right(&db, &stories);
        drop(db);
        assert_ends_right(&open(&path), &stories);
    }
}

#[test]
fn a_row_that_no_repair_wrote_keeps_its_single_deletes() {
    let dir = tempfile::tempdir().unwrap();
    let path = dir.path().join("db");
    let single_delete = || {
        let mut batch = WriteBatch::default();
        batch.single_delete("own");
        batch
    };
    let config = Config::default().linger(std::time::Duration::MAX);
    let db = Db::attach(open(&path), config).unwrap();
    let repaired = Rows::from([("repaired".into(), "value".into())]);
    mirror(&repaired, &db);
    db.put("own", "first").unwrap();
    db.flush().unwrap();
    db.write(single_delete()).unwrap();
    db.put("own", "second").unwrap();
    Rocks::write(&db, single_delete()).unwrap();
    db.flush().unwrap();
    drop(db);

    let db = open(&path);
    db.compact_range(None::<&[u8]>, None::<&[u8]>);
    assert_eq!(scan(&db, "default"), repaired);
}

/// Recovery cancels a single delete against the log's own put, and would leave a table's copy of that put.
#[test]
#[cfg_attr(not(feature = "current-rocksdb"), ignore)]
fn a_kill_just_after_rows_have_moved_to_table_files_undoes_no_logged_delete() {
    let dir = tempfile::tempdir().unwrap();
    let path = dir.path().join("db");
    drop(open_with(&path, &plain_options(), &[]));
    let stopped = Directory::open_writable(&path, Config::default()).unwrap();
    let repair = |rows: Vec<(String, Option<Vec<u8>>)>| {
        let mut request = ViewRequest::default();
        request.for_repair = true;
        let row = |(key, value): (String, _)| RowRepair {
            key: key.into(),
            value,
            version: None,
        };
        let rows = Vec::from_iter(rows.into_iter().map(row));
        let outcomes = stopped.view(&request).unwrap().repair(0, &rows).unwrap();
        assert!(outcomes.iter().all(|outcome| *outcome == Outcome::Applied));
    };
    repair(vec![("early".into(), Some(vec![1]))]);
    repair(Vec::from_iter(
        (0..32).map(|row| (format!("large{row:02}"), Some(vec![0; 1 << 20]))),
    ));

    // The log is replaced once its rows are in table files, so a link keeps it as a kill just before that would.
    let is_log = |path: &std::path::PathBuf| path.extension().is_some_and(|own| own == "log");
    let log = rocksync_integration::files_below(&path)
        .into_iter()
        .filter(is_log)
        .max()
        .unwrap();
    let link = dir.path().join("link");
    std::fs::hard_link(&log, &link).unwrap();
    let len = link.metadata().unwrap().len();
    repair(vec![("early".into(), None)]);
    drop(stopped);
    assert!(log.metadata().unwrap().len() < 1 << 20, "no row has moved");
    let has_delete = link.metadata().unwrap().len() > len;
    std::fs::rename(link, log).unwrap();

    let rows = scan(&open_with(&path, &plain_options(), &[]), "default");
    assert_eq!(
        (rows.len() >= 32, rows.contains_key(&b"early"[..])),
        (true, !has_delete)
    );
}
