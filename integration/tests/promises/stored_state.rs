//! State that a release stored opens whole in every later one.

use std::path::Path;
use std::time::Duration;

use rocksync::rocksdb::DB;
use rocksync::{Config, FamilyConfig, Layout, Readiness, Stamp};
use rocksync_integration::{attach, open_with, options, versions};
use rocksync_protocol::Version;

/// Each line is `entry KEY VALUE` of the ledger's RocksDB, or `journal NAME BYTES`.
const VERSION_1: &str = include_str!("../golden/state-v1.txt");

fn config() -> Config {
    let family = FamilyConfig::default().layout(Layout::default().shards(2).shard_capacity(2));
    Config::default()
        .hash_key([9; 32])
        .other_families(family.stamp_writes().tombstone_grace(Duration::MAX))
}

fn restore(dir: &Path, golden: &str) {
    let rocks = open_with(&dir.join("db"), &options(), &[]);
    ["folded", "journalled", "older than rocksync", "raw"]
        .iter()
        .for_each(|row| rocks.put(row, "value").unwrap());
    let stamps = dir.join("db.rocksync/rocksync-stamps");
    std::fs::create_dir_all(&stamps).unwrap();
    let ledger = DB::open_default(dir.join("db.rocksync/rocksync-ledger")).unwrap();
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

#[test]
fn version_1_keeps_every_stamp_and_tombstone() {
    let dir = tempfile::tempdir().unwrap();
    restore(dir.path(), VERSION_1);
    let db = attach(&dir.path().join("db"), &[], config());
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
    assert_eq!(
        versions(&db, "default"),
        expected
            .map(|(row, version): (&str, Version)| (row.into(), version))
            .into()
    );
    assert!(db.handle().verify(&[]).unwrap()[0].is_sound());
}

#[test]
fn state_of_a_newer_version_is_left_alone() {
    let dir = tempfile::tempdir().unwrap();
    let header = |version: u8| hex::encode([&b"rocksync state "[..], &[version]].concat());
    restore(dir.path(), &VERSION_1.replace(&header(1), &header(2)));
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
    let ledger = DB::open_default(dir.path().join("db.rocksync/rocksync-ledger")).unwrap();
    assert_eq!(
        ledger
            .iterator(rocksync::rocksdb::IteratorMode::Start)
            .count(),
        VERSION_1.matches("entry").count()
    );
}
