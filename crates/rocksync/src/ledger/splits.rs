//! A family's split keys in the store. Each is a key of its own, so a split writes only itself.

use std::sync::Arc;

use super::{Commit, Store, keys};
use crate::config::partitions::check_split_keys;
use crate::error::Trouble;
use crate::partitions::SplitKeys;

/// The default is that of a family which has never had partitions.
#[derive(Clone, Default, PartialEq, Eq)]
pub(crate) struct Splits {
    /// The id of the partitions in the last attach's settings, or zeros if it had none.
    pub(crate) origin: [u8; 32],
    /// The shards that those settings gave, or zero.
    pub(crate) shards: u32,
    pub(crate) keys: Arc<SplitKeys>,
}

impl Splits {
    pub(crate) fn load(store: &Store, family: u32) -> Result<Self, Trouble> {
        let damaged = || Trouble::Damaged("its split keys cannot be read".into());
        let mut splits = Self::default();
        let mut found = Vec::new();
        for (key, value) in store.rocks.with_prefix(&keys::split_key(family, &[]))? {
            if key.is_empty() {
                let (origin, shards) = value.split_first_chunk().ok_or_else(damaged)?;
                splits.origin = *origin;
                splits.shards = u32::from_le_bytes(shards.try_into().map_err(|_| damaged())?);
            } else {
                found.push(key.into());
            }
        }
        check_split_keys(&found, splits.shards.max(1) as usize).map_err(|_| damaged())?;
        splits.keys = Arc::new(SplitKeys::new(found));
        Ok(splits)
    }

    /// Adds to `commit` how these differ from `stored`.
    pub(crate) fn store(&self, stored: &Self, commit: &mut Commit, family: u32) {
        if self == stored {
            return;
        }
        let header = [&self.origin[..], &self.shards.to_le_bytes()].concat();
        let mut set =
            |key: &[u8], value| commit.changes.insert(keys::split_key(family, key), value);
        set(&[], (*self != Self::default()).then_some(header));
        for key in (stored.keys.keys().iter()).filter(|key| !self.keys.contains(key)) {
            set(key, None);
        }
        for key in (self.keys.keys().iter()).filter(|key| !stored.keys.contains(key)) {
            set(key, Some(Vec::new()));
        }
    }
}
