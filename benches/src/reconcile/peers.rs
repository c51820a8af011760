//! Other ways to find changed rows. Their indexes are in memory, and building them is not timed.

use std::collections::BTreeMap;

use anyhow::{Context, Result, ensure};
use merkle_search_tree::MerkleSearchTree;
use negentropy::{Id, Negentropy, NegentropyStorageVector};
use rocksync::rocksdb::{DB, IteratorMode};

use crate::meter::timed;
use crate::workload::{KEY_LEN, key};

/// The bytes of a hash in merkle-search-tree.
const TREE_HASH_LEN: usize = 16;

type Key = [u8; KEY_LEN];
type RowHash = [u8; 32];

#[derive(Clone, Copy, Default)]
pub(super) struct Cost {
    pub(super) bytes: usize,
    pub(super) round_trips: usize,
    pub(super) seconds: f64,
}

pub(super) struct Peers {
    left: Index,
    right: Index,
    changed: usize,
}

struct Index {
    rows: BTreeMap<Key, RowHash>,
    tree: MerkleSearchTree<Key, RowHash>,
}

impl Index {
    fn new(db: &DB) -> Result<Self> {
        let mut index = Self {
            rows: BTreeMap::new(),
            tree: MerkleSearchTree::default(),
        };
        for row in db.iterator(IteratorMode::Start) {
            let (key, value) = row?;
            index.put(Key::try_from(&*key)?, &value);
        }
        index.tree.root_hash();
        Ok(index)
    }

    fn put(&mut self, key: Key, value: &[u8]) {
        let hash = blake3::Hasher::new()
            .update(&key)
            .update(value)
            .finalize()
            .into();
        self.rows.insert(key, hash);
        self.tree.upsert(key, &hash);
    }

    fn ids(&self) -> Result<NegentropyStorageVector> {
        let mut ids = NegentropyStorageVector::with_capacity(self.rows.len());
        for hash in self.rows.values() {
            ids.insert(0, Id::from_byte_array(*hash))?;
        }
        ids.seal()?;
        Ok(ids)
    }
}

impl Peers {
    pub(super) fn new(db: &DB) -> Result<Self> {
        Ok(Self {
            left: Index::new(db)?,
            right: Index::new(db)?,
            changed: 0,
        })
    }

    /// Changes more rows on the right, and gives the costs of negentropy and merkle-search-tree.
    pub(super) fn change_and_measure(&mut self, rows: &[u64], value: &[u8]) -> Result<[Cost; 2]> {
        rows.iter().for_each(|&row| self.right.put(key(row), value));
        self.right.tree.root_hash();
        self.changed += rows.len();
        let (left, right) = (self.left.ids()?, self.right.ids()?);
        let with_time = |(cost, seconds)| Cost { seconds, ..cost };
        Ok([
            with_time(timed(|| self.negentropy(&left, &right))?),
            with_time(timed(|| self.merkle_search_tree())?),
        ])
    }

    /// It ends with the hashes of the rows. Turning them into keys is not counted.
    fn negentropy(
        &self,
        left: &NegentropyStorageVector,
        right: &NegentropyStorageVector,
    ) -> Result<Cost> {
        let (mut client, mut server) = (
            Negentropy::borrowed(left, 0)?,
            Negentropy::borrowed(right, 0)?,
        );
        let (mut cost, mut have, mut need) = (Cost::default(), Vec::new(), Vec::new());
        let mut next = Some(client.initiate()?);
        while let Some(request) = next {
            let response = server.reconcile(&request)?;
            cost.bytes += request.len() + response.len();
            cost.round_trips += 1;
            next = client.reconcile_with_ids(&response, &mut have, &mut need)?;
        }
        ensure!(
            [have.len(), need.len()] == [self.changed; 2],
            "negentropy missed rows"
        );
        Ok(cost)
    }

    /// The crate has no messages, so these are counted with no framing: the root hash, then every
    /// page's bounds and hash, then the key and hash of each row in a range that differs.
    fn merkle_search_tree(&self) -> Result<Cost> {
        let (left, right) = (&self.left, &self.right);
        let mut cost = Cost {
            bytes: TREE_HASH_LEN,
            round_trips: 1,
            seconds: 0.0,
        };
        let mut found = 0;
        if left.tree.root_hash_cached() != right.tree.root_hash_cached() {
            let ours = left.tree.serialise_page_ranges().context("no root hash")?;
            let theirs = right.tree.serialise_page_ranges().context("no root hash")?;
            cost.bytes += theirs.len() * (2 * KEY_LEN + TREE_HASH_LEN);
            cost.round_trips += 2;
            for range in merkle_search_tree::diff::diff(ours, theirs) {
                cost.bytes += 2 * KEY_LEN;
                let keys = *range.start()..=*range.end();
                for (ours, theirs) in left.rows.range(keys.clone()).zip(right.rows.range(keys)) {
                    cost.bytes += KEY_LEN + TREE_HASH_LEN;
                    found += usize::from(ours != theirs);
                }
            }
        }
        ensure!(
            found == self.changed,
            "merkle-search-tree found {found} rows"
        );
        Ok(cost)
    }
}
