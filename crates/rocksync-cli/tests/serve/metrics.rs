//! The metrics follow Prometheus's conventions, and no name or message disturbs them or the log.

use std::collections::BTreeSet;
use std::fs::{self, File};
use std::path::Path;
use std::process::Output;

use rocksync_grpc::{Client, ClientConfig};

use crate::observed::Observed;
use crate::process::*;
use crate::tools::{follow_the_recipe, in_project, tool};

/// promtool's exit code for a page that it cannot read.
const UNREADABLE: Option<i32> = Some(1);

/// What promtool says of the page, and the lines of it that are samples.
fn checked_samples(dir: &Path, served: &Observed) -> (Output, Vec<String>) {
    let response = served.get("/metrics");
    let page = response.split_once("\r\n\r\n").unwrap().1;
    fs::write(dir.join("page"), page).unwrap();
    let mut promtool = tool(dir, "promtool check metrics");
    let verdict = promtool
        .stdin(File::open(dir.join("page")).unwrap())
        .output();
    let is_sample = |line: &&str| !line.is_empty() && !line.starts_with('#');
    let samples = page.lines().filter(is_sample).map(str::to_owned);
    (verdict.unwrap(), samples.collect())
}

#[test]
fn every_metric_has_help_and_the_database_and_every_counter_starts_at_zero() {
    let dir = tempfile::tempdir().unwrap();
    let dir = dir.path();
    create(dir.join("db"), &Rows::new());
    create(dir.join("peer"), &Rows::new());
    // A first indexing would be counted.
    json(dir, "status db", 0);
    follow_the_recipe(dir);
    let peer = Served::start(dir, "peer");
    let job = format!("--peer {} --interval 300d --jitter 1", peer.url);
    let served = Observed::start(
        dir,
        &format!("db {job} --tls-cert cert.pem --tls-key key.pem"),
    );
    eventually("it is ready", || {
        served.metric("rocksync_ready", "") == Some(1.0)
    });

    let (verdict, samples) = checked_samples(dir, &served);
    assert!(verdict.status.success(), "{verdict:?}");
    let database = format!(
        "database=\"{}\"",
        dir.join("db").canonicalize().unwrap().display()
    );
    for sample in &samples {
        assert!(sample.contains(&database), "{sample}");
        assert!(
            !sample.contains("_total{") || sample.ends_with(" 0"),
            "{sample}"
        );
    }
    // An alert on a series that is not there from the start would miss its first rise.
    let alerts = fs::read_to_string(in_project("deploy/alerts.yml")).unwrap();
    let manual = include_str!("../../../../docs/operating.md");
    let words = |text: &str| -> BTreeSet<String> {
        let words = text.split(|c: char| !c.is_ascii_lowercase() && c != '_');
        words
            .filter(|word| word.starts_with("rocksync_"))
            .map(str::to_owned)
            .collect()
    };
    let shown = words(&samples.join("\n"));
    assert_eq!(words(&alerts).difference(&shown).next(), None);
    assert_eq!(shown.difference(&words(manual)).next(), None);
    assert_eq!(
        served.metric("rocksync_peer_exchanges_total", "\"refused\""),
        Some(0.0)
    );
    assert_eq!(
        served.metric("rocksync_server_calls_total", "\"busy\""),
        Some(0.0)
    );
}

#[test]
fn calls_that_are_answered_count_as_ok_however_their_client_exits() {
    let dir = tempfile::tempdir().unwrap();
    let dir = dir.path();
    create(dir.join("db"), &numbered(0..10));
    let served = Observed::start(dir, "db");
    for _ in 0..50 {
        served.status();
    }
    for _ in 0..10 {
        json(
            dir,
            &format!("export {} --output sketch --capacity 1", served.url()),
            0,
        );
    }
    rocksync_protocol::status(&Client::new(served.url(), ClientConfig::default()).unwrap())
        .unwrap();
    let calls = |labels| served.metric("rocksync_server_calls_total", labels);
    // Each export asks for the status first.
    eventually("all are counted", || calls("") >= Some(71.0));
    assert_eq!(calls("outcome=\"ok\""), calls(""));
    assert_eq!(calls("method=\"exchange\""), Some(10.0));
}

#[test]
fn odd_names_stay_text_and_stay_apart() {
    let dir = tempfile::tempdir().unwrap();
    let dir = dir.path();
    let names = [
        "a\\",
        "a\\\\",
        "a\\\"",
        "a\"",
        "\x1b[2J",
        "\\x1b[2J",
        "b\u{202e}c",
        "b\nc",
    ];
    create_families(dir.join("db"), &names, "value");
    create(dir.join("peer"), &Rows::new());
    let peer = Served::start(dir, "peer");
    let served = Observed::start(dir, &format!("db --peer {} --interval 50ms", peer.url));
    eventually("it has compared", || served.exchanges("") > 1.0);
    eventually("every family is shown", || {
        served.metric("rocksync_rows", "") == Some(names.len() as f64)
    });

    let status = ended(&mut rocksync(dir, &format!("status {}", served.url())), 0).stdout;
    for text in [
        served.get("/metrics"),
        served.log(),
        String::from_utf8(status).unwrap(),
    ] {
        assert!(
            text.contains("[2J") && !text.contains(['\x1b', '\u{202e}']),
            "{text}"
        );
    }
    assert!(served.log().lines().all(|line| line.contains("rocksync")));
    let (verdict, samples) = checked_samples(dir, &served);
    assert_ne!(verdict.status.code(), UNREADABLE, "{verdict:?}");
    let series: BTreeSet<_> = samples
        .iter()
        .map(|line| line.rsplit_once(' ').unwrap().0)
        .collect();
    assert_eq!(series.len(), samples.len());
}
