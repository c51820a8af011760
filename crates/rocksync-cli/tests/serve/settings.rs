//! Mistakes in the flags and in the config file.

use std::fs;
use std::net::TcpListener;

use crate::process::*;

#[test]
fn a_mistake_in_the_file_names_the_key_and_the_line() {
    let dir = tempfile::tempdir().unwrap();
    let dir = dir.path();
    create(dir.join("db"), &numbered(0..1));
    for (setting, key, problem) in [
        ("intervall = '1s'", "intervall", "did you mean `interval`"),
        ("interval = 30", "interval", "unit"),
        ("interval = 30s", "interval", "not valid TOML"),
        ("interval = '0s'", "interval", "above zero"),
        ("interval = '5M'", "interval", "5m for minutes, or 5months"),
        ("bytes-per-second = '8Mb'", "bytes-per-second", "bits"),
        ("windows = ['Mon 25:00-26:00']", "windows", "HH:MM"),
        ("time-zone = 'Berlin'", "time-zone", "Europe/Berlin"),
        ("jitter = 1.5", "jitter", "from 0 to 1"),
        ("policy = 'newest'", "policy", "choose one of"),
        ("writable = 'yes'", "writable", "true or false"),
        ("max-exchanges = -1", "max-exchanges", "invalid digit"),
        ("max_exchanges = 0", "max_exchanges", "from 1 to"),
        ("max-exchanges = [1, 2]", "max-exchanges", "not this array"),
        ("peers = ['localhost:1']", "peers", "no scheme"),
        (
            "peers = ['http://me:s3cret@localhost:1']",
            "peers",
            "credential",
        ),
        ("token = 's3cret'", "token", "did you mean `token-file`"),
        ("token-file = 'missing'", "token-file", "cannot use"),
        ("tls-cert = 'cert.pem'", "tls-cert", "needs --tls-key"),
        ("config = 'other.toml'", "config", "no such setting"),
        ("listen = '127.0.0.1:0'", "listen", "duplicate"),
        ("[job]", "job", "no tables"),
    ] {
        fs::write(
            dir.join("serve.toml"),
            format!("# A replica\nlisten = '127.0.0.1:0'\n{setting}\n"),
        )
        .unwrap();
        let message = trouble(dir, "serve db --config serve.toml --check");
        let place = format!("serve.toml, line 3, key `{key}`");
        assert!(
            message.contains(&place) && message.contains(problem),
            "{setting}: {message}"
        );
        assert!(!message.contains("s3cret"), "{message}");
    }
    assert!(!dir.join("db.rocksync").exists());
}

#[test]
fn flags_override_the_file_whose_paths_start_at_its_own_directory() {
    let dir = tempfile::tempdir().unwrap();
    let dir = dir.path();
    create(dir.join("db"), &numbered(0..1));
    fs::create_dir(dir.join("etc")).unwrap();
    fs::write(dir.join("etc/token"), "s3cret").unwrap();
    let settings = "\u{feff}listen = \"127.0.0.1:0\"\r\ntoken_file = \"token\"\r\nwritable = false\r\n\
                    max-exchanges = 0x10\r\nrows-per-second = 1_000\r\ninterval = \"1m\"\r\n";
    fs::write(dir.join("etc/serve.toml"), settings).unwrap();
    let printed = ended(
        &mut rocksync(
            dir,
            "serve db --config etc/serve.toml --interval 5s --check",
        ),
        0,
    )
    .stdout;
    let expected = [
        "--listen=127.0.0.1:0",
        "--token-file=etc/token",
        "--max-exchanges=16",
        "--rows-per-second=1000",
        "--interval=5s",
    ];
    assert_eq!(
        String::from_utf8(printed)
            .unwrap()
            .lines()
            .collect::<Vec<_>>(),
        expected
    );

    fs::write(dir.join("etc/serve.toml"), b"\nlisten = '\xe9'").unwrap();
    let message = trouble(dir, "serve db --config etc/serve.toml");
    assert!(
        message.contains("line 2: not Unicode text; save the file as UTF-8"),
        "{message}"
    );
}

#[test]
fn files_that_windows_saved_as_utf_16_work() {
    let dir = tempfile::tempdir().unwrap();
    let dir = dir.path();
    create(dir.join("db"), &numbered(0..1));
    fs::write(dir.join("plain"), "s3cret").unwrap();
    for unit in [u16::to_le_bytes, u16::to_be_bytes] {
        let save = |name: &str, text: &str| {
            let text = format!("\u{feff}{text}\r\n");
            fs::write(
                dir.join(name),
                Vec::from_iter(text.encode_utf16().flat_map(unit)),
            )
            .unwrap();
        };
        save("tökén", "s3cret");
        save("serve.toml", "token-file = 'tökén'");
        let served = Served::start(dir, "db --config serve.toml");
        let status = format!("status {}", served.url);
        assert!(trouble(dir, &status).contains("needs a token"));
        json(dir, &format!("{status} --token-file plain"), 0);
        json(dir, &format!("{status} --token-file tökén"), 0);
        save("serve.toml", "\r\ninterval = 5");
        assert!(trouble(dir, "serve db --config serve.toml").contains("line 2, key `interval`"));
    }
}

#[test]
fn an_ambiguous_time_is_refused_wherever_it_is_typed() {
    let dir = tempfile::tempdir().unwrap();
    let dir = dir.path();
    create(dir.join("db"), &numbered(0..1));
    let serve = "serve db --listen 127.0.0.1:0 --check";
    for (args, spellings) in [
        (
            format!("{serve} --interval 5M"),
            "5m for minutes, or 5months for months",
        ),
        (
            format!("{serve} --stamp-writes --tombstone-grace 1h30M"),
            "1h30m for minutes",
        ),
        ("diff db other --time-limit 5M".into(), "5months"),
    ] {
        let message = trouble(dir, &args);
        assert!(message.contains(spellings), "{message}");
    }
    for time in ["5m", "5months"] {
        ended(&mut rocksync(dir, &format!("{serve} --interval {time}")), 0);
    }
}

#[test]
fn the_manuals_file_is_valid() {
    let dir = tempfile::tempdir().unwrap();
    let dir = dir.path();
    create(dir.join("db"), &numbered(0..1));
    crate::certificates::Certificates::new(dir, "replica");
    fs::write(dir.join("token"), "s3cret").unwrap();
    let manual = include_str!("../../../../docs/network.md");
    let settings = manual
        .split("```toml\n")
        .nth(1)
        .unwrap()
        .split("```")
        .next()
        .unwrap();
    fs::write(dir.join("serve.toml"), settings).unwrap();
    ended(
        &mut rocksync(dir, "serve db --config serve.toml --check"),
        0,
    );
}

#[test]
fn unsafe_or_contradictory_flags_are_refused_before_the_database_is_opened() {
    let dir = tempfile::tempdir().unwrap();
    let dir = dir.path();
    create(dir.join("db"), &numbered(0..1));
    let taken = TcpListener::bind("127.0.0.1:0").unwrap();
    let peer = format!("--peer http://{}", taken.local_addr().unwrap());
    for (flags, remedy) in [
        (String::new(), "--listen"),
        ("--listen 0.0.0.0:0 --check".into(), "--insecure"),
        (
            "--listen 127.0.0.1:0 --metrics 0.0.0.0:0 --check".into(),
            "--public-metrics",
        ),
        (
            "--listen 127.0.0.1:0 --follow --writable".into(),
            "--follow",
        ),
        (
            format!("--listen 127.0.0.1:0 --follow --policy mirror {peer}"),
            "--direction push",
        ),
        (
            "--listen 127.0.0.1:0 --tls-client-ca ca.pem".into(),
            "--tls-client-ca",
        ),
        ("--listen 127.0.0.1:0 --cf users".into(), "unknown family"),
    ] {
        let message = trouble(dir, &format!("serve db {flags}"));
        assert!(message.contains(remedy), "{flags}: {message}");
    }
    ended(
        rocksync(dir, "serve db --listen 127.0.0.1:0 --check").env("ROCKSYNC_TOKEN", ""),
        2,
    );
    assert!(!dir.join("db.rocksync").exists());

    let message = trouble(
        dir,
        &format!("serve db --listen {}", taken.local_addr().unwrap()),
    );
    assert!(message.contains("choose another address"), "{message}");
}
