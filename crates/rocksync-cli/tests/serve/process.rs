//! Child processes that are spoken to line by line, and the databases that they serve.

use std::collections::BTreeMap;
use std::io::{BufRead, BufReader, Lines, Write};
use std::net::SocketAddr;
use std::ops::Range;
use std::path::Path;
use std::process::{Child, ChildStdout, Command, ExitStatus, Output, Stdio};
use std::time::{Duration, Instant};

use rocksync::rocksdb::{DB, IteratorMode, Options, WriteBatch};
use serde_json::Value;

pub(crate) type Rows = BTreeMap<Vec<u8>, Vec<u8>>;

/// A child that is killed when it is dropped.
pub(crate) struct Process {
    child: Child,
    lines: Lines<BufReader<ChildStdout>>,
}

impl Process {
    pub(crate) fn spawn(command: &mut Command) -> Self {
        let mut child = command
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .spawn()
            .unwrap();
        let lines = BufReader::new(child.stdout.take().unwrap()).lines();
        Self { child, lines }
    }

    pub(crate) fn id(&self) -> u32 {
        self.child.id()
    }

    pub(crate) fn line(&mut self) -> String {
        self.lines.next().expect("the process ended").unwrap()
    }

    pub(crate) fn ask(&mut self, line: &str) -> String {
        writeln!(self.child.stdin.as_mut().unwrap(), "{line}").unwrap();
        self.line()
    }

    pub(crate) fn signal(&self, name: &str) {
        let kill = format!("kill -{name} {}", self.id());
        assert!(
            Command::new("sh")
                .args(["-c", &kill])
                .status()
                .unwrap()
                .success()
        );
    }

    pub(crate) fn has_ended(&mut self) -> bool {
        self.child.try_wait().unwrap().is_some()
    }

    /// Closes its input, and waits for it to end.
    pub(crate) fn wait(&mut self) -> ExitStatus {
        self.child.wait().unwrap()
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

/// A running `rocksync serve`.
pub(crate) struct Served {
    pub(crate) process: Process,
    pub(crate) url: String,
}

impl Served {
    /// Runs `rocksync serve --listen 127.0.0.1:0 ARGS` in `dir`.
    pub(crate) fn start(dir: &Path, args: &str) -> Self {
        Self::spawn(&mut rocksync(
            dir,
            &format!("serve --listen 127.0.0.1:0 {args}"),
        ))
    }

    pub(crate) fn spawn(command: &mut Command) -> Self {
        let mut process = Process::spawn(command);
        let url = process
            .line()
            .strip_prefix("listening on ")
            .unwrap()
            .to_owned();
        Self { process, url }
    }

    pub(crate) fn address(&self) -> SocketAddr {
        self.url.split_once("://").unwrap().1.parse().unwrap()
    }

    pub(crate) fn stop(mut self, signal: &str) {
        self.process.signal(signal);
        assert_eq!(self.process.wait().code(), Some(0));
    }
}

/// The binary, run in `dir` with these words as its arguments.
pub(crate) fn rocksync(dir: &Path, args: &str) -> Command {
    // To see a test fail on another version.
    let other = std::env::var_os("ROCKSYNC_TEST_BINARY");
    let mut command = Command::new(other.unwrap_or(env!("CARGO_BIN_EXE_rocksync").into()));
    command.current_dir(dir).args(args.split_whitespace());
    command.env_remove("ROCKSYNC_TOKEN").env_remove("RUST_LOG");
    command
}

/// The JSON lines of a command that must end with `code`.
#[track_caller]
pub(crate) fn json(dir: &Path, args: &str, code: i32) -> Vec<Value> {
    let output = ended(rocksync(dir, args).arg("--json"), code);
    let lines = output.stdout.lines().map(Result::unwrap);
    lines
        .map(|line| serde_json::from_str(&line).unwrap())
        .collect()
}

/// The message of a command that must end in trouble.
#[track_caller]
pub(crate) fn trouble(dir: &Path, args: &str) -> String {
    String::from_utf8(ended(&mut rocksync(dir, args), 2).stderr).unwrap()
}

#[track_caller]
pub(crate) fn ended(command: &mut Command, code: i32) -> Output {
    let output = command.output().unwrap();
    let complaint = String::from_utf8_lossy(&output.stderr);
    assert_eq!(output.status.code(), Some(code), "{command:?}: {complaint}");
    output
}

/// A row with a 16-byte key for each number.
pub(crate) fn numbered(numbers: Range<u64>) -> Rows {
    let key = |number: u64| format!("{:016x}", number.wrapping_mul(0x9e37_79b9_7f4a_7c15));
    numbers
        .map(|number| (key(number).into(), number.to_string().into()))
        .collect()
}

/// About `total` bytes that do not compress, in rows of `each` bytes from the number `first` on.
pub(crate) fn bulky(first: u64, total: usize, each: usize) -> Rows {
    let mut rows = numbered(first..first + (total / each) as u64);
    for (key, value) in &mut rows {
        value.resize(each, 0);
        blake3::Hasher::new().update(key).finalize_xof().fill(value);
    }
    rows
}

pub(crate) fn create(path: impl AsRef<Path>, rows: &Rows) {
    let mut batch = WriteBatch::default();
    rows.iter().for_each(|(key, value)| batch.put(key, value));
    DB::open_default(path).unwrap().write(batch).unwrap();
}

/// A database whose default family is empty, with one row of `value` in each of `families`.
pub(crate) fn create_families(path: impl AsRef<Path>, families: &[&str], value: &str) {
    let mut options = Options::default();
    options.create_if_missing(true);
    options.create_missing_column_families(true);
    let db = DB::open_cf(&options, path, families).unwrap();
    for family in families {
        db.put_cf(db.cf_handle(family).unwrap(), "key", value)
            .unwrap();
    }
}

pub(crate) fn scan(db: &DB) -> Rows {
    let rows = db.iterator(IteratorMode::Start).map(Result::unwrap);
    rows.map(|(key, value)| (key.into(), value.into()))
        .collect()
}

/// Every row of a database that is not in use, read without rocksync.
pub(crate) fn scan_closed(path: impl AsRef<Path>) -> Rows {
    scan(&DB::open_for_read_only(&Options::default(), path, false).unwrap())
}

/// Waits for something that must happen. The limit only turns a hang into a failure.
#[track_caller]
pub(crate) fn eventually(what: &str, mut happened: impl FnMut() -> bool) {
    let started = Instant::now();
    while !happened() {
        assert!(started.elapsed() < Duration::from_secs(90), "never: {what}");
        std::thread::sleep(Duration::from_millis(50));
    }
}
