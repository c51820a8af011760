use std::sync::Arc;

use rocksync_protocol::{MAX_PARTITIONS, PartitionFunction};

const MAX_SPLIT_KEY_LEN: usize = 4096;
const MAX_SHARDS: usize = 4096;
/// Over all of a family's partitions. They take about 300 MB.
const MAX_SHARDS_IN_ALL: usize = 1 << 20;
pub(crate) const DEFAULT_SHARDS: usize = 16;

/// Divides a family into partitions, each with a small sketch of its own. An exchange over whole
/// partitions adds their sketches up, and reads no row to do so.
///
/// ```
/// use rocksync::{Config, Db, DiffOptions, FamilyConfig, Partitions, Selection, diff, rocksdb};
///
/// # fn main() -> Result<(), Box<dyn std::error::Error>> {
/// # let dir = tempfile::tempdir()?;
/// # let (here, there) = (dir.path().join("here"), dir.path().join("there"));
/// let regions = FamilyConfig::default().partitions(Partitions::split_at(["eu/", "us/"]));
/// let config = Config::default().family("default", regions);
/// let db = Db::attach(rocksdb::DB::open_default(here)?, config.clone())?;
/// let peer = Db::attach(rocksdb::DB::open_default(there)?, config)?;
/// peer.put(b"us/grace", b"admiral")?;
///
/// let shared = Selection::builder().start_key("eu/").end_key("us/").build()?;
/// let report = diff(&db, &peer, &DiffOptions::default().select(shared), |_| {})?;
/// assert_eq!(report.differences(), 0);
/// # Ok(())
/// # }
/// ```
#[derive(Clone, Debug)]
#[must_use]
pub struct Partitions {
    pub(crate) division: Division,
    pub(crate) shards: usize,
}

#[derive(Clone, Debug)]
pub(crate) enum Division {
    /// They ascend.
    Keys(Arc<[Arc<[u8]>]>),
    Function(PartitionFunction),
}

impl Partitions {
    /// Ranges of keys in bytewise order, each of which but the first begins at one of `keys`.
    /// Replicas need not have the same.
    ///
    /// [`Handle::split_partitions`](crate::Handle::split_partitions) and
    /// [`Handle::merge_partitions`](crate::Handle::merge_partitions) change them. Such changes
    /// last until an attach gives other keys or shards here than the one before it did.
    pub fn split_at<K: AsRef<[u8]>>(keys: impl IntoIterator<Item = K>) -> Self {
        Self::of(Division::Keys(sorted(keys).into()))
    }

    /// `count` partitions, numbered from 0, as for a token ring. A key is in `function(key) % count`.
    /// An exchange names them with [`SelectionBuilder::partitions`](crate::protocol::SelectionBuilder::partitions).
    ///
    /// `name` stands for the function: replicas must give the same one, and a new function needs a new name.
    pub fn by_function(
        name: impl Into<String>,
        count: u32,
        function: impl Fn(&[u8]) -> u32 + Send + Sync + 'static,
    ) -> Self {
        Self::of(Division::Function(PartitionFunction::new(
            name, count, function,
        )))
    }

    fn of(division: Division) -> Self {
        Self {
            division,
            shards: DEFAULT_SHARDS,
        }
    }

    /// The shards in each partition's sketch: a power of two, from 1 to 4,096. Default: 16.
    ///
    /// Each takes 290 bytes, and resolves about 10 differing rows in an exchange. A larger
    /// difference is still found, by reading rows.
    pub fn shards(self, shards: usize) -> Self {
        Self { shards, ..self }
    }

    /// Says what is wrong with them, if anything is.
    pub(crate) fn check(&self) -> Result<(), String> {
        match &self.division {
            Division::Keys(keys) => check_split_keys(keys, self.shards),
            Division::Function(function) => check_size(function.count() as usize, self.shards),
        }
    }
}

/// The keys in order, each once. The empty key begins the first partition anyway.
pub(crate) fn sorted<K: AsRef<[u8]>>(keys: impl IntoIterator<Item = K>) -> Vec<Arc<[u8]>> {
    let mut keys: Vec<Arc<[u8]>> = keys.into_iter().map(|key| key.as_ref().into()).collect();
    keys.retain(|key| !key.is_empty());
    keys.sort_unstable();
    keys.dedup();
    keys
}

pub(crate) fn check_split_keys(keys: &[Arc<[u8]>], shards: usize) -> Result<(), String> {
    match keys.iter().find(|key| key.len() > MAX_SPLIT_KEY_LEN) {
        Some(key) => Err(format!(
            "a split key has {} bytes, over the limit of {MAX_SPLIT_KEY_LEN}; split at a prefix of it",
            key.len()
        )),
        None => check_size(keys.len() + 1, shards),
    }
}

fn check_size(partitions: usize, shards: usize) -> Result<(), String> {
    if !(1..=MAX_PARTITIONS).contains(&partitions) {
        return Err(format!(
            "a family cannot have {partitions} partitions; give it from 1 to {MAX_PARTITIONS}"
        ));
    }
    if !shards.is_power_of_two() || shards > MAX_SHARDS {
        return Err(format!(
            "a partition cannot have {shards} shards; give a power of two from 1 to {MAX_SHARDS}"
        ));
    }
    if partitions * shards > MAX_SHARDS_IN_ALL {
        return Err(format!(
            "{partitions} partitions of {shards} shards are over the limit of {MAX_SHARDS_IN_ALL} shards; give fewer of either"
        ));
    }
    Ok(())
}
