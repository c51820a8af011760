//! A small sketch for each partition of a family, which together hold exactly the ledger's rows.
//!
//! They can always be made again. While some are being summed, exchanges read those rows instead.

mod cover;
mod file;
mod map;

use std::ops::RangeInclusive;
use std::sync::Arc;

use rocksync_sketch::{Digest, Error, HashedRow, KeyHash, PackedSketch};

pub(crate) use self::map::{Map, SplitKeys};

/// A clone shares all memory with the original until one of them changes.
#[derive(Clone)]
pub(crate) struct Sums {
    pub(crate) map: Map,
    pub(crate) shards: usize,
    empty: Arc<PackedSketch>,
    sums: Arc<Vec<Sum>>,
    /// How far the partial sums have got, if there are any.
    pub(crate) summing: Option<Summing>,
}

#[derive(Clone)]
struct Sum {
    sketch: Arc<PackedSketch>,
    /// Whether it holds only the rows that [`Summing`] has passed.
    is_partial: bool,
}

#[derive(Clone)]
pub(crate) enum Summing {
    /// The database's rows have been summed up to but not including this key.
    Rows(Vec<u8>),
    /// The ledger's entries have been summed below this key hash.
    Ledger(KeyHash),
}

/// The partitions of some rows. Each is a partition above the row's position, so that sorting plain
/// integers groups the rows.
#[derive(Default)]
pub(crate) struct Placed(Vec<u64>);

impl Placed {
    #[inline]
    pub(crate) fn push(&mut self, partition: usize, position: usize) {
        self.0.push((partition as u64) << 32 | position as u64);
    }

    pub(crate) fn sort(&mut self) {
        self.0.sort_unstable();
    }
}

impl Sums {
    /// Those of no rows.
    pub(crate) fn new(map: Map, shards: usize) -> Result<Self, Error> {
        let empty = Arc::new(PackedSketch::new(shards.max(1).ilog2())?);
        let sum = Sum {
            sketch: Arc::clone(&empty),
            is_partial: false,
        };
        Ok(Self {
            sums: Arc::new(vec![sum; map.len()]),
            map,
            shards,
            empty,
            summing: None,
        })
    }

    pub(crate) fn emptied(&self) -> Result<Self, Error> {
        Self::new(self.map.clone(), self.shards)
    }

    pub(crate) fn split_keys(&self) -> Option<&Arc<SplitKeys>> {
        match &self.map {
            Map::Keys(keys) => Some(keys),
            Map::Function(_) => None,
        }
    }

    pub(crate) fn digest(&self) -> Digest {
        let mut digest = Digest::default();
        (self.sums.iter()).for_each(|sum| digest += sum.sketch.digest());
        digest
    }

    pub(crate) fn rows_in(&self, partitions: RangeInclusive<usize>) -> u64 {
        let sums = self.sums.get(partitions).unwrap_or_default();
        sums.iter().map(|sum| sum.sketch.digest().rows).sum()
    }

    /// The partition whose sum must follow a change of this row, unless summing is still to meet the row.
    #[inline]
    pub(crate) fn place(&self, hash: KeyHash, key: &[u8]) -> Option<usize> {
        let partition = self.map.partition_of(key);
        let is_passed = match &self.summing {
            None => true,
            Some(Summing::Rows(next)) => key < &next[..],
            Some(Summing::Ledger(next)) => hash < *next,
        };
        (is_passed || !self.is_partial(partition)).then_some(partition)
    }

    pub(crate) fn is_partial(&self, partition: usize) -> bool {
        self.sums[partition].is_partial
    }

    pub(crate) fn add(&mut self, rows: &[HashedRow], placed: &Placed) {
        self.change(rows, placed, |sketch, rows| sketch.apply(rows, &[]));
    }

    pub(crate) fn remove(&mut self, rows: &[HashedRow], placed: &Placed) {
        self.change(rows, placed, |sketch, rows| sketch.apply(&[], rows));
    }

    fn change(
        &mut self,
        rows: &[HashedRow],
        placed: &Placed,
        apply: impl Fn(&mut PackedSketch, &[HashedRow]),
    ) {
        if placed.0.is_empty() {
            return;
        }
        let sums = Arc::make_mut(&mut self.sums);
        let mut own = Vec::new();
        for run in placed.0.chunk_by(|a, b| a >> 32 == b >> 32) {
            own.clear();
            own.extend(run.iter().map(|place| rows[*place as u32 as usize]));
            let sum = &mut sums[(run[0] >> 32) as usize];
            apply(Arc::make_mut(&mut sum.sketch), &own);
        }
    }

    /// Starts summing these partitions, and starts those over that are being summed.
    pub(crate) fn sum_again(&mut self, partitions: impl IntoIterator<Item = usize>, from: Summing) {
        let sums = Arc::make_mut(&mut self.sums);
        (partitions.into_iter()).for_each(|partition| sums[partition].is_partial = true);
        self.summing = None;
        for sum in sums.iter_mut().filter(|sum| sum.is_partial) {
            sum.sketch = Arc::clone(&self.empty);
            self.summing.get_or_insert_with(|| from.clone());
        }
    }

    pub(crate) fn sum_all_again(&mut self) {
        self.sum_again(0..self.map.len(), Summing::Ledger(KeyHash(0)));
    }

    pub(crate) fn end_summing(&mut self) {
        (Arc::make_mut(&mut self.sums).iter_mut()).for_each(|sum| sum.is_partial = false);
        self.summing = None;
    }

    /// Moves from the split keys `old` to `new`, while nothing is being summed. A new partition
    /// that is whole old ones gets their sum. Gives those that are not, which it leaves empty.
    pub(crate) fn rearrange(
        &mut self,
        old: &SplitKeys,
        new: Arc<SplitKeys>,
    ) -> Result<Vec<usize>, Error> {
        let mut cut = Vec::new();
        let mut sums = Vec::with_capacity(new.keys().len() + 1);
        for partition in 0..=new.keys().len() {
            let start = new.start_of(partition);
            let end = new.end_of(partition);
            let spanned = &self.sums[old.spanned(start, end)];
            let is_whole = old.contains(start) && end.is_none_or(|end| old.contains(end));
            let mut sketch = Arc::clone(&self.empty);
            for sum in spanned.iter().filter(|sum| sum.sketch.digest().rows > 0) {
                if !is_whole {
                    cut.push(partition);
                } else if sketch.digest().rows == 0 {
                    sketch = Arc::clone(&sum.sketch);
                } else {
                    Arc::make_mut(&mut sketch).merge(&sum.sketch)?;
                }
            }
            sums.push(Sum {
                sketch,
                is_partial: false,
            });
        }
        self.map = Map::Keys(new);
        self.sums = Arc::new(sums);
        Ok(cut)
    }

    /// Whether each whole sum is the same as in `other`, which has the same map.
    pub(crate) fn agrees_with(&self, other: &Self) -> bool {
        let mut pairs = self.sums.iter().zip(other.sums.iter());
        pairs.all(|(ours, theirs)| ours.is_partial || ours.sketch == theirs.sketch)
    }
}
