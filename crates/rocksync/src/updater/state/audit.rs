//! Finds where a ledger and the rows disagree, at the speed of a scan.
//!
//! Both are summed by ranges of key hash, and only the ranges whose sums differ are looked at again.
//! A sum says where to look, and never what to write, so a false suspect costs nothing but time.

use std::cmp::Ordering;
use std::ops::RangeInclusive;

use rocksync_sketch::KeyHash;

use crate::ledger::Known;
use crate::rocks::options::Order;
use crate::stamps::time;

const ROWS_IN_A_RANGE: u64 = 16;
/// Ranges have from this few to this many bits of the key hash. The most take 8 MiB.
const RANGE_BITS: RangeInclusive<u32> = 6..=19;

/// Each holds the next place to read.
#[derive(Clone)]
pub(crate) enum Stage {
    /// Sums the ledger's entries.
    Ledger(KeyHash),
    /// Sums the rows.
    Rows(Option<Vec<u8>>),
    /// Checks the ledger's entries in suspect ranges against the database.
    SuspectEntries((u32, Vec<u8>)),
    /// Checks the rows in suspect ranges against the ledger. Only this finds one that the ledger lacks.
    SuspectRows(Option<Vec<u8>>),
}

pub(crate) struct Audit {
    pub(crate) stage: Stage,
    /// The way to mend that is left to try after this stage.
    last_resort: Option<Stage>,
    /// For each range, the sum of its rows less that of its entries, as far as each has been read.
    sums: Vec<u128>,
    shift: u32,
    order: Order,
    /// Whether rows' versions are in their values, and so can drift too.
    sums_versions: bool,
}

impl Audit {
    pub(crate) fn new(rows: u64, order: Order, sums_versions: bool) -> Self {
        let bits = (rows / ROWS_IN_A_RANGE).checked_ilog2().unwrap_or(0);
        let bits = bits.clamp(*RANGE_BITS.start(), *RANGE_BITS.end());
        Self {
            stage: Stage::Ledger(KeyHash(0)),
            last_resort: None,
            sums: vec![0; 1 << bits],
            shift: u32::BITS - bits,
            order,
            sums_versions,
        }
    }

    /// What a row or an entry adds to its range's sum.
    #[inline]
    pub(crate) fn term(&self, known: Known) -> u128 {
        known.fingerprint.map_or(0, |fingerprint| {
            let version = if self.sums_versions {
                time(known.version).0
            } else {
                0
            };
            // A product, so that two rows which swap their versions change the sum.
            fingerprint.0.wrapping_mul(u128::from(version) << 1 | 1)
        })
    }

    #[inline]
    pub(crate) fn add_row(&mut self, hash: KeyHash, term: u128) {
        let sum = &mut self.sums[(hash.0 >> self.shift) as usize];
        *sum = sum.wrapping_add(term);
    }

    #[inline]
    pub(crate) fn add_held(&mut self, hash: KeyHash, term: u128) {
        self.add_row(hash, term.wrapping_neg());
    }

    /// Whether a change of this entry must be given to [`Self::add_held`]. A write behind the scan
    /// changes both sums alike. Under an order that is not known, it leaves a false suspect.
    #[inline]
    pub(crate) fn counts(&self, hash: KeyHash, key: &[u8], is_a_mend: bool) -> bool {
        match &self.stage {
            Stage::Ledger(next) => hash < *next,
            Stage::Rows(Some(next)) if self.order != Order::Unknown => {
                self.order.compare(key, next) != Ordering::Less
            }
            Stage::Rows(_) => true,
            Stage::SuspectEntries(_) | Stage::SuspectRows(_) => is_a_mend,
        }
    }

    #[inline]
    pub(crate) fn suspects(&self, hash: KeyHash) -> bool {
        self.sums[(hash.0 >> self.shift) as usize] != 0
    }

    /// The first stretch of suspect key hashes from `from` on.
    pub(crate) fn next_suspects(&self, from: u32) -> Option<RangeInclusive<u32>> {
        let start = (from >> self.shift) as usize;
        let first = start + self.sums[start..].iter().position(|sum| *sum != 0)?;
        let len = self.sums[first..]
            .iter()
            .take(1024)
            .take_while(|sum| **sum != 0)
            .count();
        let last = (((first + len) as u64) << self.shift) - 1;
        Some(from.max((first as u32) << self.shift)..=last as u32)
    }

    /// Whether reading the suspects one by one would cost more than a scan.
    pub(crate) fn suspects_many(&self) -> bool {
        self.sums.iter().filter(|sum| **sum != 0).count() > self.sums.len() / 8
    }

    /// Notes how far a slice has got, and says whether that is the end of the stage.
    pub(crate) fn reach(&mut self, next: Option<Stage>) -> bool {
        match (next, &self.stage) {
            (Some(next), _) => self.stage = next,
            (None, Stage::Ledger(_)) => self.stage = Stage::Rows(None),
            (None, _) => return true,
        }
        false
    }

    /// Goes on to the next stage, and says whether any is needed.
    pub(crate) fn move_on(&mut self) -> bool {
        let entries = Stage::SuspectEntries(Default::default());
        let next = match self.stage {
            Stage::Rows(_) if self.suspects_many() => {
                self.last_resort = Some(entries);
                Some(Stage::SuspectRows(None))
            }
            Stage::Rows(_) => {
                self.last_resort = Some(Stage::SuspectRows(None));
                Some(entries)
            }
            _ => self.last_resort.take(),
        };
        let next = next.filter(|_| self.next_suspects(0).is_some());
        next.map(|next| self.stage = next).is_some()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_ranges_whose_sums_differ_are_suspect_until_they_are_mended() {
        let mut audit = Audit::new(0, Order::Bytewise, false);
        let (first, last) = (KeyHash(5), KeyHash(u32::MAX));
        audit.add_held(first, 7);
        audit.add_held(last, 9);
        assert!(!audit.reach(None));
        audit.add_row(first, 7);
        assert!(audit.move_on() && matches!(audit.stage, Stage::SuspectEntries(_)));
        assert_eq!(audit.next_suspects(0), Some(63 << 26..=u32::MAX));
        audit.add_held(last, 9u128.wrapping_neg());
        assert!(!audit.move_on());
    }

    #[test]
    fn a_write_counts_only_ahead_of_the_scan() {
        for (order, counted) in [
            (Order::Bytewise, [false, true, true]),
            (Order::Reverse, [true, true, false]),
            (Order::Unknown, [true; 3]),
        ] {
            let mut audit = Audit::new(0, order, false);
            audit.stage = Stage::Rows(Some(b"m".into()));
            assert_eq!(
                [b"a", b"m", b"z"].map(|key| audit.counts(KeyHash(0), key, false)),
                counted
            );
        }
    }
}
