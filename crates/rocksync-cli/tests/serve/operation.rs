//! A server's life: its job, its metrics, its credentials and its end.

use std::fs;
use std::io::{Read, Write};
use std::net::TcpStream;
use std::time::{SystemTime, UNIX_EPOCH};

use rocksync::rocksdb::{DB, Options};

use crate::certificates::Certificates;
use crate::process::*;

fn get(address: &str, path: &str) -> String {
    let mut socket = TcpStream::connect(address).unwrap();
    write!(socket, "GET {path} HTTP/1.1\r\nHost: {address}\r\n\r\n").unwrap();
    let mut page = String::new();
    socket.read_to_string(&mut page).unwrap();
    page
}

fn metrics_address(served: &mut Served) -> String {
    let line = served.process.line();
    let address = line.strip_prefix("metrics on http://").unwrap();
    address.strip_suffix("/metrics").unwrap().to_owned()
}

fn metric(address: &str, series: &str) -> Option<f64> {
    let page = get(address, "/metrics");
    page.lines()
        .find_map(|line| line.strip_prefix(series)?.strip_prefix(' ')?.parse().ok())
}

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
        let settings = format!(
            "metrics = '127.0.0.1:0'\npolicy = 'mirror'\ninterval = '100ms'\npeers = ['{peer}']\n"
        );
        fs::write(dir.join("serve.toml"), settings).unwrap();
    };
    configure(&first.url);
    let started = SystemTime::now()
        .duration_since(UNIX_EPOCH)
        .unwrap()
        .as_secs_f64();
    let mut served = Served::start(dir, "db --config serve.toml");
    let address = metrics_address(&mut served);
    let of_peer = |name: &str, peer: &Served| {
        metric(
            &address,
            &format!("rocksync_peer_{name}{{peer=\"{}\"}}", peer.url),
        )
    };
    let agreed = |peer| of_peer("last_agreement_timestamp_seconds", peer);

    eventually("it agrees with the first", || {
        agreed(&first) > Some(started)
    });
    assert_eq!(of_peer("repaired_rows_total", &first), Some(30.0));
    assert!(of_peer("bytes_total", &first) > Some(30.0 * 16.0));
    eventually("the gauges follow", || {
        metric(&address, "rocksync_rows{family=\"default\"}") == Some(130.0)
    });
    assert_eq!(
        metric(&address, "rocksync_ready{family=\"default\"}"),
        Some(1.0)
    );
    assert_eq!(metric(&address, "rocksync_differences_total"), Some(30.0));
    assert!(
        metric(&address, "rocksync_lag_writes")
            .and(metric(&address, "rocksync_queue_bytes"))
            .is_some()
    );
    assert!(get(&address, "/").starts_with("HTTP/1.1 404"));
    let refusal = trouble(dir, &format!("sync {} {}", second.url, served.url));
    assert!(refusal.contains("read-only"), "{refusal}");

    configure("not a URL");
    served.process.signal("HUP");
    eventually("the mistake is counted", || {
        metric(&address, "rocksync_config_reload_failed") == Some(1.0)
    });
    let before = agreed(&first);
    eventually("the old list stays", || agreed(&first) > before);

    configure(&second.url);
    served.process.signal("HUP");
    eventually("it agrees with the second", || {
        agreed(&second) > Some(started)
    });
    assert!(agreed(&first).unwrap().is_nan());

    let page = get(&address, "/metrics");
    let manual = include_str!("../../../../docs/operating.md");
    for name in page
        .lines()
        .filter_map(|line| line.strip_prefix("# TYPE ")?.split(' ').next())
    {
        assert!(manual.contains(name), "{name} is not in docs/operating.md");
    }
    served.stop("TERM");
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
