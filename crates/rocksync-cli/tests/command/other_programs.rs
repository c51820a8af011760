//! Databases that older releases of RocksDB wrote, through PyPI's `rocksdict` and Debian's `ldb`.

use std::fs;
use std::path::PathBuf;
use std::process::Command;
use std::sync::LazyLock;
use std::time::{Duration, UNIX_EPOCH};

use rocksync::rocksdb::{DB, Options};

use crate::background::eventually;
use crate::fixture::{Rows, Run, Scratch, differences, drifted, join, rows};
use crate::program::{Program, put_each, tuned};
use crate::tools::{PYTHON, ldb, ldb_read, ldb_write, rocksdict};

/// Waits until a TTL database, which counts whole seconds, takes the rows written so far for this old.
fn wait_for_age(seconds: u64) {
    let clock = || UNIX_EPOCH.elapsed().unwrap().as_secs();
    let written = clock();
    eventually("the rows age", || clock() >= written + seconds);
}

/// Checks `diff a b` against the model, twice, and that it changes no file.
#[track_caller]
fn check_diff(scratch: &Scratch, left: &Rows, right: &Rows) {
    let before = (scratch.files("a"), scratch.files("b"));
    for scanned in [left.len() + right.len(), 0] {
        let report = scratch.json("diff a b", 1);
        assert!(
            report.differences() == differences(left, right),
            "{}",
            report.summary
        );
        assert_eq!(report.count("rows_scanned"), scanned as u64);
    }
    assert_eq!((scratch.files("a"), scratch.files("b")), before);
}

fn odd_rows(family: &str) -> Rows {
    let rows = [
        (vec![], b"empty key".to_vec()),
        (b"empty value".to_vec(), vec![]),
        (vec![0, 0xff, 0x80, b'\n'], vec![0; 3]),
        (vec![0xfe; 64 << 10], b"long key".to_vec()),
        (
            b"long value".to_vec(),
            (0..3 << 20).map(|i: u32| (i % 251) as u8).collect(),
        ),
    ];
    rows.map(|(key, value)| ((family.to_owned(), key), value))
        .into()
}

#[test]
fn rocksdict_reads_the_sources_rows_after_a_sync() {
    let (scratch, (left, right)) = (Scratch::new(), drifted());
    let flushed = join([left, rows("events", 0..50, "v"), odd_rows("events")]);
    let logged = join([
        rows("users", 100..104, "logged"),
        rows("extra", 0..3, "logged"),
    ]);
    rocksdict(&scratch, "write a raw default users events", &flushed);
    rocksdict(&scratch, "crash a raw default users events extra", &logged);
    let (left, right) = (
        join([flushed, logged]),
        join([right, rows("events", 1..50, "v")]),
    );
    rocksdict(&scratch, "crash b raw default users events", &right);
    assert!(
        scratch
            .files("b")
            .keys()
            .all(|file| file.extension().is_none_or(|kind| kind != "sst"))
    );

    check_diff(&scratch, &left, &right);
    scratch.run("sync a b --create-cf").ends(0);
    assert!(
        rocksdict(
            &scratch,
            "read b raw default users events extra",
            &Rows::new()
        ) == left
    );
    scratch.run("diff a b").ends(0);

    rocksdict(
        &scratch,
        "crash b raw default users events extra",
        &rows("users", 0..1, "later"),
    );
    assert_eq!(scratch.json("diff a b", 1).count("changed"), 1);
}

#[test]
fn rocksdict_in_its_default_mode_is_compared_and_repaired_with_integer_keys() {
    let scratch = Scratch::new();
    let python = |code: &str| {
        let program = format!(
            "from rocksdict import Rdict\nwanted = {{n * 37: str(n) for n in range(-1500, 1500)}}\n{code}"
        );
        Run::of(
            Command::new(&*PYTHON)
                .args(["-c", &program])
                .current_dir(scratch.path("")),
        )
        .ends(0)
    };
    // Each has several tables, which only the right order can merge, and rows in its log.
    python(
        "for path, step in [('a', 1), ('b', 2)]:
    db = Rdict(path)
    for part in range(3):
        for key in list(wanted)[part::3 * step]: db[key] = wanted[key]
        db.flush()
    db['text'] = path
    db[10**30] = path
    del db",
    );
    let report = scratch.json("diff a b", 1);
    assert_eq!(
        ["only_left", "only_right", "changed"].map(|field| report.count(field)),
        [1500, 0, 2]
    );
    scratch.run("sync a b").ends(0);
    scratch.run("diff a b").ends(0);
    let read = "db = Rdict('b'); db.compact_range(None, None)
print(list(db.items()) == [('text', 'a'), *wanted.items(), (10**30, 'a')])";
    assert_eq!(python(read), "True\n");
}

#[test]
fn the_times_in_a_ttl_database_are_no_difference() {
    let (scratch, (left, right)) = (Scratch::new(), drifted());
    let left = join([left, rows("extra", 0..3, "v")]);
    rocksdict(&scratch, "write a ttl default users extra", &left);
    wait_for_age(1);
    rocksdict(&scratch, "write b ttl default users", &right);

    check_diff(&scratch, &left, &right);
    let stamped = scratch.json("diff a b --stamp-writes --state-dir stamped", 1);
    assert_eq!(stamped.differences(), differences(&left, &right));
    scratch.run("sync a b --create-cf").ends(0);
    scratch.run("diff a b").ends(0);
    assert_eq!(
        rocksdict(&scratch, "read b ttl default users extra", &Rows::new()),
        left
    );

    scratch.write("plain", &left);
    scratch.run("sync plain b").is_trouble("TTL");
}

#[test]
fn ldb_reads_the_sources_rows_after_a_sync() {
    let (scratch, (left, right)) = (Scratch::new(), drifted());
    let mut odd = odd_rows("extra");
    // A longer one does not fit in an argument.
    odd.retain(|(_, key), value| key.len() + value.len() < 100);
    let (left, families) = (join([left, odd]), ["default", "users", "extra"]);
    ldb_write(&scratch, "a", &families, &left);
    ldb_write(&scratch, "b", &families[..2], &right);

    check_diff(&scratch, &left, &right);
    scratch.run("sync a b --create-cf").ends(0);
    assert_eq!(ldb_read(&scratch, "b", &families), left);
    for arguments in ["put later v", "compact", "delete later", "checkconsistency"] {
        ldb(&scratch, "b", arguments).ends(0);
    }
    scratch.run("diff a b").ends(0);
}

#[test]
fn ldb_reads_its_ttl_database_after_a_sync() {
    // With --ttl, ldb 7.8 does the work and then reports a failure, so only its output counts.
    let scratch = Scratch::new();
    ldb(
        &scratch,
        "a",
        "--ttl --create_if_missing batchput both 1 changed new added 3",
    );
    ldb(
        &scratch,
        "b",
        "--ttl --create_if_missing batchput both 1 changed old removed 4",
    );
    assert_eq!(scratch.json("sync a b", 0).count("differences"), 3);
    let scanned = ldb(&scratch, "b", "--ttl scan").stdout;
    let words: Vec<_> = scanned
        .split(|c: char| !c.is_alphanumeric())
        .filter(|word| !word.is_empty())
        .collect();
    assert_eq!(words, ["added", "3", "both", "1", "changed", "new"]);
}

#[test]
fn operands_in_the_wal_of_a_built_in_merge_operator_are_not_lost() {
    for has_ttl in [false, true] {
        let scratch = Scratch::new();
        let operator =
            "create_if_missing=true;merge_operator={id=StringAppendOperator;delimiter=+}";
        let options = Options::default()
            .get_options_from_string(operator)
            .unwrap();
        let open = |name| match has_ttl {
            true => {
                DB::open_with_ttl(&options, scratch.path(name), Duration::from_secs(3600)).unwrap()
            }
            false => DB::open(&options, scratch.path(name)).unwrap(),
        };
        let (a, b) = (open("a"), open("b"));
        a.put("same", "1+2").unwrap();
        for (db, key) in [(&b, "same"), (&a, "merged"), (&b, "kept")] {
            db.merge(key, "1").unwrap();
            db.merge(key, "2").unwrap();
        }
        drop((a, b));

        let report = scratch.json("sync a b --policy add", 0);
        assert_eq!(
            ["only_left", "only_right", "changed"].map(|field| report.count(field)),
            [1, 1, 0]
        );
        let b = open("b");
        for key in ["same", "merged", "kept"] {
            assert_eq!(b.get(key).unwrap().unwrap(), b"1+2", "{key}");
        }
    }
}

#[test]
fn a_repair_expires_no_row() {
    let scratch = Scratch::new();
    let mut options = Options::default();
    options.create_if_missing(true);
    options.set_level_zero_file_num_compaction_trigger(2);
    let [a, b] = ["a", "b"].map(|name| {
        DB::open_with_ttl(&options, scratch.path(name), Duration::from_secs(1)).unwrap()
    });
    for db in [&a, &b] {
        db.put("expired", "1").unwrap();
        db.flush().unwrap();
        db.put("expired", "2").unwrap();
    }
    for id in 0..20 {
        a.put(format!("new{id}"), "v").unwrap();
    }
    drop((a, b));
    wait_for_age(2);

    // Opening flushes the log into a second table, which starts a compaction. The pace lets it end.
    scratch.run("sync a b --rows-per-second 50").ends(0);
    assert_eq!(scratch.read("b").len(), 21);
    scratch.run("verify b").ends(0);
}

#[test]
fn options_saved_before_a_crash_are_put_back_unless_the_program_has_run_since() {
    for has_run_since in [false, true] {
        let scratch = Scratch::new();
        ldb_write(&scratch, "a", &["default"], &rows("default", 0..2, "v"));
        ldb_write(&scratch, "b", &["default"], &rows("default", 0..1, "v"));
        let newest = || {
            let is_options = |file: &PathBuf| file.to_str().unwrap().contains("OPTIONS-");
            fs::read_to_string(scratch.files("b").into_keys().rfind(is_options).unwrap()).unwrap()
        };
        let mut own = newest();
        fs::create_dir(scratch.path("b.rocksync")).unwrap();
        fs::write(scratch.path("b.rocksync/rocksync-saved-options"), &own).unwrap();
        if has_run_since {
            ldb(&scratch, "b", "--write_buffer_size=7654321 put key000000 v").ends(0);
            own = newest();
            assert!(own.contains("7654321"));
        } else {
            // What a repair leaves if it is killed just after it has opened the database.
            scratch.write("b", &Rows::new());
            assert!(newest() != own);
        }
        scratch.run("sync a b").ends(0);
        assert!(newest() == own, "has run since: {has_run_since}");
    }
}

#[test]
fn what_only_looks_like_a_database_is_refused_for_its_true_cause() {
    let scratch = Scratch::with_pair(&rows("default", 0..3, "v"), &Rows::new());
    let remove = |db: &str, prefix: &str| {
        let is_it = |file: &PathBuf| {
            file.file_name()
                .unwrap()
                .to_str()
                .unwrap()
                .starts_with(prefix)
        };
        scratch
            .files(db)
            .into_keys()
            .filter(is_it)
            .for_each(|file| fs::remove_file(file).unwrap());
    };
    scratch.write("top/data", &Rows::new());
    scratch.refuses("diff a top", "top/data has");

    remove("b", "OPTIONS-");
    scratch.refuses(
        "diff a b",
        "no OPTIONS file; open the database once with its own program",
    );
    remove("b", "IDENTITY");
    scratch.refuses("diff a b", "LevelDB");

    LazyLock::force(&PYTHON);
    let fill = [
        "--benchmarks=fillseq",
        "--num=100",
        "--use_blob_db=1",
        "--db=stacked",
    ];
    let bench = Run::of(
        Command::new("db_bench")
            .args(fill)
            .current_dir(scratch.path("")),
    );
    assert_eq!(bench.code, Some(0), "{bench:?}");
    scratch.refuses("diff a stacked", "stacked BlobDB");

    // Root can write anywhere but on a file system that is read-only.
    let script = "mount --bind -o ro top top && exec \"$0\" diff a top/data";
    let mut mounted = Command::new("unshare");
    mounted.args(["-Urm", "sh", "-c", script, env!("CARGO_BIN_EXE_rocksync")]);
    Run::of(mounted.current_dir(scratch.path("")))
        .is_trouble("is not writable (Read-only file system); name another place with --state-dir");
}

/// `make check-programs` shows what the real one does with a range delete: it never starts again.
#[test]
fn a_repair_writes_no_range_delete_for_myrocks() {
    let scratch = Scratch::new();
    let (new, old) = drifted();
    scratch.write("a", &new);
    let mut options = tuned("disable_auto_compactions=true");
    options.set_comparator("RocksDB_SE_v3.10", Box::new(<[u8]>::cmp));
    let program = Program::new(&scratch, "b", options);
    // A put above a delete is the history that takes a range delete elsewhere.
    let db = program.open();
    for (family, key) in old.keys() {
        db.delete_cf(&db.cf_handle(family).unwrap(), key).unwrap();
    }
    put_each(&db, &old);
    drop(db);

    scratch.run("sync a b").ends(0);
    let db = program.open();
    program.flush(&db);
    for family in ["default", "users"] {
        let family = db.cf_handle(family).unwrap();
        let tables = db.property_value_cf(&family, "rocksdb.aggregated-table-properties");
        let tables = tables.unwrap().unwrap();
        assert!(tables.contains("# range deletions=0;"), "{tables}");
    }
    assert_eq!(program.scan(&db), new);
}
