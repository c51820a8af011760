//! What an exchange costs on the wire, counted by a relay.

use std::time::Duration;

use crate::process::{Rows, Served, create, json, numbered, scan_closed};
use crate::relay::Relay;

const ROWS: u64 = 30_000;

/// The served rows, less some, with some changed and with some more.
fn drifted(missing: u64, changed: u64, extra: u64) -> Rows {
    let mut rows = numbered(missing..ROWS + extra);
    rows.extend(
        numbered(missing..missing + changed)
            .into_keys()
            .map(|key| (key, b"changed".into())),
    );
    rows
}

#[test]
fn a_diff_of_3000_rows_moves_at_most_50_bytes_a_row() {
    let dir = tempfile::tempdir().unwrap();
    create(dir.path().join("served"), &numbered(0..ROWS));
    let served = Served::start(dir.path(), "served");
    for (name, rows) in [
        ("mixed", drifted(1000, 1000, 1000)),
        ("missing", drifted(3000, 0, 0)),
        ("changed", drifted(0, 3000, 0)),
    ] {
        create(dir.path().join(name), &rows);
        let relay = Relay::to(served.address(), Duration::ZERO);
        let summary = json(dir.path(), &format!("diff {name} {}", relay.url()), 1)
            .pop()
            .unwrap();
        assert_eq!(summary["differences"], 3000);
        let (on_the_wire, messages) = (relay.bytes(), summary["bytes"].as_u64().unwrap());
        println!(
            "{name}: {:.1} bytes a row; {on_the_wire} in all, {messages} of messages",
            on_the_wire as f64 / 3000.0
        );
        assert!(messages < on_the_wire && on_the_wire <= 50 * 3000);
    }
}

#[test]
fn a_hundred_rows_are_found_and_repaired_in_under_12_round_trips() {
    for direction in ["pull", "push"] {
        let dir = tempfile::tempdir().unwrap();
        create(dir.path().join("served"), &numbered(0..ROWS));
        create(dir.path().join("local"), &drifted(33, 34, 33));
        let served = Served::start(dir.path(), "served --writable");
        let relay = Relay::to(served.address(), Duration::from_millis(50));
        let args = match direction {
            "pull" => format!("sync {} local", relay.url()),
            _ => format!("sync local {}", relay.url()),
        };
        let summary = json(dir.path(), &args, 0).pop().unwrap();
        assert_eq!(
            (&summary["written"], &summary["deleted"]),
            (&67.into(), &33.into())
        );
        let (on_the_wire, messages) = (
            relay.round_trips(),
            summary["round_trips"].as_u64().unwrap(),
        );
        println!(
            "{direction}: {on_the_wire} round trips with set-up and closing, {messages} of messages"
        );
        assert!(messages < on_the_wire && on_the_wire < 12);

        served.stop("TERM");
        assert!(scan_closed(dir.path().join("served")) == scan_closed(dir.path().join("local")));
    }
}
