use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use rocksync_protocol::{RowHasher, Stamp, Versioning};
use rocksync_sketch::{Error, Fingerprint, Params, Registry, ShardedSketch};

use super::Partitions;

/// A shard that fails to decode only costs the exchange another request, so shards are sized lean.
const SHARD_FAILURE_BITS: u32 = 6;

type Filter = dyn Fn(&[u8], &[u8]) -> bool + Send + Sync;
type ValuePart = dyn Fn(&[u8]) -> &[u8] + Send + Sync;
type ValueStamp = dyn Fn(&[u8]) -> Option<Stamp> + Send + Sync;

/// The scheme and size of a family's kept sketch. Replicas need not agree on it, but an exchange
/// is quickest when they do.
#[derive(Clone, Debug, PartialEq, Eq)]
#[must_use]
pub struct Layout {
    scheme: String,
    shards: usize,
    shard_capacity: usize,
}

/// `bch` in 4,096 shards of 32 elements, which is 1 MiB.
impl Default for Layout {
    fn default() -> Self {
        Self::new("bch")
    }
}

impl Layout {
    /// The scheme of this name, in 4,096 shards of 32 elements.
    pub fn new(scheme: impl Into<String>) -> Self {
        Self {
            scheme: scheme.into(),
            shards: 4096,
            shard_capacity: 32,
        }
    }

    /// The number of shards: a power of two, from 1 to 65,536.
    pub fn shards(self, shards: usize) -> Self {
        Self { shards, ..self }
    }

    /// How many elements a shard can list. Under `bch`, an update costs in proportion to it.
    pub fn shard_capacity(self, shard_capacity: usize) -> Self {
        Self {
            shard_capacity,
            ..self
        }
    }

    pub(crate) fn of(sketch: &ShardedSketch) -> Self {
        Self::new(sketch.scheme().name())
            .shards(1 << sketch.shard_bits())
            .shard_capacity(sketch.params().capacity)
    }

    pub(crate) fn scheme(&self) -> &str {
        &self.scheme
    }

    pub(crate) fn capacity(&self) -> u64 {
        self.shards as u64 * self.shard_capacity as u64
    }

    pub(crate) fn empty_sketch(&self, registry: &Registry) -> Result<ShardedSketch, Error> {
        if !self.shards.is_power_of_two() {
            let reason = format!("{} is not a power of two", self.shards);
            return Err(Error::Unsupported {
                setting: "shards",
                reason,
            });
        }
        let params = Params::new(self.shard_capacity).with_failure_bits(SHARD_FAILURE_BITS);
        ShardedSketch::new(registry.get(&self.scheme)?, params, self.shards.ilog2())
    }
}

/// How one column family is covered.
#[derive(Clone)]
#[must_use]
pub struct FamilyConfig {
    pub(crate) left_out: bool,
    pub(crate) layout: Layout,
    pub(crate) partitions: Option<Partitions>,
    pub(crate) versioning: Versioning,
    pub(crate) tombstone_grace: Duration,
    filter: Option<(String, Arc<Filter>)>,
    value_part: Option<(String, Arc<ValuePart>)>,
    value_stamp: Option<Arc<ValueStamp>>,
}

impl Default for FamilyConfig {
    fn default() -> Self {
        Self {
            left_out: false,
            layout: Layout::default(),
            partitions: None,
            versioning: Versioning::None,
            tombstone_grace: Duration::from_secs(10 * 24 * 3600),
            filter: None,
            value_part: None,
            value_stamp: None,
        }
    }
}

impl FamilyConfig {
    /// A family that is neither sketched, compared nor repaired.
    pub fn left_out() -> Self {
        Self {
            left_out: true,
            ..Self::default()
        }
    }

    /// The scheme and size of its kept sketch.
    pub fn layout(self, layout: Layout) -> Self {
        Self { layout, ..self }
    }

    /// Keeps a sketch of each of these partitions too, so that an exchange over some of them reads no rows.
    pub fn partitions(self, partitions: Partitions) -> Self {
        Self {
            partitions: Some(partitions),
            ..self
        }
    }

    /// Covers only the rows for whose key and value `keep` is true.
    ///
    /// `name` stands for the function: replicas must give the same one, and a new one rebuilds the family.
    pub fn filter(
        self,
        name: impl Into<String>,
        keep: impl Fn(&[u8], &[u8]) -> bool + Send + Sync + 'static,
    ) -> Self {
        Self {
            filter: Some((name.into(), Arc::new(keep))),
            ..self
        }
    }

    /// Compares only this part of each value. A repair still copies the whole value.
    ///
    /// `name` stands for the function, as in [`FamilyConfig::filter`].
    pub fn value_part(
        self,
        name: impl Into<String>,
        part: impl Fn(&[u8]) -> &[u8] + Send + Sync + 'static,
    ) -> Self {
        Self {
            value_part: Some((name.into(), Arc::new(part))),
            ..self
        }
    }

    /// Stamps each write with a hybrid logical clock and keeps tombstones, for last-writer-wins repair.
    pub fn stamp_writes(self) -> Self {
        Self {
            versioning: Versioning::Clock,
            value_stamp: None,
            ..self
        }
    }

    /// Takes each row's stamp from its value, for last-writer-wins repair. Deletes are stamped by
    /// the clock, so the stamp must be a time too. A row without one is older than every other.
    pub fn stamp_from_value(
        self,
        stamp: impl Fn(&[u8]) -> Option<Stamp> + Send + Sync + 'static,
    ) -> Self {
        Self {
            versioning: Versioning::Value,
            value_stamp: Some(Arc::new(stamp)),
            ..self
        }
    }

    /// How long a tombstone is kept. A replica that is away for longer is refused two-way repair.
    /// Default: ten days.
    pub fn tombstone_grace(self, grace: Duration) -> Self {
        Self {
            tombstone_grace: grace,
            ..self
        }
    }

    pub(crate) fn keeps_versions(&self) -> bool {
        self.versioning != Versioning::None
    }

    /// Names the functions that decide a row's fingerprint. Empty if there are none.
    pub(crate) fn rules(&self) -> String {
        let filter = self
            .filter
            .iter()
            .map(|(name, _)| format!("filter {name:?}"));
        let part = self
            .value_part
            .iter()
            .map(|(name, _)| format!("value part {name:?}"));
        filter.chain(part).collect::<Vec<_>>().join(", ")
    }

    /// A row's fingerprint, unless the filter leaves it out.
    #[inline]
    pub(crate) fn fingerprint(
        &self,
        hasher: &RowHasher,
        key: &[u8],
        value: &[u8],
    ) -> Option<Fingerprint> {
        Some(hasher.fingerprint(key, self.counted(key, value)?))
    }

    /// The part of a row's value that is compared, unless the filter leaves the row out.
    #[inline]
    pub(crate) fn counted<'a>(&self, key: &[u8], value: &'a [u8]) -> Option<&'a [u8]> {
        let part = || (self.value_part.as_ref()).map_or(value, |(_, part)| part(value));
        self.keeps(key, value).then(part)
    }

    #[inline]
    pub(crate) fn keeps(&self, key: &[u8], value: &[u8]) -> bool {
        self.filter
            .as_ref()
            .is_none_or(|(_, keep)| keep(key, value))
    }

    pub(crate) fn reads_stamps(&self) -> bool {
        self.value_stamp.is_some()
    }

    /// What the value says of its version, where stamps come from values.
    #[inline]
    pub(crate) fn stamp_in(&self, value: &[u8]) -> Option<Option<Stamp>> {
        self.value_stamp.as_ref().map(|stamp| stamp(value))
    }
}

impl fmt::Debug for FamilyConfig {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("FamilyConfig")
            .field("left_out", &self.left_out)
            .field("layout", &self.layout)
            .field("rules", &self.rules())
            .field("versioning", &self.versioning)
            .finish_non_exhaustive()
    }
}
