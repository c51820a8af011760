//! Keeps a repair within its limits on rows and bytes a second.

use std::num::NonZeroU64;
use std::time::Duration;

use crate::SyncOptions;
use crate::search::BATCH_ROWS;
use crate::wire::FULL_LEN;

/// A batch is about a tenth of a second's worth.
const BATCHES_PER_SECOND: u64 = 10;
/// Time spent on other work counts towards a batch, up to this much, so no burst builds up.
const MAX_CREDIT: Duration = Duration::from_millis(1000 / BATCHES_PER_SECOND);

pub(super) struct Pace {
    rows_per_second: Option<NonZeroU64>,
    bytes_per_second: Option<NonZeroU64>,
    /// The most bytes that the links take at a time.
    pub(super) link_bytes: usize,
    /// The most rows whose values are asked for at a time.
    pub(super) most_fetched: usize,
    /// How far into the exchange the last batch was paid for.
    paid_until: Duration,
}

impl Pace {
    pub(super) fn new(options: &SyncOptions) -> Self {
        Self {
            rows_per_second: options.rows_per_second.filter(|_| !options.dry_run),
            bytes_per_second: options.bytes_per_second.filter(|_| !options.dry_run),
            link_bytes: FULL_LEN,
            most_fetched: BATCH_ROWS,
            paid_until: Duration::ZERO,
        }
    }

    pub(super) fn batch_rows(&self) -> usize {
        batch(self.rows_per_second, BATCH_ROWS)
    }

    pub(super) fn fetched_rows(&self) -> usize {
        batch(self.rows_per_second, self.most_fetched)
    }

    pub(super) fn batch_bytes(&self) -> usize {
        batch(self.bytes_per_second, self.link_bytes)
    }

    /// How long to wait before writing this much.
    pub(super) fn delay(&mut self, rows: usize, bytes: usize, elapsed: Duration) -> Duration {
        let cost = |amount: usize, rate: Option<NonZeroU64>| {
            rate.map_or(0.0, |rate| amount as f64 / rate.get() as f64)
        };
        let seconds = cost(rows, self.rows_per_second).max(cost(bytes, self.bytes_per_second));
        let earliest = elapsed.saturating_sub(MAX_CREDIT);
        self.paid_until = self.paid_until.max(earliest) + Duration::from_secs_f64(seconds);
        self.paid_until.saturating_sub(elapsed)
    }
}

fn batch(rate: Option<NonZeroU64>, most: usize) -> usize {
    rate.map_or(most, |rate| {
        (rate.get() / BATCHES_PER_SECOND).clamp(1, most as u64) as usize
    })
}
