//! State that a release stored opens whole in every later one.

use std::collections::BTreeMap;
use std::io::{BufRead, BufReader};
use std::path::Path;
use std::process::{Command, Stdio};
use std::time::Duration;

use rocksync::rocksdb::{DB, IteratorMode};
use rocksync::{Config, Db, Directory, FamilyConfig, Layout, Policy, Readiness, Stamp};
use rocksync_integration::{
    Rows, attach, collect, copy_dir, key, open_with, plain_options, scan, versions,
};
use rocksync_protocol::{RowHasher, RowRepair, Store, Version, ViewRequest};

/// Each line is `entry KEY VALUE` of the ledger's RocksDB, or `journal NAME BYTES`.
const VERSION_1: &str = include_str!("../golden/state-v1.txt");
const VERSION_2: &str = include_str!("../golden/state-v2.txt");
const LEDGER: &str = "db.rocksync/rocksync-ledger";

fn config() -> Config {
    let family = FamilyConfig::default().layout(Layout::default().shards(2).shard_capacity(2));
    Config::default()
        .hash_key([9; 32])
        .other_families(family.stamp_writes().tombstone_grace(Duration::MAX))
}

fn restore(dir: &Path, golden: &str) {
    let rocks = open_with(&dir.join("db"), &plain_options(), &[]);
    ["folded", "journalled", "older than rocksync", "raw"]
        .iter()
        .for_each(|row| rocks.put(row, "value").unwrap());
    let stamps = dir.join("db.rocksync/rocksync-stamps");
    std::fs::create_dir_all(&stamps).unwrap();
    let ledger = DB::open_default(dir.join(LEDGER)).unwrap();
    for line in golden.lines() {
        match line.split(' ').collect::<Vec<_>>()[..] {
            ["entry", key, value] => ledger
                .put(hex::decode(key).unwrap(), hex::decode(value).unwrap())
                .unwrap(),
            ["journal", name, bytes] => {
                std::fs::write(stamps.join(name), hex::decode(bytes).unwrap()).unwrap()
            }
            _ => panic!("cannot read {line}"),
        }
    }
}

fn golden_versions() -> BTreeMap<Vec<u8>, Version> {
    let expected = [
        ("deleted", Version::At(Stamp(1797835785469326))),
        (
            "deleted in the journal",
            Version::At(Stamp(1797835785477025)),
        ),
        ("folded", Version::At(Stamp(1797835785468605))),
        ("journalled", Version::At(Stamp(1797835785476673))),
        ("older than rocksync", Version::Unstamped),
        ("raw", Version::Lost(Stamp(1797835785471090))),
    ];
    expected
        .map(|(row, version): (&str, Version)| (row.into(), version))
        .into()
}

fn ledger_keys(dir: &Path) -> Rows {
    let ledger = DB::open_for_read_only(&plain_options(), dir.join(LEDGER), false).unwrap();
    collect(ledger.iterator(IteratorMode::Start))
}

#[test]
fn each_version_keeps_every_stamp_and_tombstone() {
    for golden in [VERSION_1, VERSION_2] {
        let dir = tempfile::tempdir().unwrap();
        restore(dir.path(), golden);
        for _ in 0..2 {
            let db = attach(&dir.path().join("db"), &[], config());
            assert_eq!(versions(&db, "default"), golden_versions());
            assert!(db.verify(&[]).unwrap()[0].is_sound());
        }
    }
}

#[test]
fn last_writer_wins_goes_by_the_stamps_of_version_1() {
    let dir = tempfile::tempdir().unwrap();
    restore(dir.path(), VERSION_1);
    let db = attach(&dir.path().join("db"), &[], config());
    let peer = attach(&dir.path().join("peer"), &[], config());
    // Each is a microsecond from the stamp that the state has for its row.
    let rows = [
        ("deleted", 1797835785469325),
        ("deleted in the journal", 1797835785477026),
        ("folded", 1797835785468604),
        ("journalled", 1797835785476674),
    ];
    let stamped = |(row, stamp): (&str, u64)| RowRepair {
        key: row.into(),
        value: Some(stamp.to_string().into()),
        version: Some(Version::At(Stamp(stamp))),
    };
    let mut request = ViewRequest::default();
    request.for_repair = true;
    (peer.view(&request).unwrap())
        .repair(0, &rows.map(stamped))
        .unwrap();
    db.repair_from(&peer, Policy::LastWriterWins).unwrap();
    for side in [&db, &peer] {
        let rows = scan(side, "default");
        let value = |row: &str| {
            rows.get(row.as_bytes())
                .map(|own| str::from_utf8(own).unwrap())
        };
        assert_eq!(
            ["deleted", "deleted in the journal", "folded", "journalled"].map(value),
            [
                None,
                Some("1797835785477026"),
                Some("value"),
                Some("1797835785476674")
            ]
        );
    }
}

#[test]
#[cfg_attr(not(feature = "current-rocksdb"), ignore)]
fn a_directory_migrates_a_state_of_version_1_only_when_told_to() {
    let dir = tempfile::tempdir().unwrap();
    restore(dir.path(), VERSION_1);
    let path = dir.path().join("db");
    let original = ledger_keys(dir.path());
    let journal = || {
        dir.path()
            .join("db.rocksync/rocksync-stamps")
            .read_dir()
            .unwrap()
            .count()
    };
    for migrates in [false, false, true] {
        assert!(ledger_keys(dir.path()) == original && journal() > 0);
        let command = Directory::open(&path, Config::default().migrate_state(migrates)).unwrap();
        assert_eq!(versions(&command, "default"), golden_versions());
        let warnings = command.status().unwrap().warnings.concat();
        assert_eq!(
            warnings.contains("--migrate-state"),
            !migrates,
            "{warnings}"
        );
    }
    assert!(ledger_keys(dir.path()) != original);
    assert!(!dir.path().join(format!("{LEDGER}-copy")).exists());
}

/// Adds tombstones to a state of version 1, so that its migration takes a while.
fn add_old_tombstones(dir: &Path) -> BTreeMap<Vec<u8>, Version> {
    let prefix = ledger_keys(dir).into_keys().next().unwrap()[..6].to_vec();
    let ledger = DB::open_default(dir.join(LEDGER)).unwrap();
    let hasher = RowHasher::new(&[9; 32]);
    let add = |number: u64| {
        let hash = hasher.key_hash(&key(number)).0.to_be_bytes();
        let version = [&[1][..], &(number + 1).to_le_bytes()].concat();
        ledger
            .put([&prefix[..], &hash, &key(number)].concat(), version)
            .unwrap();
        (key(number), Version::At(Stamp(number + 1)))
    };
    let added = (0..20_000).map(add).collect();
    ledger.flush().unwrap();
    added
}

#[test]
fn a_kill_at_any_point_of_the_migration_loses_nothing() {
    const PLACE: &str = "ROCKSYNC_MIGRATES_IN";
    if let Some(dir) = std::env::var_os(PLACE) {
        let rocks = open_with(&Path::new(&dir).join("db"), &plain_options(), &[]);
        println!("\nattaching");
        let _db = Db::attach(rocks, config()).unwrap();
        // Its input ends if the test does without killing it.
        return std::io::stdin().lines().for_each(drop);
    }
    let original = tempfile::tempdir().unwrap();
    restore(original.path(), VERSION_1);
    let mut expected = add_old_tombstones(original.path());
    expected.extend(golden_versions());

    // Each kill comes later than the last, until one finds the migration done.
    let mut delay = Duration::from_millis(1);
    loop {
        let dir = tempfile::tempdir().unwrap();
        copy_dir(original.path(), dir.path());
        let mut child = Command::new(std::env::current_exe().unwrap())
            .args(["--nocapture", "--exact"])
            .arg("stored_state::a_kill_at_any_point_of_the_migration_loses_nothing")
            .env(PLACE, dir.path())
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .spawn()
            .unwrap();
        let mut lines = BufReader::new(child.stdout.take().unwrap()).lines();
        assert!(lines.any(|line| line.unwrap() == "attaching"));
        std::thread::sleep(delay);
        child.kill().unwrap();
        child.wait().unwrap();
        let has_old_entries = ledger_keys(dir.path()).keys().any(|key| key[0] == 1);
        let db = attach(&dir.path().join("db"), &[], config());
        assert!(versions(&db, "default") == expected, "after {delay:?}");
        if !has_old_entries {
            break;
        }
        delay = delay * 4 / 3 + Duration::from_millis(3);
        assert!(delay < Duration::from_secs(60), "it never ended");
    }
}

#[test]
fn state_of_a_newer_version_is_left_alone() {
    let dir = tempfile::tempdir().unwrap();
    let header = |version: u8| hex::encode([&b"rocksync state "[..], &[version]].concat());
    restore(dir.path(), &VERSION_1.replace(&header(1), &header(3)));
    let db = attach(&dir.path().join("db"), &[], config());
    assert!(
        db.export("default")
            .unwrap_err()
            .to_string()
            .contains("upgrade rocksync")
    );
    assert!(matches!(
        db.status().unwrap().families[0].readiness,
        Readiness::Degraded(_)
    ));
    drop(db);
    let ledger = DB::open_default(dir.path().join(LEDGER)).unwrap();
    assert_eq!(
        ledger.iterator(IteratorMode::Start).count(),
        VERSION_1.matches("entry").count()
    );
}
