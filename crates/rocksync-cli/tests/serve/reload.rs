//! SIGHUP changes every setting, or none.

use std::fs;
use std::path::Path;
use std::sync::Mutex;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;

use rocksync::rocksdb::DB;

use crate::observed::Observed;
use crate::process::*;
use crate::tools::follow_the_recipe;

fn configure(dir: &Path, policy: &str, peer: &Served, more: &str) {
    let settings = format!(
        "policy = '{policy}'\npeer = '{}'\ninterval = '50ms'\n{more}\n",
        peer.url
    );
    fs::write(dir.join("serve.toml"), settings).unwrap();
}

#[test]
fn a_new_peer_never_meets_the_old_policy() {
    let dir = tempfile::tempdir().unwrap();
    let dir = dir.path();
    for (name, rows) in [("db", 1000), ("primary", 1000), ("backup", 600)] {
        create(dir.join(name), &numbered(0..rows));
    }
    let [primary, backup] = ["primary", "backup"].map(|name| Served::start(dir, name));
    configure(dir, "mirror", &primary, "");
    let served = Observed::start(dir, "db --config serve.toml");
    eventually("they agree", || served.exchanges("agreed") > 0.0);

    configure(dir, "compare", &backup, "");
    served.signal("HUP");
    let with_backup = || {
        served.metric(
            "rocksync_peer_exchanges_total",
            &format!("{}\"", backup.url),
        )
    };
    eventually("it meets the backup", || with_backup() >= Some(2.0));
    served.stop();
    assert_eq!(scan_closed(dir.join("db")).len(), 1000);
}

#[test]
fn a_server_that_only_read_begins_to_write_unless_the_program_has_the_database() {
    let dir = tempfile::tempdir().unwrap();
    let dir = dir.path();
    create(dir.join("db"), &numbered(0..90));
    create(dir.join("primary"), &numbered(0..100));
    let primary = Served::start(dir, "primary");
    configure(dir, "compare", &primary, "");
    let served = Observed::start(dir, "db --config serve.toml");
    eventually("they differ", || served.exchanges("differs") > 0.0);

    let program = DB::open_default(dir.join("db")).unwrap();
    configure(dir, "mirror", &primary, "");
    let refusal = served.reload();
    assert!(refusal.contains("line 1, key `policy`"), "{refusal}");
    drop(program);

    assert!(served.reload().contains("reloaded"));
    eventually("they agree", || served.exchanges("agreed") > 0.0);
    served.stop();
    assert!(scan_closed(dir.join("db")) == numbered(0..100));
}

#[test]
fn one_setting_that_is_wrong_or_needs_a_restart_keeps_all_the_old_ones() {
    let dir = tempfile::tempdir().unwrap();
    let dir = dir.path();
    create(dir.join("db"), &numbered(0..100));
    create(dir.join("backup"), &numbered(0..60));
    follow_the_recipe(dir);
    let backup = Served::start(dir, "backup");
    configure(dir, "compare", &backup, "");
    let served = Observed::start(dir, "db --config serve.toml");
    for (setting, problem) in [
        (
            "cf = 'default'",
            "key `cf`: this change of `cf` needs a restart",
        ),
        ("state-dir = 'other'", "`state-dir` needs a restart"),
        ("stamp-writes = true", "`stamp-writes` needs a restart"),
        (
            "tls-cert = 'cert.pem'\ntls-key = 'key.pem'",
            "`tls-cert` needs a restart",
        ),
        ("tls-ca = 'missing.pem'", "key `tls-ca`: cannot use"),
        ("max-connections = 0", "key `max-connections`"),
        ("jitter = 2", "key `jitter`"),
    ] {
        configure(
            dir,
            "mirror",
            &backup,
            &format!("token-file = 'token'\n{setting}"),
        );
        let refusal = served.reload();
        assert!(
            refusal.contains("line 5") && refusal.contains(problem),
            "{refusal}"
        );
        assert_eq!(
            served.metric("rocksync_config_reload_failed", ""),
            Some(1.0)
        );
        assert!(served.status()["warnings"].to_string().contains(problem));
        let before = served.exchanges("differs");
        eventually("it still compares", || served.exchanges("differs") > before);
    }
    configure(dir, "compare", &backup, "");
    served.reload();
    assert_eq!(
        served.metric("rocksync_config_reload_failed", ""),
        Some(0.0)
    );
    assert_eq!(served.status()["warnings"], serde_json::json!([]));
    served.stop();
    assert!(scan_closed(dir.join("db")) == numbered(0..100));
}

/// The flags of a client that uses the files in the directory `from`.
fn credentials(from: &str) -> String {
    format!(
        "--token-file {from}/token --tls-ca {from}/ca.pem --tls-cert {from}/cert.pem --tls-key {from}/key.pem"
    )
}

/// Writes the files in `to`. The first of `generations` is shown, and all are accepted.
fn install(dir: &Path, to: &str, generations: &[&str]) {
    fs::create_dir_all(dir.join(to)).unwrap();
    for (name, count) in [("token", 2), ("ca.pem", 2), ("cert.pem", 1), ("key.pem", 1)] {
        let read = |from: &&str| fs::read(dir.join(from).join(name)).unwrap();
        let joined: Vec<u8> = generations.iter().take(count).flat_map(read).collect();
        fs::write(dir.join(to).join(name), joined).unwrap();
    }
}

fn two_generations(dir: &Path) {
    for generation in ["old", "new"] {
        follow_the_recipe(&dir.join(generation));
    }
}

#[track_caller]
fn assert_only_the_new_are_accepted(dir: &Path, url: &str) {
    let status = format!("status {url} {}", credentials("new"));
    json(dir, &status, 0);
    let with_old_certificate = status
        .replace("new/cert", "old/cert")
        .replace("new/key", "old/key");
    for (args, cause) in [
        (
            status.replace("new/token", "old/token"),
            "the token is wrong",
        ),
        (
            status.replace("new/ca", "old/ca"),
            "is not signed by a trusted authority",
        ),
        (with_old_certificate, "refused the client's certificate"),
    ] {
        let message = trouble(dir, &args);
        assert!(message.contains(cause), "{message}");
    }
}

#[test]
fn credentials_that_are_replaced_on_disk_are_read_with_or_without_a_config_file() {
    let dir = tempfile::tempdir().unwrap();
    let dir = dir.path();
    create(dir.join("db"), &numbered(0..10));
    fs::write(dir.join("serve.toml"), "").unwrap();
    two_generations(dir);
    for config in ["--config serve.toml", ""] {
        install(dir, "etc", &["old"]);
        let args = format!(
            "db {} --tls-client-ca etc/ca.pem {config}",
            credentials("etc")
        );
        let served = Served::start(dir, &args);
        install(dir, "etc", &["new"]);
        served.process.signal("HUP");
        let mut status = rocksync(
            dir,
            &format!("status {} {}", served.url, credentials("new")),
        );
        eventually("the new ones work", || {
            status.output().unwrap().status.success()
        });
        assert_only_the_new_are_accepted(dir, &served.url);
    }
}

#[test]
fn a_ring_under_writes_changes_its_token_and_certificates_with_no_failed_exchange() {
    let dir = tempfile::tempdir().unwrap();
    let dir = dir.path();
    two_generations(dir);
    let names = ["a", "b", "c"];
    let ring = names.map(|name| {
        create(dir.join(name), &Rows::new());
        let etc = format!("etc-{name}");
        install(dir, &etc, &["old"]);
        fs::write(dir.join(format!("{name}.toml")), "").unwrap();
        let job = format!("--config {name}.toml --writable --policy add --interval 50ms");
        let flags = format!("{} --tls-client-ca {etc}/ca.pem", credentials(&etc));
        Observed::start(dir, &format!("{name} {job} {flags}"))
    });
    for (at, name) in names.iter().enumerate() {
        let peer = format!("peer = '{}'", ring[(at + 1) % 3].url());
        fs::write(dir.join(format!("{name}.toml")), peer).unwrap();
        ring[at].reload();
    }
    let settle = || {
        for served in &ring {
            let before = served.exchanges("agreed");
            eventually("it agrees again", || {
                served.exchanges("agreed") > before + 1.0
            });
        }
    };

    install(dir, "writer", &["old"]);
    // How many rows have been written. Its lock keeps the writer's files from changing under it.
    let written = Mutex::new(0);
    let is_done = AtomicBool::new(false);
    let write = || {
        let mut written = written.lock().unwrap();
        let batch = format!("batch-{written}");
        create(dir.join(&batch), &numbered(*written..*written + 20));
        let url = ring[*written as usize / 20 % 3].url();
        json(
            dir,
            &format!(
                "sync {batch} {url} --policy add -q {}",
                credentials("writer")
            ),
            0,
        );
        *written += 20;
    };
    std::thread::scope(|scope| {
        scope.spawn(|| {
            eventually("the rotation ends", || {
                write();
                is_done.load(SeqCst)
            });
        });
        for step in [&["old", "new"][..], &["new", "old"], &["new"]] {
            for (served, name) in ring.iter().zip(names) {
                install(dir, &format!("etc-{name}"), step);
                assert!(served.reload().contains("reloaded"));
                settle();
            }
            let _writer_waits = written.lock().unwrap();
            install(dir, "writer", step);
        }
        is_done.store(true, SeqCst);
    });

    let model = numbered(0..written.into_inner().unwrap());
    for served in &ring {
        eventually("it has every row", || {
            served.metric("rocksync_rows", "") == Some(model.len() as f64)
        });
        let log = served.log();
        assert!(!log.contains("WARN"), "{log}");
        assert_eq!(
            served.metric("rocksync_server_unauthenticated_total", ""),
            Some(0.0)
        );
    }
    for served in &ring {
        assert_only_the_new_are_accepted(dir, served.url());
    }
    ring.into_iter().for_each(Observed::stop);
    for name in names {
        assert!(scan_closed(dir.join(name)) == model);
    }
}
