//! Counts a key's records with one step back, which for most rows tells how they must be erased.

use rocksdb::perf::{PerfContext, PerfMetric, PerfStatsLevel, set_perf_stats};
use rocksdb::{DBAccess, DBRawIteratorWithThreadMode};

use super::Erase;

/// A step back over more deleted rows than this gives up. By default, a row's own records count for far less.
pub(super) const MOST_SKIPPED: u64 = 64;

/// A seek costs about as much as this many steps.
const MOST_STEPS: usize = 40;
/// RocksDB's default `max_sequential_skip_in_iterations`.
const DEFAULT_MOST_COUNTED: u64 = 8;

#[derive(Clone, Copy)]
pub(super) enum Tally {
    Absent,
    /// A row's oldest records. RocksDB counts up to `max_sequential_skip_in_iterations` of them.
    Row {
        records: u64,
        deletes: u64,
        operands: u64,
    },
    /// The step failed or gave up.
    Unknown,
}

impl Tally {
    /// `None` if the kinds of the records must be looked at.
    pub(super) fn erasure(self) -> Option<Erase> {
        match self {
            Self::Absent => Some(Erase::Needless),
            Self::Row {
                records: records @ 1..,
                deletes: 0,
                operands: 0,
            } => Some(if records == 1 {
                Erase::Single
            } else {
                Erase::Plainly
            }),
            _ => None,
        }
    }

    /// Whether the oldest records are several, with no delete among them.
    pub(super) fn shows_overwrite(self) -> bool {
        matches!(
            self,
            Self::Row {
                records: 2..,
                deletes: 0,
                ..
            }
        )
    }
}

/// RocksDB counts for this thread while it lives.
pub(super) struct Tallier<'a, D: DBAccess> {
    rows: DBRawIteratorWithThreadMode<'a, D>,
    counters: PerfContext,
    may_walk: bool,
    /// How many keys are sought before the next walk, and after the next that is too long.
    pause: u32,
    next_pause: u32,
}

impl<'a, D: DBAccess> Tallier<'a, D> {
    /// `rows` must show no trailers. It `may_walk` from one key to the next only if RocksDB counts
    /// at least as many records of a row as by default.
    pub(super) fn new(rows: DBRawIteratorWithThreadMode<'a, D>, may_walk: bool) -> Self {
        set_perf_stats(PerfStatsLevel::EnableCount);
        Self {
            rows,
            counters: PerfContext::default(),
            may_walk,
            pause: 0,
            next_pause: 0,
        }
    }

    /// It is fastest for keys that descend.
    pub(super) fn tally(&mut self, key: &[u8]) -> Tally {
        match self.pause.checked_sub(1) {
            Some(pause) => self.pause = pause,
            // A step also counts the deleted rows that it passes. Each of those shows as a delete,
            // or as more records than RocksDB goes through.
            None if self.may_walk && self.walk_to(key) => {
                if let tally @ Tally::Row {
                    records: ..=DEFAULT_MOST_COUNTED,
                    deletes: 0,
                    ..
                } = self.counted()
                {
                    return tally;
                }
            }
            None => {}
        }
        self.counters.reset();
        self.rows.seek_for_prev(key);
        if self.rows.key() == Some(key) {
            return self.counted();
        }
        (self.rows.status()).map_or(Tally::Unknown, |()| Tally::Absent)
    }

    /// Whether a few steps back have led to `key`. The counters are then those of the last.
    fn walk_to(&mut self, key: &[u8]) -> bool {
        for _ in 0..MOST_STEPS {
            if self.rows.key().is_none_or(|own| own <= key) {
                return false;
            }
            self.counters.reset();
            self.rows.prev();
            if self.rows.key() == Some(key) {
                self.next_pause /= 2;
                return true;
            }
        }
        self.pause = self.next_pause;
        self.next_pause = self.next_pause.saturating_mul(2) | 1;
        false
    }

    fn counted(&self) -> Tally {
        Tally::Row {
            records: self.counters.metric(PerfMetric::InternalKeySkippedCount),
            deletes: self.counters.metric(PerfMetric::InternalDeleteSkippedCount),
            operands: self.counters.metric(PerfMetric::InternalMergeCount),
        }
    }
}

impl<D: DBAccess> Drop for Tallier<'_, D> {
    fn drop(&mut self) {
        set_perf_stats(PerfStatsLevel::Disable);
    }
}
