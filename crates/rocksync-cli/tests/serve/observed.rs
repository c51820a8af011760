//! A server whose log, metrics and status are read as an operator would read them.

use std::fs::{self, File};
use std::io::{Read, Write};
use std::net::TcpStream;
use std::path::{Path, PathBuf};

use serde_json::Value;

use crate::process::{Served, eventually, json, rocksync};

pub(crate) struct Observed {
    pub(crate) served: Served,
    dir: PathBuf,
    log: PathBuf,
    metrics: String,
}

impl Observed {
    /// `args` begin with the database, beside which the log is kept.
    pub(crate) fn start(dir: &Path, args: &str) -> Self {
        let log = dir.join(format!("{}.log", args.split(' ').next().unwrap()));
        let args = format!("serve --listen 127.0.0.1:0 --metrics 127.0.0.1:0 {args}");
        let mut served = Served::spawn(rocksync(dir, &args).stderr(File::create(&log).unwrap()));
        let line = served.process.line();
        let address = line.strip_prefix("metrics on http://").unwrap();
        Self {
            metrics: address.strip_suffix("/metrics").unwrap().to_owned(),
            dir: dir.to_owned(),
            served,
            log,
        }
    }

    pub(crate) fn url(&self) -> &str {
        &self.served.url
    }

    pub(crate) fn signal(&self, name: &str) {
        self.served.process.signal(name);
    }

    pub(crate) fn stop(self) {
        self.served.stop("TERM");
    }

    pub(crate) fn log(&self) -> String {
        String::from_utf8_lossy(&fs::read(&self.log).unwrap()).into_owned()
    }

    #[track_caller]
    pub(crate) fn wait_for_log(&self, words: &str) {
        eventually(words, || self.log().contains(words));
    }

    /// Sends SIGHUP, and gives the line of the log that says what came of it.
    #[track_caller]
    pub(crate) fn reload(&self) -> String {
        let before = self.log().len();
        self.signal("HUP");
        let outcome = || {
            let log = self.log();
            let mut lines = log[before..].split_inclusive('\n');
            lines
                .find(|line| line.contains("reload") && line.ends_with('\n'))
                .map(str::to_owned)
        };
        eventually("it reloads", || outcome().is_some());
        outcome().unwrap()
    }

    /// The whole HTTP response from the metrics endpoint.
    pub(crate) fn get(&self, path: &str) -> String {
        let mut socket = TcpStream::connect(&self.metrics).unwrap();
        write!(
            socket,
            "GET {path} HTTP/1.1\r\nHost: {}\r\n\r\n",
            self.metrics
        )
        .unwrap();
        let mut page = String::new();
        socket.read_to_string(&mut page).unwrap();
        page
    }

    /// The sum of the series of a metric whose labels contain `labels`, if there is any.
    pub(crate) fn metric(&self, name: &str, labels: &str) -> Option<f64> {
        let value = |line: &str| {
            let (series, value) = line.rsplit_once(' ')?;
            let is_wanted = series.split('{').next() == Some(name) && series.contains(labels);
            is_wanted.then(|| value.parse::<f64>().unwrap())
        };
        self.get("/metrics")
            .lines()
            .filter_map(value)
            .reduce(|sum, value| sum + value)
    }

    /// How many of the job's exchanges have ended with an outcome that begins so.
    pub(crate) fn exchanges(&self, outcome: &str) -> f64 {
        let label = format!("outcome=\"{outcome}");
        self.metric("rocksync_peer_exchanges_total", &label)
            .unwrap_or(0.0)
    }

    pub(crate) fn status(&self) -> Value {
        json(&self.dir, &format!("status {}", self.url()), 0)
            .pop()
            .unwrap()
    }

    pub(crate) fn job(&self) -> Value {
        self.status()["job"].take()
    }
}
