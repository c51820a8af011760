//! The times at which a job may run.

use std::time::SystemTime;

use rocksync_grpc::Windows;

fn utc(time: &str) -> SystemTime {
    let time: jiff::Timestamp = format!("{time}:00Z").parse().unwrap();
    time.try_into().unwrap()
}

/// Berlin's clocks went from 02:00 to 03:00 on Sunday 30 March 2025, at 01:00 UTC, and from 03:00
/// back to 02:00 on Sunday 26 October, at 01:00 UTC.
#[test]
fn the_next_opening_follows_the_clock_on_the_wall() {
    for (window, now, opens) in [
        (
            "Mon-Fri 22:00-06:00",
            "2025-01-06T12:00",
            "2025-01-06T21:00",
        ),
        (
            "Mon-Fri 22:00-06:00",
            "2025-07-07T12:00",
            "2025-07-07T20:00",
        ),
        (
            "Mon-Fri 22:00-06:00",
            "2025-01-11T04:59",
            "2025-01-11T04:59",
        ),
        (
            "Mon-Fri 22:00-06:00",
            "2025-01-11T05:00",
            "2025-01-13T21:00",
        ),
        (
            "Mon-Fri 22:00-06:00",
            "2025-01-13T01:00",
            "2025-01-13T21:00",
        ),
        ("saturday, SUN", "2025-01-08T00:00", "2025-01-10T23:00"),
        (
            "Sat-Mon 23:00-24:00",
            "2025-01-13T00:00",
            "2025-01-13T22:00",
        ),
        ("Sun 02:30-04:00", "2025-03-29T12:00", "2025-03-30T01:00"),
        ("Sun 02:10-02:20", "2025-03-29T12:00", "2025-04-06T00:10"),
        ("02:10-02:20", "2025-10-26T00:30", "2025-10-26T01:10"),
        ("01:00-02:20", "2025-10-26T00:30", "2025-10-26T01:00"),
    ] {
        let windows = Windows::new([window], "Europe/Berlin").unwrap();
        assert_eq!(
            windows.next_open(utc(now)),
            Some(utc(opens)),
            "{window} at {now}"
        );
        assert_eq!(windows.is_open(utc(now)), now == opens, "{window} at {now}");
    }
}

#[test]
fn a_mistake_is_refused_with_an_example() {
    for window in [
        "",
        "22:00",
        "22-06",
        "Mo 01:00-02:00",
        "Mon,",
        "25:00-26:00",
        "24:00-01:00",
        "01:00-01:00",
        "1:00pm-2:00pm",
        "01:-1-02:00",
        "01:00-02:00 Mon",
        "01:00–02:00",
    ] {
        let error = Windows::new([window], "UTC").unwrap_err().to_string();
        assert!(error.contains("Mon-Fri 22:00-06:00"), "{window}: {error}");
    }
    for zone in ["", "Berlin", "Etc/Unknown", "../../etc/passwd"] {
        let error = Windows::new(["Mon"], zone).unwrap_err().to_string();
        assert!(error.contains("Europe/Berlin"), "{zone}: {error}");
    }
}
