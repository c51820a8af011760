//! Nodes that share only some of their rows.

use std::sync::Arc;

use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;
use rocksync::protocol::{ErrorKind, Store, View, ViewRequest};
use rocksync::rocksdb::{IteratorMode, Options};
use rocksync::{
    Config, Db, DiffOptions, Directory, Error, FamilyConfig, Replica, Selection, Status,
    SyncOptions,
};
use rocksync_sketch::Registry;

use crate::fixture::{Rows, Scratch, differences, join, rows};

/// Rows of the default family, with keys of 16 bytes.
fn under(prefix: &str, ids: impl IntoIterator<Item = u32>, value: &str) -> Rows {
    let key = |id| format!("{prefix}{id:0width$}", width = 16 - prefix.len());
    let row = |id| (("default".to_owned(), key(id).into_bytes()), value.into());
    ids.into_iter().map(row).collect()
}

#[test]
fn a_shared_prefix_is_compared_cheaply_and_repaired_alone() {
    let shared = under("m/", 0..20_000, "v");
    let drifted = join([shared.clone(), under("m/", (0..20_000).step_by(200), "new")]);
    let own = |first| {
        join([
            under("a/", first..first + 50_000, "a"),
            under("z/", first..first + 50_000, "z"),
        ])
    };
    let scratch = Scratch::with_pair(
        &join([own(0), shared.clone()]),
        &join([own(50_000), drifted.clone()]),
    );
    for (run, choice) in [
        "--prefix m/",
        r"--start-key \x6d/ --end-key m0",
        "--exclude-prefix a/ --exclude-prefix z/",
    ]
    .into_iter()
    .enumerate()
    {
        let report = scratch.json(&format!("diff a b {choice}"), 1);
        assert_eq!(report.differences(), differences(&shared, &drifted));
        println!("{choice}: {}", report.summary);
        assert!(report.count("bytes") <= 1024 + 48 * 100);
        // Once the databases are indexed, only the range is read.
        assert!(run == 0 || report.count("rows_scanned") == 2 * 20_000);
    }
    assert_eq!(
        scratch
            .json("compare a b --prefix m/", 1)
            .count("differences"),
        100
    );
    scratch.json("export b --prefix m/ --capacity 100 --output file", 0);
    assert_eq!(
        scratch.json("diff a file --prefix m/", 1).count("changed"),
        100
    );
    scratch
        .run("diff a file")
        .is_trouble("keys from 'm/' before 'm0'");

    assert_eq!(
        scratch.json("sync a b --prefix m/", 0).count("written"),
        100
    );
    assert!(scratch.read("b") == join([own(50_000), shared]));
}

#[test]
fn the_ends_of_a_value_can_be_ignored_and_a_repair_copies_it_whole() {
    let left = join([
        rows("default", 0..300, "L:same:1"),
        rows("default", 7..9, "L:ours:1"),
    ]);
    let right = join([
        rows("default", 1..300, "R:same:2"),
        rows("default", 20..21, "R"),
    ]);
    let scratch = Scratch::with_pair(&left, &right);
    let (server, _db) = scratch.serve("c", &right, Config::default());
    for other in ["b", &server.url()] {
        let count = |flags| {
            scratch
                .json(&format!("diff a {other} {flags}"), 1)
                .count("differences")
        };
        assert_eq!(count("--ignore-value-head 1"), 300);
        assert_eq!(count("--ignore-value-tail 1"), 300);
        assert_eq!(count("--ignore-value-head 1 --ignore-value-tail 1"), 4);
        assert_eq!(count("--ignore-value-head 999"), 1);
    }
    scratch.json("sync a b --ignore-value-head 2 --ignore-value-tail 2", 0);
    let copied = [
        rows("default", [0, 20], "L:same:1"),
        rows("default", 7..9, "L:ours:1"),
    ];
    assert_eq!(scratch.read("b"), join([right, join(copied)]));
}

#[test]
fn a_range_keeps_to_the_filter_and_the_value_part_of_a_service() {
    let family = FamilyConfig::default()
        .filter("live", |_, value| value != b"hidden")
        .value_part("before the last byte", |value| &value[..value.len() - 1]);
    let config = Config::default().other_families(family);
    let scratch = Scratch::new();
    let left = join([under("m/", 0..500, "1ax"), under("m/", 900..910, "hidden")]);
    let right = join([
        under("m/", 0..500, "1ay"),
        under("m/", 0..3, "2ay"),
        under("m/", 3..5, "1by"),
    ]);
    let (left, _a) = scratch.serve(
        "a",
        &join([left, under("a/", 0..2000, "a")]),
        config.clone(),
    );
    let (right, _b) = scratch.serve("b", &right, config);
    let diff = format!("diff {} {} --prefix m/", left.url(), right.url());
    assert_eq!(scratch.json(&diff, 1).count("differences"), 5);
    assert_eq!(
        scratch
            .json(&format!("{diff} --ignore-value-head 1"), 1)
            .count("differences"),
        2
    );
}

#[test]
fn bounds_are_bytewise_in_a_family_of_another_order() {
    let reversed = || {
        let comparator = "comparator=rocksdb.ReverseBytewiseComparator";
        Options::default()
            .get_options_from_string(comparator)
            .unwrap()
    };
    let scratch = Scratch::new();
    let (ours, theirs) = (under("m/", 0..100, "v1"), under("m/", 3..100, "v2"));
    scratch.write_with(
        "a",
        reversed(),
        &join([ours.clone(), under("a/", 0..900, "a")]),
    );
    scratch.write_with(
        "b",
        reversed(),
        &join([theirs.clone(), under("z/", 0..900, "z")]),
    );
    let report = scratch.json("diff a b --start-key m --end-key n", 1);
    assert_eq!(report.differences(), differences(&ours, &theirs));
    let report = scratch.json("diff a b --prefix m/ --ignore-value-tail 1", 1);
    assert_eq!(
        report.differences(),
        differences(&under("m/", 0..3, "v"), &Rows::new())
    );
}

#[test]
fn an_excluded_family_is_not_indexed_or_repaired() {
    let shared = rows("users", 0..50, "v");
    let scratch = Scratch::with_pair(
        &join([shared.clone(), rows("raft", 0..900, "a")]),
        &join([rows("users", 2..50, "v"), rows("raft", 0..900, "b")]),
    );
    scratch.refuses("sync a b --exclude-cf rafts", "unknown family \"rafts\"");
    let report = scratch.json("diff a b --exclude-cf raft", 1);
    assert_eq!(
        (report.count("differences"), report.count("rows_scanned")),
        (2, 98)
    );
    scratch.json("sync a b --exclude-cf raft", 0);
    assert_eq!(scratch.read("b"), join([shared, rows("raft", 0..900, "b")]));
}

#[test]
fn a_bad_choice_is_refused_before_anything_is_opened() {
    let scratch = Scratch::with_pair(&rows("default", 0..5, "v"), &Rows::new());
    for command in [
        "diff a b",
        "sync a b",
        "compare a b",
        "export a -o file",
        "serve a --listen 127.0.0.1:0",
    ] {
        for (flags, words) in [
            ("--start-key b --end-key a", "wrong order"),
            ("--start-key a --end-key a", "covers nothing"),
            ("--prefix ab --exclude-prefix a", "covers nothing"),
            ("--exclude-cf default", "covers nothing"),
            ("--cf default --exclude-cf default", "covers nothing"),
        ] {
            scratch.refuses(&format!("{command} {flags}"), words);
        }
        for (flags, words) in [
            (r"--prefix a\x4", "bad escape"),
            ("--prefix=", "empty prefix"),
        ] {
            let run = scratch.run(&format!("{command} {flags}"));
            assert!(run.code == Some(2) && run.stderr.contains(words), "{run:?}");
        }
    }
}

/// The keys in which two replicas differ, in order.
fn differing_keys(
    left: &dyn Replica,
    right: &dyn Replica,
    selection: Selection,
) -> Result<Vec<Vec<u8>>, Error> {
    let mut keys = Vec::new();
    let options = DiffOptions::default().select(selection);
    rocksync::diff(left, right, &options, |row| keys.extend(row.key))?;
    keys.sort();
    Ok(keys)
}

#[test]
fn drawn_ranges_writes_and_restarts_give_the_answers_of_a_scan() {
    let scratch = Scratch::new();
    let attach = |name| Db::attach(scratch.write(name, &Rows::new()), Config::default()).unwrap();
    let scan = |db: &Db| -> Rows {
        let rows = db.iterator(IteratorMode::Start).map(Result::unwrap);
        (rows.map(|(key, value)| (("default".into(), key.into()), value.into()))).collect()
    };
    let rng = &mut ChaCha8Rng::seed_from_u64(14);
    let key = |rng: &mut ChaCha8Rng| {
        let len = rng.random_range(1..6);
        Vec::from_iter((0..len).map(|_| [0, 1, b'a', 0xfe, 0xff][rng.random_range(0..5)]))
    };
    let mut differing = 0;
    for _restart in 0..6 {
        let dbs = [attach("a"), attach("b")];
        for _ in 0..12 {
            for _ in 0..200 {
                let (row, other) = (key(rng), key(rng));
                for db in &dbs {
                    match rng.random_range(0..400) {
                        0 if row < other && row[0] == other[0] => {
                            let family = db.cf_handle("default").unwrap();
                            db.delete_range_cf(&family, &row, &other)
                        }
                        1 => db.flush(),
                        2..20 => db.delete(&row),
                        20..40 => db.put(&row, key(rng)),
                        _ => db.put(&row, &other),
                    }
                    .unwrap();
                }
            }
            let mut edges = [key(rng), key(rng), key(rng)];
            edges.sort();
            let [start, excluded, end] = edges;
            let covers =
                |key: &Vec<u8>| (&start..&end).contains(&key) && !key.starts_with(&excluded);
            let chosen = Selection::builder().start_key(&start).end_key(&end);
            let Ok(selection) = chosen.exclude_prefix(&excluded).build() else {
                continue;
            };
            let [ours, mut theirs] = dbs.each_ref().map(scan);
            let keys = differences(&ours, &theirs).into_keys().map(|(_, key)| key);
            let expected = Vec::from_iter(keys.filter(covers));
            let found = differing_keys(&dbs[0], &dbs[1], selection.clone()).unwrap();
            assert_eq!(found, expected);
            differing += found.len();
            if rng.random_bool(0.3) {
                let mirror = SyncOptions::default()
                    .diff(DiffOptions::default().select(selection))
                    .allow_mass_delete(true);
                rocksync::sync(&dbs[0], &dbs[1], &mirror, drop).unwrap();
                theirs.retain(|(_, key), _| !covers(key));
                theirs.extend(ours.into_iter().filter(|((_, key), _)| covers(key)));
                assert!(scan(&dbs[1]) == theirs);
            }
        }
    }
    assert!(differing > 500, "{differing}");
}

/// A store that always gives one view.
struct Stuck(Arc<dyn View>, Registry);

impl Store for Stuck {
    fn registry(&self) -> &Registry {
        &self.1
    }

    fn view(&self, _: &ViewRequest) -> Result<Arc<dyn View>, Error> {
        Ok(Arc::clone(&self.0))
    }

    fn status(&self) -> Result<Status, Error> {
        Ok(Status::default())
    }

    fn create_family(&self, name: &str) -> Result<(), Error> {
        Err(Error::ReadOnly(name.into()))
    }
}

#[test]
fn a_range_of_a_followed_database_is_as_of_its_view_though_it_has_caught_up_since() {
    let rows = join([under("a/", 0..2000, "v"), under("m/", 0..50, "v")]);
    let scratch = Scratch::new();
    scratch.write("b", &rows);
    let program = scratch.write("a", &rows);
    let copy = Directory::open(scratch.path("b"), Config::default()).unwrap();
    let followed = Directory::follow(scratch.path("a"), Config::default()).unwrap();
    let view = followed.view(&ViewRequest::default()).unwrap();
    let earlier = Stuck(view, Registry::default());

    program.put("m/new", "v").unwrap();
    let shared = || Selection::builder().prefix("m/");
    let now = differing_keys(&followed, &copy, shared().build().unwrap());
    assert_eq!(now.unwrap(), [b"m/new"]);
    let then = differing_keys(&earlier, &copy, shared().build().unwrap());
    assert_eq!(then.unwrap().len(), 0);
    // The values of that view are gone, and the ledger has no part of them.
    let trimmed = shared().ignore_value_tail(1).build().unwrap();
    let error = differing_keys(&earlier, &copy, trimmed).unwrap_err();
    assert_eq!(error.kind(), ErrorKind::NotReady);
}

#[test]
fn an_empty_range_is_filled_by_a_scan_in_any_order_of_family() {
    let shared = under("m/", 0..20_000, "v");
    let ours = join([under("a/", 0..100, "a"), shared.clone()]);
    let theirs = under("z/", 0..100, "z");
    for (comparator, is_scanned) in [
        ("leveldb.BytewiseComparator", true),
        ("rocksdb.ReverseBytewiseComparator", false),
    ] {
        let scratch = Scratch::new();
        let order = format!("comparator={comparator}");
        let options = Options::default().get_options_from_string(order).unwrap();
        scratch.write_with("a", options, &ours);
        scratch.write("b", &theirs);
        scratch.json("diff a b --quiet", 1);
        let report = scratch.json("sync a b --prefix m/ --quiet", 0);
        assert_eq!(report.count("written"), 20_000);
        // Both are indexed by now, and the copy reads each row once more.
        assert_eq!(report.count("rows_scanned") >= 20_000, is_scanned);
        assert!(scratch.read("b") == join([shared.clone(), theirs.clone()]));
    }
}
