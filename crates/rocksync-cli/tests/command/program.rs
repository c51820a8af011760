//! The program that owns a database: plain RocksDB, under options of its own.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};

use rocksync::rocksdb::{DBWithThreadMode, IteratorMode, MultiThreaded, Options, WriteBatch};

use crate::fixture::{Files, Rows, Scratch};

pub(crate) type Rocks = DBWithThreadMode<MultiThreaded>;

/// Options from RocksDB's string form, which create what is missing.
pub(crate) fn tuned(settings: &str) -> Options {
    let all = format!("create_if_missing=true;create_missing_column_families=true;{settings}");
    Options::default().get_options_from_string(all).unwrap()
}

pub(crate) struct Program {
    path: PathBuf,
    options: Options,
    families: BTreeMap<String, Options>,
}

impl Program {
    /// It has the families `default` and `users`, both under `options`.
    pub(crate) fn new(scratch: &Scratch, name: &str, options: Options) -> Self {
        let families = ["default", "users"].map(|family| (family.to_owned(), options.clone()));
        Self {
            path: scratch.path(name),
            options,
            families: families.into(),
        }
    }

    pub(crate) fn with_family(mut self, name: &str, options: Options) -> Self {
        self.families.insert(name.to_owned(), options);
        self
    }

    #[track_caller]
    pub(crate) fn open(&self) -> Rocks {
        Rocks::open_cf_with_opts(&self.options, &self.path, self.families.clone()).unwrap()
    }

    /// Opens the database, and leaves `rows` in its WAL.
    #[track_caller]
    pub(crate) fn write(&self, rows: &Rows) -> Rocks {
        let db = self.open();
        put_each(&db, rows);
        db
    }

    pub(crate) fn flush(&self, db: &Rocks) {
        for family in self.families.keys() {
            db.flush_cf(&db.cf_handle(family).unwrap()).unwrap();
        }
    }

    pub(crate) fn scan(&self, db: &Rocks) -> Rows {
        let mut rows = Rows::new();
        for family in self.families.keys() {
            for row in db.full_iterator_cf(&db.cf_handle(family).unwrap(), IteratorMode::Start) {
                let (key, value) = row.unwrap();
                rows.insert((family.clone(), key.into()), value.into());
            }
        }
        rows
    }

    /// Expects these rows at the next start, and at the one after a compaction.
    #[track_caller]
    pub(crate) fn reads(&self, expected: &Rows) {
        let db = self.open();
        assert_same(&self.scan(&db), expected);
        self.flush(&db);
        for family in self.families.keys() {
            db.compact_range_cf(&db.cf_handle(family).unwrap(), None::<&[u8]>, None::<&[u8]>);
        }
        drop(db);
        assert_same(&self.scan(&self.open()), expected);
    }
}

/// Each row is a record of its own in the WAL.
pub(crate) fn put_each(db: &Rocks, rows: &Rows) {
    for ((family, key), value) in rows {
        db.put_cf(&db.cf_handle(family).unwrap(), key, value)
            .unwrap();
    }
}

pub(crate) fn batch_of(db: &Rocks, rows: &Rows) -> WriteBatch {
    let mut batch = WriteBatch::default();
    for ((family, key), value) in rows {
        batch.put_cf(&db.cf_handle(family).unwrap(), key, value);
    }
    batch
}

/// Names a few of the rows that differ, where `assert_eq` would print them all.
#[track_caller]
pub(crate) fn assert_same(found: &Rows, expected: &Rows) {
    let wrong: Vec<_> = crate::fixture::differences(found, expected)
        .into_iter()
        .map(|((family, key), kind)| format!("{kind} {family} {}", key.escape_ascii()))
        .collect();
    assert!(
        wrong.is_empty(),
        "{} rows differ between found (left) and expected (right): {:?}",
        wrong.len(),
        &wrong[..wrong.len().min(5)]
    );
}

/// The files in `dir` with this extension, oldest first.
pub(crate) fn numbered_files(dir: &Path, extension: &str) -> Vec<PathBuf> {
    let mut files: Vec<_> = fs::read_dir(dir)
        .unwrap()
        .map(|entry| entry.unwrap().path())
        .filter(|file| file.extension().is_some_and(|own| own == extension))
        .collect();
    files.sort();
    files
}

/// The newest file in `dir` whose name begins with `prefix`.
pub(crate) fn newest_file(dir: &Path, prefix: &str) -> PathBuf {
    fs::read_dir(dir)
        .unwrap()
        .map(|entry| entry.unwrap().path())
        .filter(|file| name_of(file).starts_with(prefix))
        .max()
        .unwrap()
}

pub(crate) fn name_of(file: &Path) -> &str {
    file.file_name().unwrap().to_str().unwrap()
}

/// Changes bytes in place and keeps the time of change, as a failing disk does.
pub(crate) fn overwrite(file: &Path, offset: u64, bytes: &[u8]) {
    use std::io::{Seek, SeekFrom, Write};
    let mut file = fs::File::options().write(true).open(file).unwrap();
    let modified = file.metadata().unwrap().modified().unwrap();
    file.seek(SeekFrom::Start(offset)).unwrap();
    file.write_all(bytes).unwrap();
    file.set_modified(modified).unwrap();
}

pub(crate) fn len_of(file: &Path) -> u64 {
    file.metadata().unwrap().len()
}

pub(crate) fn truncate(file: &Path, len: u64) {
    let file = fs::File::options().write(true).open(file).unwrap();
    file.set_len(len).unwrap();
}

pub(crate) fn copy_files(from: &Path, to: &Path) {
    fs::create_dir_all(to).unwrap();
    for entry in fs::read_dir(from).unwrap().map(Result::unwrap) {
        fs::copy(entry.path(), to.join(entry.file_name())).unwrap();
    }
}

/// Expects every log and table file of `before` in `after`, with the same bytes.
#[track_caller]
pub(crate) fn assert_rows_files_kept(before: &Files, after: &Files) {
    for (file, hash) in before {
        if file
            .extension()
            .is_some_and(|kind| kind == "log" || kind == "sst")
        {
            assert!(after.get(file) == Some(hash), "{} changed", file.display());
        }
    }
}
