//! Programs in another language, which share no code with rocksync.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use crate::certificates::Certificates;
use crate::process::{Process, Rows, Served, create, ended, json, numbered, trouble};
use crate::tools::{in_project, tool};

fn python(dir: &Path) -> Command {
    tool(dir, "python")
}

/// Each file's length and time of change.
fn files(dir: &Path) -> BTreeMap<PathBuf, (u64, std::time::SystemTime)> {
    let entries = fs::read_dir(dir).unwrap().map(Result::unwrap);
    entries
        .map(|entry| (entry.path(), entry.metadata().unwrap()))
        .map(|(path, metadata)| (path, (metadata.len(), metadata.modified().unwrap())))
        .collect()
}

/// Returns the server's status at the end.
fn follow_a_writer(logs: &str) -> String {
    let dir = tempfile::tempdir().unwrap();
    let dir = dir.path();
    let script = in_project("crates/rocksync-cli/tests/serve/writer.py");
    let mut writer = Process::spawn(python(dir).arg(script).args(["live", logs]));
    let mut steps = |command| writer.ask(command).parse::<u64>().unwrap();
    steps("count");
    create(dir.join("empty"), &Rows::new());
    for args in [
        "diff empty live",
        "status live",
        "serve live --listen 127.0.0.1:0",
    ] {
        assert!(trouble(dir, args).contains("--follow"), "{args}");
    }

    // The writer's step N puts row N, and every fifth step deletes row N - 3 in the same batch.
    let after = |steps: u64| -> BTreeSet<u64> {
        (0..steps)
            .filter(|row| row % 5 != 1 || row + 3 >= steps)
            .collect()
    };
    let served = Served::start(dir, "live --follow");
    let seen = || -> BTreeSet<u64> {
        let lines = json(dir, &format!("diff empty {}", served.url), 1);
        lines
            .iter()
            .filter_map(|line| line["key"].as_str()?.parse().ok())
            .collect()
    };
    for _ in 0..8 {
        let written_before = steps("count");
        let seen = seen();
        let reached = seen.last().unwrap() + 1;
        assert!(
            reached >= written_before,
            "saw {reached} steps of {written_before}"
        );
        assert!(seen == after(reached), "not the state after step {reached}");
    }

    let total = steps("close");
    assert!(writer.wait().success());
    let untouched = files(&dir.join("live"));
    assert!(seen() == after(total));
    let refusal = trouble(
        dir,
        &format!("sync empty {} --allow-mass-delete", served.url),
    );
    assert!(refusal.contains("read-only"), "{refusal}");
    let status = format!("{:?}", json(dir, &format!("status {}", served.url), 0));
    served.stop("TERM");
    assert_eq!(files(&dir.join("live")), untouched);
    println!("{logs}: 8 exact diffs during {total} writes");
    status
}

#[test]
fn each_diff_sees_all_that_a_writer_wrote_before_when_it_keeps_its_logs() {
    let status = follow_a_writer("keep-logs");
    assert!(!status.contains("wal_ttl_seconds"), "{status}");
}

#[test]
fn each_diff_sees_all_that_a_writer_wrote_before_when_it_deletes_its_logs() {
    // A log that comes and goes before rocksync is told of it still costs a rescan.
    let status = follow_a_writer("delete-logs");
    assert_eq!(
        status.contains("wal_ttl_seconds"),
        status.contains("rescanned"),
        "{status}"
    );
}

#[test]
fn a_client_generated_from_the_proto_reads_the_status_and_fetches_a_sketch() {
    let dir = tempfile::tempdir().unwrap();
    let dir = dir.path();
    fs::copy(
        in_project("crates/rocksync-grpc/proto/rocksync/v1/replica.proto"),
        dir.join("replica.proto"),
    )
    .unwrap();
    let generate = "-m grpc_tools.protoc -I. --python_out=. --grpc_python_out=. replica.proto";
    ended(python(dir).args(generate.split(' ')), 0);

    create(dir.join("served"), &numbered(0..1000));
    create(dir.join("local"), &numbered(3..1002));
    let certificates = Certificates::new(dir, "our");
    fs::write(dir.join("token"), "s3cret\n").unwrap();
    let served = Served::start(
        dir,
        "served --token-file token --tls-cert our-cert.pem --tls-key our-key.pem",
    );
    let mut client = python(dir);
    client
        .arg(in_project("examples/fetch_sketch.py"))
        .env("PYTHONPATH", dir);
    client.args([&served.address().to_string(), "default", "100", "fetched"]);
    client.arg("--tls-ca").arg(&certificates.authority);

    let refused = ended(client.env("ROCKSYNC_TOKEN", "guess"), 1).stderr;
    assert!(String::from_utf8_lossy(&refused).contains("UNAUTHENTICATED"));
    let printed = ended(client.env("ROCKSYNC_TOKEN", "s3cret"), 0).stdout;
    let printed = String::from_utf8(printed).unwrap();
    assert!(
        printed.contains("default: 1000 rows, bch, READINESS_READY"),
        "{printed}"
    );

    let summary = json(dir, "diff local fetched", 1).pop().unwrap();
    assert_eq!(
        (&summary["only_left"], &summary["only_right"]),
        (&2.into(), &3.into())
    );
}
