//! Counts, sizes and times, as people type and read them.

use std::time::{Duration, Instant, SystemTime, UNIX_EPOCH};

use indicatif::{BinaryBytes, HumanCount};

const BYTE_UNITS: [(&str, u64); 8] = [
    ("", 1),
    ("b", 1),
    ("kb", 1_000),
    ("mb", 1_000_000),
    ("gb", 1_000_000_000),
    ("kib", 1 << 10),
    ("mib", 1 << 20),
    ("gib", 1 << 30),
];
const LONGEST: Duration = Duration::from_secs(100 * 365 * 24 * 3600);
/// From the Unix epoch to the end of the year 9999, which is as far as a date can be written.
const LAST_DATE: Duration = Duration::from_secs(253_402_300_799);

/// Reads a size above zero, such as `4096` or `10MiB`. The crates for this take fractions, and
/// would read `10.000` as ten where ten thousand may be meant.
pub(crate) fn parse_bytes(text: &str) -> Result<u64, &'static str> {
    let number = text.trim_end_matches(char::is_alphabetic);
    let unit = &text[number.len()..];
    if matches!(unit, "Kb" | "Mb" | "Gb" | "Kib" | "Mib" | "Gib") {
        return Err("a small b after a capital could mean bits; give bytes, as in 10MB or 10MiB");
    }
    let scale = BYTE_UNITS
        .iter()
        .find(|(name, _)| name.eq_ignore_ascii_case(unit));
    (scale.zip(number.trim().parse::<u64>().ok()))
        .and_then(|((_, scale), number)| number.checked_mul(*scale))
        .filter(|&bytes| bytes > 0)
        .ok_or("give a whole number above zero, bare or with kB, MB, GB, KiB, MiB or GiB")
}

/// Reads a time such as `500ms` or `2h`.
pub(crate) fn parse_time(text: &str) -> Result<Duration, String> {
    let time = humantime::parse_duration(text).ok();
    // The parser takes it for months, and most people for minutes. No other unit has a capital.
    if time.is_some() && text.contains('M') {
        let [minutes, months] = ["m", "months"].map(|unit| text.replace('M', unit));
        return Err(format!(
            "M is ambiguous; write {minutes} for minutes, or {months} for months"
        ));
    }
    time.filter(|time| *time <= LONGEST).ok_or_else(|| {
        "give a time of at most 100 years with its unit, such as 500ms, 30s, 5m or 2h".into()
    })
}

/// `1 row`, `1,024 rows`.
pub(crate) fn count(number: u64, noun: &str) -> String {
    let plural = if number == 1 { "" } else { "s" };
    format!("{} {noun}{plural}", HumanCount(number))
}

pub(crate) fn bytes(bytes: u64) -> String {
    BinaryBytes(bytes).to_string()
}

pub(crate) fn time(seconds: f64) -> String {
    match seconds {
        ..1.0 => format!("{:.1} ms", seconds * 1e3),
        _ => format!("{seconds:.2} s"),
    }
}

/// As in RFC 3339, in UTC and to the millisecond.
pub(crate) fn date(time: SystemTime) -> String {
    let since_epoch = time.duration_since(UNIX_EPOCH).unwrap_or_default();
    humantime::format_rfc3339_millis(UNIX_EPOCH + since_epoch.min(LAST_DATE)).to_string()
}

/// To the microsecond.
pub(crate) fn seconds_since(started: Instant) -> f64 {
    started.elapsed().as_micros() as f64 / 1e6
}
