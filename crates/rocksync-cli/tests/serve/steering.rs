//! A job that is paused, or outside its windows, writes nothing and says why.

use std::fs;
use std::path::Path;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use crate::observed::Observed;
use crate::process::*;

/// An empty database, and a server of a thousand rows for it to mirror.
fn primary(dir: &Path) -> Observed {
    create(dir.join("db"), &Rows::new());
    create(dir.join("primary"), &numbered(0..1000));
    Observed::start(dir, "primary")
}

fn text(dir: &Path, args: &str) -> String {
    String::from_utf8(ended(&mut rocksync(dir, args), 0).stdout).unwrap()
}

/// Lets as much time pass as a job with the same interval takes for several exchanges.
fn let_time_pass(dir: &Path) {
    create(dir.join("clock"), &Rows::new());
    create(dir.join("clock-peer"), &Rows::new());
    let peer = Served::start(dir, "clock-peer");
    let clock = Observed::start(dir, &format!("clock --peer {} --interval 50ms", peer.url));
    eventually("time passes", || clock.exchanges("") > 5.0);
}

#[test]
fn a_read_only_server_is_paused_stays_so_through_a_reload_and_a_crash_and_resumes() {
    let dir = tempfile::tempdir().unwrap();
    let dir = dir.path();
    let primary = primary(dir);
    assert!(trouble(dir, &format!("job pause {}", primary.url())).contains("--steerable"));
    fs::write(dir.join("serve.toml"), "rows-per-second = 10").unwrap();
    let args = format!(
        "db --config serve.toml --steerable --policy mirror --interval 50ms --peer {}",
        primary.url()
    );
    let served = Observed::start(dir, &args);
    eventually("rows arrive", || served.status()["rows"] != 0);

    let paused = json(dir, &format!("job pause {}", served.url()), 0)
        .pop()
        .unwrap();
    let repaired = paused["job"]["peers"][0]["repaired"].as_u64().unwrap();
    fs::write(dir.join("serve.toml"), "").unwrap();
    served.reload();
    assert_eq!(served.job()["state"], "paused");
    drop(served);

    let served = Observed::start(dir, &args);
    assert!(trouble(dir, &format!("job run {}", served.url())).contains("paused; resume it"));
    let_time_pass(dir);
    assert_eq!(scan_closed(dir.join("db")).len() as u64, repaired);
    assert_eq!(served.metric("rocksync_job_paused", ""), Some(1.0));
    let status = text(dir, &format!("status {}", served.url()));
    assert!(
        status.contains("the job is paused since") && status.contains("job resume"),
        "{status}"
    );

    assert!(text(dir, &format!("job resume {}", served.url())).contains("the job is active"));
    eventually("they agree", || served.exchanges("agreed") > 0.0);
    served.stop();
    assert!(scan_closed(dir.join("db")) == numbered(0..1000));
}

#[test]
fn outside_its_window_it_writes_nothing_and_says_when_it_will() {
    let dir = tempfile::tempdir().unwrap();
    let dir = dir.path();
    let primary = primary(dir);
    // Three hours on, in a zone that is nine hours ahead of UTC all year.
    let hour = SystemTime::now()
        .duration_since(UNIX_EPOCH)
        .unwrap()
        .as_secs()
        / 3600
        + 3;
    let opens =
        humantime::format_rfc3339_millis(UNIX_EPOCH + Duration::from_secs(hour * 3600)).to_string();
    let window = format!(
        "window = '{0}:00-{0}:30'\ntime-zone = 'Asia/Tokyo'",
        (hour + 9) % 24
    );
    fs::write(dir.join("serve.toml"), window).unwrap();
    let args = format!(
        "db --config serve.toml --steerable --policy mirror --interval 50ms --peer {}",
        primary.url()
    );
    Observed::start(dir, &args).stop();

    let served = Observed::start(dir, &args);
    assert!(trouble(dir, &format!("job run {}", served.url())).contains("outside its windows"));
    let_time_pass(dir);
    assert!(scan_closed(dir.join("db")).is_empty());
    let job = served.job();
    assert_eq!(job["state"], "outside_window");
    assert_eq!(job["peers"][0]["next_run"], *opens);
    assert!(
        text(dir, &format!("status {}", served.url()))
            .contains(&format!("outside its windows until {opens}"))
    );

    fs::write(dir.join("serve.toml"), "window = 'Mon-Sun'").unwrap();
    served.reload();
    eventually("they agree", || served.exchanges("agreed") > 0.0);
}

#[test]
fn the_status_tells_of_each_attempt_and_run_begins_one() {
    let dir = tempfile::tempdir().unwrap();
    let dir = dir.path();
    let primary = primary(dir);
    let job = format!(
        "--steerable --policy mirror --interval 1h --jitter 0 --config serve.toml --peer {}",
        primary.url()
    );
    fs::write(dir.join("serve.toml"), "connect-timeout = '1m'").unwrap();
    let served = Observed::start(dir, &format!("db {job}"));
    let attempts = || served.job()["peers"][0]["exchanges"].take();
    eventually("they agree", || attempts() == 1);
    // Only the attempt that is meant to fail gets a short time-out.
    fs::write(dir.join("serve.toml"), "connect-timeout = '1s'").unwrap();
    served.reload();
    primary.signal("STOP");
    json(dir, &format!("job run {}", served.url()), 0);
    eventually("it fails", || attempts() == 2);

    let peer = &served.job()["peers"][0];
    let [first, second] = [0, 1].map(|at| &peer["history"][at]);
    assert_eq!(
        (&first["outcome"], &first["repaired"]),
        (&"agreed".into(), &1000.into())
    );
    assert_eq!(
        (&peer["last_agreement"], &peer["last_attempt"]),
        (&first["began"], &second["began"])
    );
    assert_eq!(
        (&peer["last_error"], &second["outcome"]),
        (second, &"unreachable".into())
    );
    assert!(peer["next_run"].as_str() > peer["last_attempt"].as_str());
    let status = text(dir, &format!("status {}", served.url()));
    for words in [
        "last attempt",
        "last agreement",
        "1,000 rows",
        "no answer within",
        "next run",
    ] {
        assert!(status.contains(words), "{status}");
    }
}
