//! Repairs over links that are slow, that break, or whose far end freezes.

use std::path::Path;
use std::time::Duration;

use crate::process::*;
use crate::relay::Relay;

/// Repairs an empty database from `rows`, in both directions at once, each in a directory of its own.
fn push_and_pull(
    rows: &Rows,
    server_flags: &str,
    repair: impl Fn(&Path, &str, &Relay) + Sync,
    check: impl Fn(Rows) + Sync,
) {
    let run = |is_push: bool| {
        let dir = tempfile::tempdir().unwrap();
        let dir = dir.path();
        create(dir.join("full"), rows);
        create(dir.join("empty"), &Rows::new());
        let served = if is_push { "empty" } else { "full" };
        let server = Served::start(dir, &format!("{served} --writable {server_flags}"));
        let relay = Relay::to(server.address(), Duration::ZERO);
        repair(
            dir,
            &"sync full empty -q".replace(served, &relay.url()),
            &relay,
        );
        server.stop("TERM");
        check(scan_closed(dir.join("empty")));
    };
    std::thread::scope(|scope| {
        scope.spawn(|| run(true));
        scope.spawn(|| run(false));
    });
}

/// `ROCKSYNC_SLOW_BYTES=5000000` gives the full size, which takes three minutes.
#[test]
fn a_repair_completes_at_30_kb_a_second_in_both_directions() {
    let total =
        std::env::var("ROCKSYNC_SLOW_BYTES").map_or(300_000, |bytes| bytes.parse().unwrap());
    let mut rows = bulky(0, total / 2, 1000);
    rows.extend(bulky(1 << 32, total / 2, total / 2));
    let repair = |dir: &Path, sync: &str, relay: &Relay| {
        relay.limit_rate(30_000);
        json(dir, sync, 0);
    };
    push_and_pull(&rows, "--idle-timeout 3s", repair, |copied| {
        assert!(copied == rows)
    });
}

#[test]
fn a_pace_may_hold_a_row_back_for_longer_than_the_idle_timeout() {
    let rows = bulky(0, 1_000_000, 1_000_000);
    let repair = |dir: &Path, sync: &str, _: &Relay| {
        json(dir, &format!("{sync} --bytes-per-second 200kB"), 0);
    };
    push_and_pull(&rows, "--idle-timeout 3s", repair, |copied| {
        assert!(copied == rows)
    });
}

#[test]
fn a_repair_that_is_cut_off_keeps_what_it_has_written() {
    let rows = bulky(0, 2_000_000, 1000);
    let repair = |dir: &Path, sync: &str, relay: &Relay| {
        relay.cut_after(Some(300_000));
        assert!(trouble(dir, sync).contains("run it again to continue"));
    };
    push_and_pull(&rows, "", repair, |copied| {
        assert!(
            (1..rows.len()).contains(&copied.len()),
            "{} rows",
            copied.len()
        );
        assert!(copied.iter().all(|(key, value)| rows[key] == *value));
    });
}

#[test]
fn the_time_limit_is_what_ends_a_repair_whose_peer_has_frozen() {
    let dir = tempfile::tempdir().unwrap();
    let dir = dir.path();
    create(dir.join("full"), &numbered(0..5000));
    create(dir.join("empty"), &Rows::new());
    let served = Served::start(dir, "empty --writable");
    let sync = format!(
        "sync full {} --rows-per-second 100 --time-limit 4s",
        served.url
    );
    std::thread::scope(|scope| {
        let repair = scope.spawn(|| trouble(dir, &sync));
        // On a busy machine the limit can pass before any row arrives.
        eventually("rows arrive", || {
            repair.is_finished() || json(dir, &format!("status {}", served.url), 0)[0]["rows"] != 0
        });
        served.process.signal("STOP");
        let message = repair.join().unwrap();
        assert!(message.contains("the exchange took over 4s"), "{message}");
    });
}

#[test]
fn the_time_limit_holds_when_the_peer_is_frozen_from_the_start() {
    let dir = tempfile::tempdir().unwrap();
    let dir = dir.path();
    create(dir.join("new"), &numbered(0..5));
    create(dir.join("served"), &Rows::new());
    let served = Served::start(dir, "served");
    served.process.signal("STOP");
    for command in ["diff", "sync", "compare"] {
        let message = trouble(
            dir,
            &format!("{command} {} new --time-limit 1s", served.url),
        );
        assert!(message.contains("the exchange took over 1s"), "{message}");
    }
}
