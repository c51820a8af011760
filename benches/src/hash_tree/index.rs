//! The index beside a tree. It lists a leaf's rows, and tells which fingerprint a write replaces.

use std::path::Path;

use anyhow::{Context, Result};
use rocksync::rocksdb::{
    BlockBasedOptions, Cache, DB, DBCompressionType, DEFAULT_COLUMN_FAMILY_NAME,
    DataBlockIndexType, WaitForCompactOptions, WriteBatch,
};
use rocksync_sketch::Part;

use super::tree::position;
use crate::workload::{self, KEY_LEN};

const HASH_LEN: usize = size_of::<u32>();
/// Enough for the whole index of a million rows.
const CACHE_BYTES: usize = 64 << 20;
const LOAD_ROWS: usize = 10_000;

pub(super) type Key = [u8; KEY_LEN];

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Row {
    pub(super) hash: u32,
    pub(super) key: Key,
    pub(super) fingerprint: u128,
}

pub(super) struct RowChange {
    pub(super) hash: u32,
    pub(super) key: Key,
    /// `None` deletes the row.
    pub(super) fingerprint: Option<u128>,
}

/// Rows and changes come in order of key hash and key, with no key twice.
pub(super) trait Index {
    /// Fills an empty index.
    fn load(&mut self, rows: &[Row]) -> Result<()>;

    /// Applies the changes, and gives the fingerprint that each row had.
    fn replace(&mut self, changes: &[RowChange]) -> Result<Vec<Option<u128>>>;

    /// The rows of each leaf.
    fn list(&self, leaves: &[Part]) -> Result<Vec<Vec<Row>>>;

    /// Finishes the work that writes have put off.
    fn settle(&self) -> Result<()>;
}

/// The best case for a tree: every key is in memory, and nothing outlives the process.
pub(super) struct InMemory {
    depth: u32,
    leaves: Vec<Vec<Row>>,
}

impl InMemory {
    pub(super) fn new(depth: u32) -> Self {
        Self {
            depth,
            leaves: vec![Vec::new(); 1 << depth],
        }
    }
}

impl Index for InMemory {
    fn load(&mut self, rows: &[Row]) -> Result<()> {
        for row in rows {
            self.leaves[position(row.hash, self.depth)].push(*row);
        }
        Ok(())
    }

    fn replace(&mut self, changes: &[RowChange]) -> Result<Vec<Option<u128>>> {
        let replace = |change: &RowChange| {
            let leaf = &mut self.leaves[position(change.hash, self.depth)];
            let found = leaf.iter().position(|row| row.key == change.key);
            let old = found.map(|at| leaf.swap_remove(at).fingerprint);
            leaf.extend(change.fingerprint.map(|fingerprint| Row {
                hash: change.hash,
                key: change.key,
                fingerprint,
            }));
            old
        };
        Ok(changes.iter().map(replace).collect())
    }

    fn list(&self, leaves: &[Part]) -> Result<Vec<Vec<Row>>> {
        let rows = |leaf: &Part| self.leaves[leaf.index() as usize].clone();
        Ok(leaves.iter().map(rows).collect())
    }

    fn settle(&self) -> Result<()> {
        Ok(())
    }
}

/// A RocksDB of its own, from key hash and key to fingerprint. It is spared a WAL.
pub(super) struct OnDisk(DB);

impl OnDisk {
    pub(super) fn create(path: &Path) -> Result<Self> {
        let mut table = BlockBasedOptions::default();
        table.set_bloom_filter(10.0, false);
        table.set_block_cache(&Cache::new_lru_cache(CACHE_BYTES));
        table.set_data_block_index_type(DataBlockIndexType::BinaryAndHash);
        let mut options = workload::options();
        options.set_block_based_table_factory(&table);
        // Hashes do not compress.
        options.set_compression_type(DBCompressionType::None);
        // Most lookups miss the memtable, and this spares them its skip list.
        options.set_memtable_prefix_bloom_ratio(0.02);
        options.set_memtable_whole_key_filtering(true);
        Ok(Self(workload::open(path, &options, 1)?))
    }
}

fn stored_key(hash: u32, key: &Key) -> [u8; HASH_LEN + KEY_LEN] {
    let mut stored = [0; HASH_LEN + KEY_LEN];
    stored[..HASH_LEN].copy_from_slice(&hash.to_be_bytes());
    stored[HASH_LEN..].copy_from_slice(key);
    stored
}

fn stored_row(key: &[u8], value: &[u8]) -> Result<Row> {
    let (hash, key) = key.split_first_chunk().context("an index key is short")?;
    Ok(Row {
        hash: u32::from_be_bytes(*hash),
        key: key.try_into()?,
        fingerprint: u128::from_le_bytes(value.try_into()?),
    })
}

impl Index for OnDisk {
    fn load(&mut self, rows: &[Row]) -> Result<()> {
        for rows in rows.chunks(LOAD_ROWS) {
            let mut batch = WriteBatch::default();
            for row in rows {
                batch.put(
                    stored_key(row.hash, &row.key),
                    row.fingerprint.to_le_bytes(),
                );
            }
            self.0.write_without_wal(batch)?;
        }
        self.0.compact_range(None::<&[u8]>, None::<&[u8]>);
        Ok(())
    }

    fn replace(&mut self, changes: &[RowChange]) -> Result<Vec<Option<u128>>> {
        let keys = Vec::from_iter((changes.iter()).map(|row| stored_key(row.hash, &row.key)));
        let found = match &keys[..] {
            [key] => vec![self.0.get_pinned(key)],
            _ => {
                let family = self.0.cf_handle(DEFAULT_COLUMN_FAMILY_NAME);
                (self.0).batched_multi_get_cf(family.context("no default family")?, &keys, true)
            }
        };
        let mut replaced = Vec::with_capacity(found.len());
        for value in found {
            let bytes = value?.map(|value| value[..].try_into()).transpose()?;
            replaced.push(bytes.map(u128::from_le_bytes));
        }
        let mut batch = WriteBatch::default();
        for (key, change) in keys.iter().zip(changes) {
            match change.fingerprint {
                Some(fingerprint) => batch.put(key, fingerprint.to_le_bytes()),
                None => batch.delete(key),
            }
        }
        self.0.write_without_wal(batch)?;
        Ok(replaced)
    }

    fn list(&self, leaves: &[Part]) -> Result<Vec<Vec<Row>>> {
        let mut cursor = self.0.raw_iterator();
        let list = |leaf: &Part| {
            let mut rows = Vec::new();
            cursor.seek(leaf.first().0.to_be_bytes());
            while let Some((key, value)) = cursor.item() {
                let row = stored_row(key, value)?;
                if row.hash > leaf.last().0 {
                    break;
                }
                rows.push(row);
                cursor.next();
            }
            cursor.status()?;
            Ok(rows)
        };
        leaves.iter().map(list).collect()
    }

    fn settle(&self) -> Result<()> {
        self.0.flush()?;
        Ok(self.0.wait_for_compact(&WaitForCompactOptions::default())?)
    }
}
