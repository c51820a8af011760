//! The keys that the program's own logs touch. RocksDB reads replayed rows before any table file,
//! whatever their sequence numbers, so a repair of one of these must stay in the WAL too.

use std::collections::{BTreeMap, HashSet};
use std::hash::{BuildHasher, RandomState};
use std::io;
use std::ops::RangeInclusive;
use std::path::Path;

use crate::rocks::batch::{self, Effect, Records};
use crate::rocks::files::LogReader;
use crate::rocks::options::Order;

/// Past this many, a family's deleted ranges are taken together as one.
const MAX_RANGES: usize = 64;

/// It can hold a key too many, and never one too few.
#[derive(Default)]
pub(super) struct LoggedKeys {
    hasher: RandomState,
    keys: HashSet<u64>,
    ranges: BTreeMap<u32, Vec<RangeInclusive<Vec<u8>>>>,
}

impl LoggedKeys {
    pub(super) fn add_log(&mut self, path: &Path, number: u64) -> io::Result<()> {
        let mut log = LogReader::open(path, number)?;
        while let Some(batch) = log.next_record()? {
            for record in Records::new(batch::split(&batch).1).flatten() {
                match record.effect {
                    Effect::DeleteUntil(until) if !record.is_range_of_one() => {
                        let ends = [record.key, until];
                        self.add_range(record.family, ends.map(<[u8]>::to_vec).into());
                    }
                    _ => drop(
                        self.keys
                            .insert(self.hasher.hash_one((record.family, record.key))),
                    ),
                }
            }
        }
        Ok(())
    }

    fn add_range(&mut self, family: u32, mut ends: Vec<Vec<u8>>) {
        let ranges = self.ranges.entry(family).or_default();
        if ranges.len() == MAX_RANGES {
            ends.extend(
                ranges
                    .drain(..)
                    .flat_map(|range| <[_; 2]>::from(range.into_inner())),
            );
        }
        if let (Some(low), Some(high)) = (ends.iter().min(), ends.iter().max()) {
            ranges.push(low.clone()..=high.clone());
        }
    }

    /// `order` is the family's. Under any but bytewise order and its reverse, a range may hold any key.
    pub(super) fn holds(&self, family: u32, key: &[u8], order: Order) -> bool {
        let mut ranges = self.ranges.get(&family).into_iter().flatten();
        (!self.keys.is_empty() && self.keys.contains(&self.hasher.hash_one((family, key))))
            || ranges.any(|range| {
                (&range.start()[..]..=&range.end()[..]).contains(&key)
                    || !matches!(order, Order::Bytewise | Order::Reverse)
            })
    }
}
