//! What the tests share: real databases, and the full scans that they are checked against.

#![allow(clippy::unwrap_used, clippy::expect_used, clippy::panic)]

pub mod crash;
pub mod gate;
#[cfg(not(feature = "current-rocksdb"))]
pub mod older;

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use rocksync::rocksdb::{
    self, ColumnFamilyDescriptor, DBWithThreadMode, IteratorMode, MergeOperands, MultiThreaded,
    Options,
};
use rocksync::{Config, Db, Stamp};
use rocksync_protocol::{RowHasher, Store, ViewRequest};
use rocksync_sketch::{HashedRow, KeyHash, ShardedSketch};

/// The database that most tests use.
pub type Rocks = DBWithThreadMode<MultiThreaded>;

/// The rows of one family.
pub type Rows = BTreeMap<Vec<u8>, Vec<u8>>;

/// The built-in schemes.
pub const SCHEMES: [&str; 5] = ["iblt", "xor", "stash", "signed", "bch"];

/// Options that create what is missing, with a merge operator that appends.
pub fn options() -> Options {
    fn append(_: &[u8], old: Option<&[u8]>, operands: &MergeOperands) -> Option<Vec<u8>> {
        Some(old.into_iter().chain(operands).flatten().copied().collect())
    }
    let mut options = plain_options();
    options.set_merge_operator_associative("append", append);
    options
}

/// Options that create what is missing, under which [`rocksync::Directory`] can open the database too.
pub fn plain_options() -> Options {
    let mut options = Options::default();
    options.create_if_missing(true);
    options.create_missing_column_families(true);
    options
}

/// Opens a database with its own families and these, all under `options`.
pub fn open_with(path: &Path, options: &Options, families: &[&str]) -> Rocks {
    let mut names = Rocks::list_cf(options, path).unwrap_or_default();
    names.extend(
        ["default"]
            .iter()
            .chain(families)
            .map(|name| (*name).to_owned()),
    );
    names.sort();
    names.dedup();
    let descriptors = names
        .iter()
        .map(|name| ColumnFamilyDescriptor::new(name, options.clone()));
    Rocks::open_cf_descriptors(options, path, descriptors).unwrap()
}

/// Opens a database under [`options`], and hooks it.
pub fn attach(path: &Path, families: &[&str], config: Config) -> Db<Rocks> {
    Db::attach(open_with(path, &options(), families), config).unwrap()
}

/// Every row of a family.
pub fn scan(db: &Rocks, family: &str) -> Rows {
    let mut options = rocksdb::ReadOptions::default();
    options.set_total_order_seek(true);
    collect(db.iterator_cf_opt(&db.cf_handle(family).unwrap(), options, IteratorMode::Start))
}

/// The rows of an iterator.
pub fn collect(rows: impl Iterator<Item = Result<(Box<[u8]>, Box<[u8]>), rocksdb::Error>>) -> Rows {
    rows.map(Result::unwrap)
        .map(|(key, value)| (key.into(), value.into()))
        .collect()
}

/// A family's kept sketch.
pub fn kept_sketch(store: &dyn Store, family: &str) -> ShardedSketch {
    let view = store.view(&ViewRequest::default()).unwrap();
    view.families()
        .iter()
        .find(|viewed| viewed.name == family)
        .expect("the family is covered")
        .sketch
        .clone()
}

/// The sketch of `rows` under the default hash key, shaped like `like`.
pub fn sketch_of(rows: &Rows, like: &ShardedSketch) -> ShardedSketch {
    let hasher = RowHasher::default();
    let hash = |(key, value): (&Vec<u8>, &Vec<u8>)| HashedRow {
        hash: hasher.key_hash(key),
        fingerprint: hasher.fingerprint(key, value),
    };
    let mut sketch =
        ShardedSketch::new(like.scheme().clone(), like.params(), like.shard_bits()).unwrap();
    sketch
        .apply(&rows.iter().map(hash).collect::<Vec<_>>(), &[])
        .unwrap();
    sketch
}

/// Asserts that a family's kept sketch has the same bytes as the sketch of `rows`.
#[track_caller]
pub fn assert_sketches(store: &dyn Store, family: &str, rows: &Rows) {
    let kept = kept_sketch(store, family);
    let expected = sketch_of(rows, &kept);
    assert_eq!(
        kept.digest(),
        expected.digest(),
        "the digest of family {family}"
    );
    assert!(
        kept.to_bytes() == expected.to_bytes(),
        "the sketch of family {family} is not that of its rows"
    );
}

/// Asserts that a family's kept sketch is that of a full scan.
#[track_caller]
pub fn assert_true(db: &Db<Rocks>, family: &str) {
    assert_sketches(db, family, &scan(db, family));
}

/// Waits for something that happens in the background. The limit only keeps a failure from hanging.
#[track_caller]
pub fn eventually(what: &str, mut holds: impl FnMut() -> bool) {
    let started = Instant::now();
    while !holds() {
        assert!(
            started.elapsed() < Duration::from_secs(120),
            "it never happened that {what}"
        );
        std::thread::sleep(Duration::from_millis(5));
    }
}

/// Waits until a stamp that any replica makes is more than `time` later than every stamp so far.
pub fn let_stamps_age(time: Duration) {
    // A replica's clock runs a microsecond ahead for each write that it stamps within one.
    let then = Stamp::now().0 + (time + Duration::from_millis(1)).as_micros() as u64;
    eventually("the clock moved on", || Stamp::now().0 > then);
}

/// A key that sorts as its number does.
pub fn key(number: u64) -> Vec<u8> {
    format!("key{number:013}").into_bytes()
}

/// Every file in a directory and below it, if it exists.
pub fn files_below(dir: &Path) -> Vec<PathBuf> {
    let paths = dir
        .read_dir()
        .into_iter()
        .flatten()
        .flatten()
        .map(|entry| entry.path());
    let below = |path: PathBuf| {
        if path.is_dir() {
            files_below(&path)
        } else {
            vec![path]
        }
    };
    paths.flat_map(below).collect()
}

/// Copies a directory and all below it.
pub fn copy_dir(from: &Path, to: &Path) {
    std::fs::create_dir_all(to).unwrap();
    for entry in std::fs::read_dir(from).unwrap().map(Result::unwrap) {
        if entry.file_type().unwrap().is_dir() {
            copy_dir(&entry.path(), &to.join(entry.file_name()));
        } else {
            std::fs::copy(entry.path(), to.join(entry.file_name())).unwrap();
        }
    }
}

/// The version of each row and tombstone of a family.
pub fn versions(store: &dyn Store, family: &str) -> BTreeMap<Vec<u8>, rocksync_protocol::Version> {
    let (view, mut versions) = (
        store.view(&ViewRequest::default()).unwrap(),
        BTreeMap::new(),
    );
    let position = view
        .families()
        .iter()
        .position(|viewed| viewed.name == family)
        .unwrap();
    view.scan(
        position,
        (KeyHash(0), &[]),
        KeyHash(u32::MAX),
        &mut |entry| {
            versions.insert(entry.key.to_vec(), entry.version);
            std::ops::ControlFlow::Continue(())
        },
    )
    .unwrap();
    versions
}

/// Puts `value` in these rows of the default family, through the hook.
pub fn fill(db: &Db<Rocks>, rows: std::ops::Range<u64>, value: &str) {
    rows.for_each(|number| db.put(key(number), value).unwrap());
}

/// How many rows have been scanned once every family is ready.
pub fn rows_scanned(store: &dyn Store) -> u64 {
    store.view(&ViewRequest::default()).unwrap();
    store.status().unwrap().rows_scanned
}

/// A table file of these rows, to be ingested.
pub fn table_file(path: &Path, rows: &Rows) {
    let options = Options::default();
    let mut table = rocksdb::SstFileWriter::create(&options);
    table.open(path).unwrap();
    rows.iter()
        .for_each(|(key, value)| table.put(key, value).unwrap());
    table.finish().unwrap();
}

/// Copies a directory that is in use as it was at one instant, which is what a crash would leave.
pub fn copy_live(from: &Path, to: &Path) {
    fn sizes(dir: &Path) -> std::io::Result<BTreeMap<PathBuf, u64>> {
        let mut files = BTreeMap::new();
        for entry in std::fs::read_dir(dir)? {
            let entry = entry?;
            match entry.metadata()? {
                metadata if metadata.is_dir() => files.extend(sizes(&entry.path())?),
                metadata => files.extend([(entry.path(), metadata.len())]),
            }
        }
        Ok(files)
    }
    let attempt = || {
        let _ = std::fs::remove_dir_all(to);
        let before = sizes(from)?;
        for file in before.keys() {
            let target = to.join(file.strip_prefix(from).unwrap());
            std::fs::create_dir_all(target.parent().unwrap())?;
            std::fs::copy(file, target)?;
        }
        sizes(from).map(|after| after == before)
    };
    eventually("the files stood still", || attempt().unwrap_or(false));
}
