//! A store in memory.

mod view;

use std::collections::BTreeMap;
use std::sync::Arc;

use parking_lot::Mutex;
use rocksync_sketch::{Fingerprint, HashedRow, KeyHash, Params, Registry, ShardedSketch};

use crate::{
    Error, FamilyStatus, FamilyView, Readiness, RowHasher, Stamp, Status, Store, Version,
    Versioning, View, ViewRequest,
};
use view::MemoryView;

/// The settings of a [`MemoryStore`].
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct MemoryConfig {
    /// The schemes that it knows.
    pub registry: Registry,
    /// The scheme that it keeps: `bch`.
    pub scheme: String,
    /// What each shard is made with: capacity 32.
    pub params: Params,
    /// How many bits choose a shard: 12.
    pub shard_bits: u32,
    /// The hash key: all zeros.
    pub hash_key: [u8; 32],
    /// Whether it keeps stamps and tombstones: no.
    pub stamps: bool,
    /// How many bits each half of an element keeps: all 32. Fewer make rows collide.
    pub hash_bits: u32,
}

impl Default for MemoryConfig {
    fn default() -> Self {
        Self {
            registry: Registry::default(),
            scheme: "bch".to_owned(),
            params: Params::new(32),
            shard_bits: 12,
            hash_key: [0; 32],
            stamps: false,
            hash_bits: u32::BITS,
        }
    }
}

/// A replica in memory, for tests and as a model of [`Store`]. Clones share their rows.
///
/// A write to a family that it lacks creates the family.
#[derive(Clone)]
pub struct MemoryStore(Arc<Shared>);

struct Shared {
    config: MemoryConfig,
    hasher: RowHasher,
    empty: ShardedSketch,
    state: Mutex<State>,
    held: Mutex<BTreeMap<String, State>>,
}

#[derive(Clone, Default)]
struct State {
    families: BTreeMap<String, Family>,
    wall_clock: Option<Stamp>,
    latest: Stamp,
    writes: u64,
}

#[derive(Clone)]
struct Family {
    view: FamilyView,
    slots: Arc<BTreeMap<(KeyHash, Vec<u8>), Slot>>,
}

#[derive(Clone)]
struct Slot {
    /// `None` once deleted.
    row: Option<(Fingerprint, Arc<[u8]>)>,
    version: Version,
    /// Which write made it, for compare-and-set.
    write: u64,
}

impl MemoryStore {
    /// A store with no families.
    pub fn new(config: MemoryConfig) -> Result<Self, Error> {
        let scheme = config.registry.get(&config.scheme)?;
        Ok(Self(Arc::new(Shared {
            hasher: RowHasher::new(&config.hash_key),
            empty: ShardedSketch::new(scheme, config.params, config.shard_bits)?,
            state: Mutex::default(),
            held: Mutex::default(),
            config,
        })))
    }

    /// Writes a row, and returns the version that it got.
    pub fn put(
        &self,
        family: &str,
        key: impl AsRef<[u8]>,
        value: impl AsRef<[u8]>,
    ) -> Result<Version, Error> {
        let (state, value) = (&mut self.0.state.lock(), Some(value.as_ref()));
        self.write(state, family, key.as_ref(), value, None)
    }

    /// Deletes a row, and returns the version of its tombstone.
    pub fn delete(&self, family: &str, key: impl AsRef<[u8]>) -> Result<Version, Error> {
        self.write(&mut self.0.state.lock(), family, key.as_ref(), None, None)
    }

    /// Reads a row.
    pub fn get(&self, family: &str, key: impl AsRef<[u8]>) -> Option<Vec<u8>> {
        let state = self.0.state.lock();
        let slot = (state.families.get(family)?.slots).get(&self.place(key.as_ref()))?;
        slot.row.as_ref().map(|(_, value)| value.to_vec())
    }

    /// Every row of a family.
    pub fn rows(&self, family: &str) -> BTreeMap<Vec<u8>, Vec<u8>> {
        let state = self.0.state.lock();
        (state.families.get(family).into_iter())
            .flat_map(|family| family.slots.iter())
            .filter_map(|((_, key), slot)| Some((key.clone(), slot.row.as_ref()?.1.to_vec())))
            .collect()
    }

    /// Stops the wall clock at `now`. Stamps still rise past every stamp that it has seen.
    pub fn set_clock(&self, now: Stamp) {
        self.0.state.lock().wall_clock = Some(now);
    }

    /// Drops the tombstones up to `horizon`, as the end of a grace period does.
    pub fn expire_tombstones(&self, horizon: Stamp) {
        for family in self.0.state.lock().families.values_mut() {
            family.view.horizon = family.view.horizon.max(Some(horizon));
            Arc::make_mut(&mut family.slots).retain(|_, slot| {
                slot.row.is_some() || matches!(slot.version, Version::At(at) if at > horizon)
            });
        }
    }

    /// Forgets every stamp and tombstone, as the loss of a replica's state does.
    pub fn lose_stamps(&self) {
        let now = self.0.state.lock().now();
        self.expire_tombstones(now);
        for family in self.0.state.lock().families.values_mut() {
            for slot in Arc::make_mut(&mut family.slots).values_mut() {
                slot.version = Version::Lost(now);
            }
        }
    }

    /// Holds the present state under a name, for [`ViewRequest::held`].
    pub fn hold(&self, name: impl Into<String>) {
        let state = self.0.state.lock().clone();
        self.0.held.lock().insert(name.into(), state);
    }

    /// The bits that [`MemoryConfig::hash_bits`] clears.
    fn dropped_bits(&self) -> u32 {
        u32::MAX.unbounded_shr(self.0.config.hash_bits)
    }

    fn place(&self, key: &[u8]) -> (KeyHash, Vec<u8>) {
        let hash = self.0.hasher.key_hash(key).0 & !self.dropped_bits();
        (KeyHash(hash), key.to_vec())
    }

    fn fingerprint(&self, key: &[u8], value: &[u8]) -> Fingerprint {
        Fingerprint(self.0.hasher.fingerprint(key, value).0 & !u128::from(self.dropped_bits()))
    }

    fn family<'a>(&self, state: &'a mut State, name: &str) -> &'a mut Family {
        state.families.entry(name.to_owned()).or_insert_with(|| {
            let mut view = FamilyView::new(name, self.0.empty.clone());
            if self.0.config.stamps {
                view.versioning = Versioning::Clock;
            }
            let slots = Arc::default();
            Family { view, slots }
        })
    }

    fn write(
        &self,
        state: &mut State,
        family: &str,
        key: &[u8],
        value: Option<&[u8]>,
        version: Option<Version>,
    ) -> Result<Version, Error> {
        let version = match version {
            _ if !self.0.config.stamps => Version::Unstamped,
            Some(version) => version,
            None => Version::At(state.now().max(Stamp(state.latest.0.saturating_add(1)))),
        };
        if let Version::At(stamp) | Version::Lost(stamp) = version {
            state.latest = state.latest.max(stamp);
        }
        state.writes += 1;
        let row = value.map(|value| (self.fingerprint(key, value), value.into()));
        let slot = Slot {
            row,
            version,
            write: state.writes,
        };
        let (hash, key) = self.place(key);
        let hashed = |slot: &Slot| {
            let &(fingerprint, _) = slot.row.as_ref()?;
            Some(HashedRow { hash, fingerprint })
        };
        let family = self.family(state, family);
        let added = hashed(&slot);
        let old = Arc::make_mut(&mut family.slots).insert((hash, key), slot);
        let removed = old.as_ref().and_then(hashed);
        (family.view.sketch).apply(added.as_slice(), removed.as_slice())?;
        Ok(version)
    }
}

impl State {
    fn now(&self) -> Stamp {
        self.wall_clock.unwrap_or_else(Stamp::now).max(self.latest)
    }
}

impl Store for MemoryStore {
    fn registry(&self) -> &Registry {
        &self.0.config.registry
    }

    fn view(&self, request: &ViewRequest) -> Result<Arc<dyn View>, Error> {
        let state = match &request.held {
            Some(name) => (self.0.held.lock().get(name).cloned())
                .ok_or_else(|| Error::UnknownView(name.clone()))?,
            None => self.0.state.lock().clone(),
        };
        Ok(Arc::new(MemoryView::new(self.clone(), state, request)))
    }

    fn status(&self) -> Result<Status, Error> {
        let status = |Family { view, .. }: &Family| FamilyStatus {
            name: view.name.clone(),
            digest: view.sketch.digest(),
            scheme: view.sketch.scheme().name().to_owned(),
            capacity: view.sketch.capacity(),
            readiness: Readiness::Ready,
        };
        Ok(Status {
            families: self.0.state.lock().families.values().map(status).collect(),
            ..Status::default()
        })
    }

    fn create_family(&self, name: &str) -> Result<(), Error> {
        self.family(&mut self.0.state.lock(), name);
        Ok(())
    }
}

impl std::fmt::Debug for MemoryStore {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("MemoryStore").finish_non_exhaustive()
    }
}
