//! The times of the day and week at which a job may run.

use std::fmt;
use std::time::SystemTime;

use jiff::Timestamp;
use jiff::civil::{DateTime, Time};
use jiff::tz::TimeZone;

use crate::SetupError;

const DAYS: [&str; 7] = [
    "monday",
    "tuesday",
    "wednesday",
    "thursday",
    "friday",
    "saturday",
    "sunday",
];
const DAY: i32 = 24 * 3600;
const MAX_WINDOWS: usize = 64;
/// A change of the clocks can skip a short window in one week, but not in two.
const DAYS_AHEAD: usize = 16;

/// The times of the day and week at which a [`Job`](crate::Job) may run. The default is any time.
///
/// ```
/// use rocksync_grpc::Windows;
///
/// let quiet = Windows::new(["Mon-Fri 22:00-06:00", "Sat,Sun"], "Europe/Berlin")?;
/// assert!(quiet.next_open(std::time::SystemTime::now()).is_some());
/// # Ok::<(), rocksync_grpc::SetupError>(())
/// ```
#[derive(Clone, Debug)]
pub struct Windows {
    windows: Vec<Window>,
    zone: TimeZone,
}

#[derive(Clone, Debug)]
struct Window {
    text: String,
    /// The days on which it opens, from Monday.
    days: [bool; 7],
    /// In seconds from that day's midnight, by the clock on the wall.
    start: i32,
    end: i32,
}

impl Default for Windows {
    fn default() -> Self {
        Self {
            windows: Vec::new(),
            zone: TimeZone::UTC,
        }
    }
}

impl Windows {
    /// Reads up to 64 windows, such as `22:00-06:00`, `Sat,Sun` or `Mon-Fri 01:30-04:00`. None means
    /// any time. One that passes midnight belongs to the day on which it opens.
    ///
    /// They follow the clock on the wall in `time_zone`, which is `UTC` or a name such as
    /// `Europe/Berlin`, through daylight saving too.
    pub fn new(
        windows: impl IntoIterator<Item = impl AsRef<str>>,
        time_zone: &str,
    ) -> Result<Self, SetupError> {
        let parse = |text: &str| {
            Window::parse(text).map_err(|problem| SetupError::Setting {
                name: "window",
                problem: format!("{text:?} {problem}; write it as in \"Mon-Fri 22:00-06:00\""),
            })
        };
        let windows = windows.into_iter().map(|text| parse(text.as_ref()));
        let windows = windows.collect::<Result<Vec<_>, _>>()?;
        SetupError::check_count("window", windows.len(), 0, MAX_WINDOWS)?;
        let zone = TimeZone::get(time_zone)
            .ok()
            .filter(|zone| !zone.is_unknown());
        let zone = zone.ok_or_else(|| SetupError::Setting {
            name: "time_zone",
            problem: format!("{time_zone:?} is unknown; give UTC, or a name such as Europe/Berlin"),
        })?;
        Ok(Self { windows, zone })
    }

    /// Whether a job may run at `time`.
    pub fn is_open(&self, time: SystemTime) -> bool {
        self.is_always() || Timestamp::try_from(time).is_ok_and(|time| self.contains(time))
    }

    /// The first time from `time` on at which it may. There is one, short of the year 9999.
    pub fn next_open(&self, time: SystemTime) -> Option<SystemTime> {
        if self.is_open(time) {
            return Some(time);
        }
        let now = Timestamp::try_from(time).ok()?;
        let today = self.zone.to_datetime(now).date();
        let dates = std::iter::successors(Some(today), |date| date.tomorrow().ok());
        let starts = dates.take(DAYS_AHEAD).flat_map(|date| {
            (self.windows.iter()).filter_map(move |window| Some(date.to_datetime(window.opens()?)))
        });
        // A start can come twice as the clocks go back, and a change can land inside a window.
        let instants = starts.flat_map(|start| {
            let ambiguous = || self.zone.to_ambiguous_timestamp(start);
            [ambiguous().earlier(), ambiguous().later()]
        });
        let changes = self
            .zone
            .following(now)
            .take(2)
            .map(|change| change.timestamp());
        let candidates = instants.flatten().chain(changes);
        let open = candidates.filter(|&time| time > now && self.contains(time));
        open.min()?.try_into().ok()
    }

    pub(super) fn is_always(&self) -> bool {
        self.windows.is_empty()
    }

    fn contains(&self, time: Timestamp) -> bool {
        let local = self.zone.to_datetime(time);
        self.windows.iter().any(|window| window.contains(local))
    }
}

impl fmt::Display for Windows {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.is_always() {
            return f.write_str("any time");
        }
        let texts: Vec<&str> = self.windows.iter().map(|window| &*window.text).collect();
        let zone = self.zone.iana_name().unwrap_or("UTC");
        write!(f, "{} ({zone})", texts.join("; "))
    }
}

impl Window {
    fn parse(text: &str) -> Result<Self, &'static str> {
        let text = text.trim();
        let (days, times) = text.split_at(
            text.find(|c: char| c.is_ascii_digit())
                .unwrap_or(text.len()),
        );
        let (start, end) = match times.split_once('-') {
            Some((start, end)) => (seconds(start)?, seconds(end)?),
            None if text.is_empty() => return Err("is empty"),
            None if times.is_empty() => (0, DAY),
            None => return Err("needs a start and an end"),
        };
        if start == end || start == DAY {
            return Err("must start before 24:00, and end at another time");
        }
        Ok(Self {
            text: text.to_owned(),
            days: if days.is_empty() {
                [true; 7]
            } else {
                weekdays(days)?
            },
            start,
            end: if end < start { end + DAY } else { end },
        })
    }

    fn opens(&self) -> Option<Time> {
        let since_midnight = jiff::SignedDuration::from_secs(self.start.into());
        Time::MIN.checked_add(since_midnight).ok()
    }

    fn contains(&self, local: DateTime) -> bool {
        let today = local.weekday().to_monday_zero_offset() as usize;
        let yesterday = (today + 6) % 7;
        let second = local.time().duration_since(Time::MIN).as_secs() as i32;
        let span = self.start..self.end;
        (self.days[today] && span.contains(&second))
            || (self.days[yesterday] && span.contains(&(second + DAY)))
    }
}

fn weekdays(list: &str) -> Result<[bool; 7], &'static str> {
    let day = |name: &str| {
        let name = name.trim().to_ascii_lowercase();
        let position = DAYS
            .iter()
            .position(|day| name.len() >= 3 && day.starts_with(&name));
        position.ok_or("has a day that is not one of Mon, Tue, Wed, Thu, Fri, Sat and Sun")
    };
    let mut days = [false; 7];
    for range in list.split(',') {
        let (first, last) = range.split_once('-').unwrap_or((range, range));
        let first = day(first)?;
        let len = (day(last)? + 7 - first) % 7;
        (0..=len).for_each(|step| days[(first + step) % 7] = true);
    }
    Ok(days)
}

fn seconds(time: &str) -> Result<i32, &'static str> {
    let number = |digits: &str| {
        let is_plain = digits.len() <= 2 && digits.bytes().all(|byte| byte.is_ascii_digit());
        digits.parse::<i32>().ok().filter(|_| is_plain)
    };
    let parts: Option<Vec<i32>> = time.trim().split(':').map(number).collect();
    match parts.as_deref() {
        Some([24, 0] | [24, 0, 0]) => Ok(DAY),
        Some(&[hour @ ..24, minute @ ..60]) => Ok(hour * 3600 + minute * 60),
        Some(&[hour @ ..24, minute @ ..60, second @ ..60]) => {
            Ok(hour * 3600 + minute * 60 + second)
        }
        _ => Err("has a time that is not HH:MM or HH:MM:SS, from 00:00 to 24:00"),
    }
}
