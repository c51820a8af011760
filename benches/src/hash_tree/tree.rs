//! A hash tree that is kept up to date. A node is the XOR of the fingerprints of the rows below it.

use anyhow::Result;
use rocksync::rocksdb::DB;
use rocksync_protocol::RowHasher;
use rocksync_sketch::Part;

use super::index::{Index, Key, Row, RowChange};

const ROWS_PER_LEAF: u64 = 4;
/// A write updates one level in this many. A node between them is summed when it is asked for.
const KEPT_EVERY: usize = 4;

/// The bits of a key hash that choose a row's leaf.
pub(super) fn leaf_depth(rows: u64) -> u32 {
    (rows / ROWS_PER_LEAF).next_power_of_two().ilog2()
}

struct Level {
    depth: u32,
    nodes: Vec<u128>,
}

pub(super) struct Tree {
    hasher: RowHasher,
    pub(super) depth: u32,
    /// From the leaves up.
    levels: Vec<Level>,
    pub(super) index: Box<dyn Index>,
}

impl Tree {
    /// Hashes every row of `db` into an empty index.
    pub(super) fn build(db: &DB, depth: u32, index: Box<dyn Index>) -> Result<Self> {
        let levels = (0..=depth).rev().step_by(KEPT_EVERY).map(|depth| Level {
            depth,
            nodes: vec![0; 1 << depth],
        });
        let mut tree = Self {
            hasher: RowHasher::default(),
            depth,
            levels: levels.collect(),
            index,
        };
        let mut rows = Vec::new();
        let mut cursor = db.raw_iterator();
        cursor.seek_to_first();
        while let Some((key, value)) = cursor.item() {
            let row = Row {
                hash: tree.hasher.key_hash(key).0,
                key: key.try_into()?,
                fingerprint: tree.hasher.fingerprint(key, value).0,
            };
            toggle(&mut tree.levels, row.hash, row.fingerprint);
            rows.push(row);
            cursor.next();
        }
        cursor.status()?;
        rows.sort_unstable();
        tree.index.load(&rows)?;
        Ok(tree)
    }

    /// Takes in puts, and deletes, which have no value.
    pub(super) fn update<'a>(
        &mut self,
        writes: impl DoubleEndedIterator<Item = (Key, Option<&'a [u8]>)>,
    ) -> Result<()> {
        let change = |(key, value): (Key, Option<&[u8]>)| RowChange {
            hash: self.hasher.key_hash(&key).0,
            key,
            fingerprint: value.map(|value| self.hasher.fingerprint(&key, value).0),
        };
        // Latest first and a stable sort, so the last write of each key is the one that stays.
        let mut changes: Vec<RowChange> = writes.rev().map(change).collect();
        changes.sort_by_key(|change| (change.hash, change.key));
        changes.dedup_by_key(|change| change.key);
        let replaced = self.index.replace(&changes)?;
        for (change, old) in changes.iter().zip(replaced) {
            let delta = old.unwrap_or(0) ^ change.fingerprint.unwrap_or(0);
            toggle(&mut self.levels, change.hash, delta);
        }
        Ok(())
    }

    /// The hash of a node that is no deeper than the leaves.
    pub(super) fn node(&self, node: Part) -> u128 {
        let mut from_the_top = self.levels.iter().rev();
        let kept = from_the_top.find(|level| level.depth >= node.depth());
        kept.map_or(0, |level| {
            let first = position(node.first().0, level.depth);
            let last = position(node.last().0, level.depth);
            (level.nodes[first..=last].iter()).fold(0, |sum, hash| sum ^ hash)
        })
    }
}

/// Which of the nodes at `depth` a key hash is under.
pub(super) fn position(hash: u32, depth: u32) -> usize {
    (u64::from(hash) >> (u32::BITS - depth)) as usize
}

fn toggle(levels: &mut [Level], hash: u32, delta: u128) {
    for level in levels {
        level.nodes[position(hash, level.depth)] ^= delta;
    }
}
