use std::fs;

use rocksync::rocksdb::{
    DB, Direction, IteratorMode, KeyEncodingType, Options, PlainTableFactoryOptions,
};
use serde_json::Value;

use crate::fixture::{Scratch, drifted, rows};

fn digests(scratch: &Scratch, arguments: &str) -> Vec<Value> {
    let report = scratch.json(arguments, 0);
    report
        .lines
        .iter()
        .map(|line| line["digest"].clone())
        .collect()
}

#[test]
fn status_indexes_first_and_shows_each_family() {
    let (left, right) = drifted();
    let scratch = Scratch::with_pair(&left, &right);
    let report = scratch.json("status a", 0);
    let shown = |line: &Value| {
        ["cf", "rows", "scheme", "lag", "ready"]
            .map(|field| line[field].to_string())
            .join(" ")
    };
    assert_eq!(
        report.lines.iter().map(shown).collect::<Vec<_>>(),
        [
            r#""default" 300 "bch" 0 true"#,
            r#""users" 500 "bch" 0 true"#
        ]
    );
    assert_eq!(report.count("rows_scanned"), 800);

    scratch.run("sync a b --cf users").ends(0);
    let (ours, theirs) = (digests(&scratch, "status a"), digests(&scratch, "status b"));
    assert!(ours[0] != theirs[0] && ours[1] == theirs[1]);
    let text = scratch.run("status b --cf users").ends(0);
    assert!(
        text.contains(ours[1].as_str().unwrap()) && !text.contains("default"),
        "{text}"
    );
}

#[test]
fn one_state_dir_serves_many_directories_and_every_command() {
    let (left, right) = drifted();
    let scratch = Scratch::new();
    scratch.write("one/db", &left);
    scratch.write("two/db", &right);
    let scanned = |arguments, code| scratch.json(arguments, code).count("rows_scanned");
    assert_eq!(scanned("diff one/db two/db --state-dir all", 1), 1600);
    assert_eq!(scanned("diff two/db one/db --state-dir all", 1), 0);
    assert_eq!(scanned("status two/db --state-dir all", 0), 0);

    assert_eq!(scanned("status one/db --state-dir first", 0), 800);
    assert_eq!(
        scanned("diff one/db two/db --state-dir first --state-dir second", 1),
        800
    );
    assert!(!scratch.path("one/db.rocksync").exists() && !scratch.path("two/db.rocksync").exists());
}

#[test]
fn the_state_remembers_a_hash_key_and_a_mismatch_is_named() {
    let scratch = Scratch::with_pair(&rows("default", 0..5, "v"), &rows("default", 0..5, "v"));
    fs::write(
        scratch.path("key"),
        format!("\u{feff}{}\r\n", "aB".repeat(32)),
    )
    .unwrap();
    let keyed = digests(&scratch, "status a --hash-key-file key");
    assert_ne!(keyed, digests(&scratch, "status b"));
    scratch.run("diff a b").is_trouble("hash key");
    scratch.run("diff a b --hash-key-file key").ends(0);
    assert_eq!(keyed, digests(&scratch, "status b"));
}

#[test]
fn verify_finds_a_wrong_ledger_and_fix_mends_it_without_touching_the_database() {
    let (left, right) = drifted();
    let scratch = Scratch::with_pair(&left, &right);
    let before = scratch.files("a");
    assert_eq!(scratch.json("verify a", 0).lines.len(), 2);

    let state = scratch
        .files("a.rocksync")
        .into_keys()
        .find(|file| file.ends_with("CURRENT"))
        .unwrap();
    let ledger = DB::open_default(state.parent().unwrap()).unwrap();
    // The key before this one lists the runs of the last family.
    let mut keys = ledger.iterator(IteratorMode::From(&[2, 4, 255], Direction::Reverse));
    ledger.delete(keys.next().unwrap().unwrap().0).unwrap();
    drop(keys);
    drop(ledger);

    let report = scratch.json("verify a", 1);
    let agrees: Vec<_> = report
        .lines
        .iter()
        .map(|line| &line["ledger_agrees"])
        .collect();
    assert_eq!(agrees, [true, false]);
    scratch.run("verify a --cf default").ends(0);
    assert_eq!(scratch.json("verify a --fix", 0).count("fixed"), 1);
    scratch.run("verify a").ends(0);
    assert_eq!(scratch.files("a"), before);
}

#[test]
fn a_family_that_cannot_be_scanned_is_passed_over_by_naming_the_others() {
    let scratch = Scratch::with_pair(&rows("users", 0..5, "v"), &rows("users", 0..4, "v"));
    let mut options = Options::default();
    options.set_plain_table_factory(&PlainTableFactoryOptions {
        user_key_length: 0,
        bloom_bits_per_key: 0,
        hash_table_ratio: 0.0,
        index_sparseness: 16,
        huge_page_tlb_size: 0,
        encoding_type: KeyEncodingType::Plain,
        full_scan_mode: false,
        store_index_in_file: false,
    });
    scratch
        .write("a", &rows("users", 0..5, "v"))
        .create_cf("plain", &options)
        .unwrap();
    scratch.refuses("diff a b", "--cf");
    scratch.refuses("diff a b --cf plain", "PlainTable");
    scratch.run("diff a b --cf default").ends(0);
    assert_eq!(scratch.json("diff a b --cf users", 1).count("only_left"), 1);
}
