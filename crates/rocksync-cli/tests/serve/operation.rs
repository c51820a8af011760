//! A server's life: its job, its metrics, its credentials and its end.

use std::fs;
use std::time::{SystemTime, UNIX_EPOCH};

use rocksync::rocksdb::{DB, Options};

use crate::certificates::Certificates;
use crate::observed::Observed;
use crate::process::*;

#[test]
fn a_signal_stops_it_cleanly_so_that_the_next_start_scans_nothing() {
    for (signal, flags) in [("TERM", "db --writable"), ("INT", "db")] {
        let dir = tempfile::tempdir().unwrap();
        let dir = dir.path();
        create(dir.join("db"), &numbered(0..500));
        create(dir.join("source"), &numbered(0..510));
        let served = Served::start(dir, flags);
        let writable = flags.contains("--writable");
        json(dir, &format!("diff source {}", served.url), 1);
        ended(
            &mut rocksync(dir, &format!("sync source {}", served.url)),
            if writable { 0 } else { 2 },
        );
        served.stop(signal);

        let summary = json(dir, "diff source db", i32::from(!writable))
            .pop()
            .unwrap();
        assert_eq!(summary["rows_scanned"], 0);
        assert_eq!(
            scan_closed(dir.join("db")).len(),
            if writable { 510 } else { 500 }
        );
    }
}

#[test]
fn the_job_runs_from_a_file_shows_in_the_metrics_and_takes_new_peers_on_sighup() {
    let dir = tempfile::tempdir().unwrap();
    let dir = dir.path();
    for (name, rows) in [("db", 0..100), ("first", 0..130), ("second", 0..150)] {
        create(dir.join(name), &numbered(rows));
    }
    let [first, second] = ["first", "second"].map(|name| Served::start(dir, name));
    let configure = |peer: &str| {
        let settings = format!("policy = 'mirror'\ninterval = '100ms'\npeers = ['{peer}']\n");
        fs::write(dir.join("serve.toml"), settings).unwrap();
    };
    configure(&first.url);
    let started = SystemTime::now()
        .duration_since(UNIX_EPOCH)
        .unwrap()
        .as_secs_f64();
    let served = Observed::start(dir, "db --config serve.toml");
    let of_peer = |name: &str, peer: &Served| {
        let label = format!("peer=\"{}\"", peer.url);
        served.metric(&format!("rocksync_peer_{name}"), &label)
    };
    let agreed = |peer| of_peer("last_agreement_timestamp_seconds", peer);

    eventually("it agrees with the first", || {
        agreed(&first) > Some(started)
    });
    assert_eq!(of_peer("repaired_rows_total", &first), Some(30.0));
    assert!(of_peer("bytes_total", &first) > Some(30.0 * 16.0));
    eventually("the gauges follow", || {
        served.metric("rocksync_rows", "family=\"default\"") == Some(130.0)
    });
    assert_eq!(
        served.metric("rocksync_ready", "family=\"default\""),
        Some(1.0)
    );
    assert_eq!(served.metric("rocksync_differences_total", ""), Some(30.0));
    assert!(
        served
            .metric("rocksync_lag_writes", "")
            .and(served.metric("rocksync_queue_bytes", ""))
            .is_some()
    );
    assert!(served.get("/").starts_with("HTTP/1.1 404"));
    let refusal = trouble(dir, &format!("sync {} {}", second.url, served.url()));
    assert!(refusal.contains("read-only"), "{refusal}");

    configure("not a URL");
    served.signal("HUP");
    eventually("the mistake is counted", || {
        served.metric("rocksync_config_reload_failed", "") == Some(1.0)
    });
    let before = agreed(&first);
    eventually("the old list stays", || agreed(&first) > before);

    configure(&second.url);
    served.signal("HUP");
    eventually("it agrees with the second", || {
        agreed(&second) > Some(started)
    });
    assert!(agreed(&first).unwrap().is_nan());

    let page = served.get("/metrics");
    let manual = include_str!("../../../../docs/operating.md");
    for name in page
        .lines()
        .filter_map(|line| line.strip_prefix("# TYPE ")?.split(' ').next())
    {
        assert!(manual.contains(name), "{name} is not in docs/operating.md");
    }
    served.stop();
    assert!(scan_closed(dir.join("db")) == numbered(0..150));
}

#[test]
fn mutual_tls_and_a_token_guard_the_server_and_no_log_shows_a_secret_or_a_row() {
    let dir = tempfile::tempdir().unwrap();
    let dir = dir.path();
    let ours = Certificates::new(dir, "our");
    create(dir.join("db"), &Rows::new());
    create(
        dir.join("source"),
        &Rows::from([(b"private-key".into(), b"private-value".into())]),
    );
    let identity = format!(
        "--tls-cert {} --tls-key {}",
        ours.certificate.display(),
        ours.key.display()
    );
    let mut command = rocksync(
        dir,
        &format!("serve db --listen 127.0.0.1:0 --writable {identity} --tls-client-ca our-ca.pem"),
    );
    command
        .env("ROCKSYNC_TOKEN", "s3cret")
        .env("RUST_LOG", "trace");
    let served = Served::spawn(command.stderr(fs::File::create(dir.join("log")).unwrap()));
    assert!(served.url.starts_with("https://"));

    fs::write(dir.join("right"), "s3cret").unwrap();
    fs::write(dir.join("wrong"), "s3cret2").unwrap();
    let sync = format!("sync source {} --tls-ca our-ca.pem", served.url);
    for (flags, remedy) in [
        (
            format!("{identity} --token-file wrong"),
            "the token is wrong",
        ),
        (identity.clone(), "needs a token"),
        ("--token-file right".into(), "needs a client certificate"),
    ] {
        let message = trouble(dir, &format!("{sync} {flags}"));
        assert!(message.contains(remedy), "{message}");
    }
    let summary = json(dir, &format!("{sync} {identity} --token-file right"), 0)
        .pop()
        .unwrap();
    assert_eq!(summary["written"], 1);

    served.stop("TERM");
    let log = fs::read_to_string(dir.join("log")).unwrap();
    assert!(log.contains("refused a call"), "{log}");
    for secret in ["s3cret", "PRIVATE KEY", "private-key", "private-value"] {
        assert!(!log.contains(secret), "the log has {secret}");
    }
}

#[test]
fn a_family_that_is_not_served_is_neither_shown_nor_taken_for_empty() {
    let dir = tempfile::tempdir().unwrap();
    let dir = dir.path();
    let mut options = Options::default();
    options.create_if_missing(true);
    options.create_missing_column_families(true);
    for name in ["theirs", "ours"] {
        let db = DB::open_cf(&options, dir.join(name), ["private"]).unwrap();
        db.put(name, "row").unwrap();
        db.put_cf(db.cf_handle("private").unwrap(), name, "row")
            .unwrap();
    }
    let served = Served::start(dir, "theirs --cf default");
    let summary = json(dir, &format!("sync {} ours", served.url), 0)
        .pop()
        .unwrap();
    assert_eq!(
        (&summary["written"], &summary["deleted"]),
        (&1.into(), &1.into())
    );
    assert_eq!(summary["left_out"][0], "private");

    let asked = rocksync(dir, &format!("diff {} ours --cf private", served.url))
        .output()
        .unwrap();
    assert!(
        !String::from_utf8_lossy(&asked.stdout).contains("only_"),
        "{asked:?}"
    );
    assert!(!format!("{:?}", json(dir, &format!("status {}", served.url), 0)).contains("private"));
}

#[test]
fn the_job_names_a_family_that_the_peer_does_not_serve_and_claims_no_agreement() {
    let dir = tempfile::tempdir().unwrap();
    let dir = dir.path();
    for name in ["theirs", "ours"] {
        create_families(dir.join(name), &["users"], name);
    }
    let peer = Served::start(dir, "theirs --cf default");
    let served = Observed::start(dir, &format!("ours --peer {} --interval 50ms", peer.url));
    eventually("an exchange", || served.exchanges("") > 0.0);
    assert_eq!(served.exchanges("agreed"), 0.0);
    assert_eq!(
        served.metric("rocksync_peer_uncompared_families", ""),
        Some(1.0)
    );
    let status = &served.job()["peers"][0];
    assert!(status["last_agreement"].is_null());
    assert_eq!(status["uncompared"][0]["cf"], "users");
    assert_eq!(status["history"][0]["outcome"], "partial");
    served.wait_for_log("a family was not compared family=\"users\"");

    create(dir.join("plain"), &Rows::new());
    let summary = json(dir, &format!("diff plain {}", served.url()), 1)
        .pop()
        .unwrap();
    assert_eq!(
        summary["absent"],
        serde_json::json!([{"cf": "users", "side": "left"}])
    );
}

#[test]
fn sigterm_ends_a_server_that_is_stuck() {
    let dir = tempfile::tempdir().unwrap();
    let dir = dir.path();
    create(dir.join("db"), &numbered(0..10));
    let config = dir.join("serve.toml");
    fs::write(&config, "").unwrap();
    let mut served = Served::start(dir, "db --config serve.toml");
    // A read of this waits for as long as it is open for writing, as one of a dead disk would.
    fs::remove_file(&config).unwrap();
    ended(std::process::Command::new("mkfifo").arg(&config), 0);
    served.process.signal("HUP");
    let _silent = fs::File::create(&config).unwrap();
    served.process.signal("TERM");
    eventually("it ends", || served.process.has_ended());
    assert_eq!(served.process.wait().code(), Some(2));
    assert!(scan_closed(dir.join("db")) == numbered(0..10));
}

#[test]
fn a_read_only_server_gives_no_stale_answer_once_the_program_has_run() {
    let dir = tempfile::tempdir().unwrap();
    let dir = dir.path();
    create(dir.join("db"), &numbered(0..10));
    create(dir.join("copy"), &numbered(0..10));
    let served = Served::start(dir, "db");
    let diff = format!("diff copy {}", served.url);
    json(dir, &diff, 0);
    create(dir.join("db"), &numbered(10..11));
    assert!(trouble(dir, &diff).contains("--follow"));
}
