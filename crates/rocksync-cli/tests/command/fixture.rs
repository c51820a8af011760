//! A directory to work in, and a plain model of databases to check the command against.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::io::{Seek, Write};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::sync::Arc;

use rocksync::rocksdb::{DB, IteratorMode, Options, WriteBatch};
use rocksync::{Config, Db};
use rocksync_grpc::{Server, Service, ServiceConfig};
use serde_json::Value;
use tempfile::TempDir;

/// Values by family and key.
pub(crate) type Rows = BTreeMap<(String, Vec<u8>), Vec<u8>>;
/// Kinds by family and key.
pub(crate) type Differences = BTreeMap<(String, Vec<u8>), String>;
/// A hash of each file's bytes, or `None` for a directory.
pub(crate) type Files = BTreeMap<PathBuf, Option<blake3::Hash>>;

pub(crate) fn rows(family: &str, ids: impl IntoIterator<Item = u32>, value: &str) -> Rows {
    let row = |id| {
        (
            (family.to_owned(), format!("key{id:06}").into_bytes()),
            value.into(),
        )
    };
    ids.into_iter().map(row).collect()
}

/// Later parts win.
pub(crate) fn join(parts: impl IntoIterator<Item = Rows>) -> Rows {
    parts.into_iter().flatten().collect()
}

pub(crate) fn differences(left: &Rows, right: &Rows) -> Differences {
    let kind = |row| match (left.get(row), right.get(row)) {
        (Some(_), None) => Some("only_left"),
        (None, Some(_)) => Some("only_right"),
        (left, right) => (left != right).then_some("changed"),
    };
    let rows = left.keys().chain(right.keys());
    rows.filter_map(|row| Some((row.clone(), kind(row)?.to_owned())))
        .collect()
}

pub(crate) struct Scratch(TempDir);

impl Scratch {
    pub(crate) fn new() -> Self {
        Self(tempfile::tempdir().unwrap())
    }

    /// With the databases `a` and `b`.
    pub(crate) fn with_pair(left: &Rows, right: &Rows) -> Self {
        let scratch = Self::new();
        scratch.write("a", left);
        scratch.write("b", right);
        scratch
    }

    pub(crate) fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    /// Opens a database with plain RocksDB, creating it and the families of `rows`, and puts them.
    pub(crate) fn write(&self, name: &str, rows: &Rows) -> DB {
        self.write_with(name, Options::default(), rows)
    }

    pub(crate) fn write_with(&self, name: &str, mut options: Options, rows: &Rows) -> DB {
        options.create_if_missing(true);
        options.create_missing_column_families(true);
        let mut families = BTreeSet::from(["default".to_owned()]);
        families.extend(DB::list_cf(&options, self.path(name)).unwrap_or_default());
        families.extend(rows.keys().map(|(family, _)| family.clone()));
        let families = families.into_iter().map(|name| (name, options.clone()));
        let db = DB::open_cf_with_opts(&options, self.path(name), families).unwrap();
        let mut batch = WriteBatch::default();
        for ((family, key), value) in rows {
            batch.put_cf(&db.cf_handle(family).unwrap(), key, value);
        }
        db.write(batch).unwrap();
        db
    }

    /// A full scan.
    pub(crate) fn read(&self, name: &str) -> Rows {
        let (options, path) = (Options::default(), self.path(name));
        let families = DB::list_cf(&options, &path).unwrap();
        let db = DB::open_cf_for_read_only(&options, path, &families, false).unwrap();
        let mut rows = Rows::new();
        for family in families {
            for row in db.iterator_cf(&db.cf_handle(&family).unwrap(), IteratorMode::Start) {
                let (key, value) = row.unwrap();
                rows.insert((family.clone(), key.into()), value.into());
            }
        }
        rows
    }

    /// A running service that embeds rocksync, on loopback.
    pub(crate) fn serve(&self, name: &str, rows: &Rows, config: Config) -> (Server, Arc<Db>) {
        let db = Arc::new(Db::attach(self.write(name, rows), config).unwrap());
        let service = Service::new(db.handle().clone(), ServiceConfig::default().writable(true));
        let server = Server::builder(service.unwrap()).listen(([127, 0, 0, 1], 0).into());
        (server.unwrap(), db)
    }

    pub(crate) fn files(&self, dir: &str) -> Files {
        let mut files = Files::new();
        list(&self.path(dir), &mut files);
        files
    }

    /// The command with these arguments, which are split at spaces.
    pub(crate) fn command(&self, arguments: &str) -> Command {
        let mut command = Command::new(env!("CARGO_BIN_EXE_rocksync"));
        command
            .args(arguments.split_whitespace())
            .current_dir(self.0.path());
        command.env_remove("RUST_LOG").env_remove("ROCKSYNC_TOKEN");
        command
            .stdin(Stdio::null())
            .stdout(Stdio::piped())
            .stderr(Stdio::piped());
        command
    }

    pub(crate) fn run(&self, arguments: &str) -> Run {
        Run::of(&mut self.command(arguments))
    }

    pub(crate) fn feed(&self, arguments: &str, input: impl AsRef<[u8]>) -> Run {
        let mut file = tempfile::tempfile().unwrap();
        file.write_all(input.as_ref()).unwrap();
        file.rewind().unwrap();
        Run::of(self.command(arguments).stdin(file))
    }

    /// Runs with `--json`, and expects this exit code and no message.
    #[track_caller]
    pub(crate) fn json(&self, arguments: &str, code: i32) -> Report {
        Report::parse(&self.run(&format!("{arguments} --json")).ends(code))
    }

    /// Expects trouble whose message has `words`, with nothing created or changed.
    #[track_caller]
    pub(crate) fn refuses(&self, arguments: &str, words: &str) {
        let before = self.files("");
        self.run(arguments).is_trouble(words);
        assert!(self.files("") == before, "`{arguments}` left a trace");
    }
}

fn list(dir: &Path, files: &mut Files) {
    for entry in fs::read_dir(dir).unwrap().map(Result::unwrap) {
        let (path, kind) = (entry.path(), entry.file_type().unwrap());
        if kind.is_dir() {
            list(&path, files);
        }
        // Closing a lock file would release the lock that a test holds on it.
        let is_read = kind.is_file() && !path.ends_with("LOCK");
        let hash = is_read.then(|| blake3::hash(&fs::read(&path).unwrap()));
        files.insert(path, hash);
    }
}

#[derive(Debug)]
pub(crate) struct Run {
    pub(crate) code: Option<i32>,
    pub(crate) stdout: String,
    pub(crate) stderr: String,
}

impl Run {
    pub(crate) fn of(command: &mut Command) -> Self {
        command.output().unwrap().into()
    }

    /// Expects this exit code and no message, and gives the output.
    #[track_caller]
    pub(crate) fn ends(self, code: i32) -> String {
        assert_eq!(
            (self.code, &*self.stderr),
            (Some(code), ""),
            "{:.2000}",
            self.stdout
        );
        self.stdout
    }

    #[track_caller]
    pub(crate) fn is_trouble(&self, words: &str) {
        let is_one_message =
            self.stderr.starts_with("rocksync: ") && self.stderr.lines().count() == 1;
        assert!(
            self.code == Some(2)
                && is_one_message
                && self.stderr.contains(words)
                && self.stdout.is_empty(),
            "expected {words:?} in {self:?}"
        );
    }
}

impl From<std::process::Output> for Run {
    fn from(output: std::process::Output) -> Self {
        Self {
            code: output.status.code(),
            stdout: String::from_utf8(output.stdout).unwrap(),
            stderr: String::from_utf8(output.stderr).unwrap(),
        }
    }
}

pub(crate) struct Report {
    pub(crate) lines: Vec<Value>,
    pub(crate) summary: Value,
}

impl Report {
    pub(crate) fn parse(output: &str) -> Self {
        let mut lines: Vec<Value> = output
            .lines()
            .map(|line| serde_json::from_str(line).unwrap())
            .collect();
        let summary = lines.pop().unwrap();
        assert_eq!(summary["type"], "summary");
        Self { lines, summary }
    }

    /// The rows that have keys.
    pub(crate) fn differences(&self) -> Differences {
        let mut listed = Differences::new();
        for line in self.lines.iter().filter(|line| !line["key_hex"].is_null()) {
            let text = |field: &str| line[field].as_str().unwrap().to_owned();
            let key = hex::decode(text("key_hex")).unwrap();
            assert_eq!(line["type"], "row");
            assert_eq!(
                line.get("key").and_then(Value::as_str),
                str::from_utf8(&key).ok()
            );
            assert!(
                listed.insert((text("cf"), key), text("kind")).is_none(),
                "twice: {line}"
            );
        }
        listed
    }

    #[track_caller]
    pub(crate) fn count(&self, field: &str) -> u64 {
        self.summary[field].as_u64().unwrap()
    }
}

/// Two families, with ten rows of each kind between them.
pub(crate) fn drifted() -> (Rows, Rows) {
    let left = join([rows("default", 0..300, "v"), rows("users", 0..500, "v")]);
    let right = join([
        rows("default", 4..303, "v"),
        rows("users", 6..507, "v"),
        rows("users", 50..60, "new"),
    ]);
    (left, right)
}
