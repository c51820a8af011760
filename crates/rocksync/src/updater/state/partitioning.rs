//! Which partitions a family has, and how they change.

use std::sync::Arc;

use rocksync_protocol::{Error, PartitionFunction};
use rocksync_sketch::KeyHash;

use super::{Family, Keeper};
use crate::config::partitions::{DEFAULT_SHARDS, Division, check_split_keys, sorted};
use crate::error::Trouble;
use crate::ledger::{Splits, Store};
use crate::partitions::{Map, SplitKeys, Summing, Sums};
use crate::rocks::options::Order;
use crate::view::Rearrangement;

impl Family {
    /// Takes up the stored split keys, or the partitions of its settings where those have changed.
    /// A command has no settings of the service's, so for it, having none is no change.
    pub(super) fn adopt_partitions(
        &mut self,
        stored: Splits,
        is_embedded: bool,
    ) -> Result<(), Trouble> {
        self.splits = stored.clone();
        self.stored_splits = stored;
        let given = self.config.partitions.as_ref().map(|given| {
            let map = match &given.division {
                Division::Keys(keys) => Map::Keys(Arc::new(SplitKeys::new(keys.to_vec()))),
                Division::Function(function) => Map::Function(function.clone()),
            };
            (map, given.shards)
        });
        let origin = given.as_ref().map(|(map, shards)| map.id(*shards));
        if (is_embedded || origin.is_some()) && origin.unwrap_or_default() != self.splits.origin {
            self.splits = Splits {
                origin: origin.unwrap_or_default(),
                shards: given.as_ref().map_or(0, |(_, shards)| *shards as u32),
                keys: match &given {
                    Some((Map::Keys(keys), _)) => Arc::clone(keys),
                    _ => Arc::default(),
                },
            };
        }
        let map = match given {
            Some((map @ Map::Function(_), _)) => map,
            _ => Map::Keys(Arc::clone(&self.splits.keys)),
        };
        self.start_partitions(map)
    }

    fn start_partitions(&mut self, map: Map) -> Result<(), Trouble> {
        self.partitions = None;
        if !matches!(&map, Map::Keys(keys) if keys.keys().is_empty()) {
            let mut sums = Sums::new(map, self.partition_shards())?;
            if self.sketch.is_none() || self.rows() > 0 {
                sums.sum_all_again();
            }
            self.partitions = Some(sums);
        }
        Ok(())
    }

    /// Takes the sums from the last close, if they are of the same rows.
    pub(super) fn load_partitions(&mut self, store: &Store) {
        let path = store.partitions_path(self.reference.id);
        let Some(sums) = &mut self.partitions else {
            return;
        };
        match (self.sketch.as_ref()).and_then(|sketch| sums.loaded(&path, sketch.digest())) {
            Some(loaded) => *sums = loaded,
            // A damaged one could pass for current, and never be written again.
            None => drop(std::fs::remove_file(path)),
        }
    }

    fn partition_shards(&self) -> usize {
        match self.splits.shards {
            0 => DEFAULT_SHARDS,
            shards => shards as usize,
        }
    }

    pub(super) fn partition_function(&self) -> Option<PartitionFunction> {
        match &self.partitions.as_ref()?.map {
            Map::Function(function) => Some(function.clone()),
            Map::Keys(_) => None,
        }
    }

    /// Its split keys, if it has some and the rows between them are neighbours in the database.
    pub(super) fn ordered_split_keys(&self) -> Option<&Arc<SplitKeys>> {
        (self.partitions.as_ref()?.split_keys()).filter(|_| self.traits.order == Order::Bytewise)
    }

    pub(crate) fn is_summing_partitions(&self) -> bool {
        (self.partitions.as_ref()).is_some_and(|sums| sums.summing.is_some())
    }

    fn rearrange(&mut self, change: &Rearrangement) -> Result<Result<(), Error>, Trouble> {
        let refusal = |problem: String| {
            let name = &self.record.name;
            Ok(Err(Error::Selection(format!("family {name:?}: {problem}"))))
        };
        let old = Arc::clone(&self.splits.keys);
        let keys = match change {
            Rearrangement::Split(keys) | Rearrangement::Merge(keys) if keys.is_empty() => {
                return Ok(Ok(()));
            }
            _ if self.partition_function().is_some() => {
                let problem = "a function gives its partitions, so it has no split keys; attach with \
                    another function instead";
                return refusal(problem.into());
            }
            Rearrangement::Split(keys) => sorted(old.keys().iter().chain(keys)),
            Rearrangement::Merge(keys) => (old.keys().iter())
                .filter(|key| keys.binary_search(key).is_err())
                .cloned()
                .collect(),
        };
        if let Err(problem) = check_split_keys(&keys, self.partition_shards()) {
            return refusal(problem);
        }
        let new = Arc::new(SplitKeys::new(keys));
        self.splits.keys = Arc::clone(&new);
        let rows = self.rows();
        let can_read_rows = self.ordered_split_keys().is_some();
        match &mut self.partitions {
            Some(sums) if !new.keys().is_empty() => {
                let cut = sums.rearrange(&old, new)?;
                // The ledger's entries are far shorter than rows.
                let from = match can_read_rows && sums.digest().rows >= rows / 2 {
                    true => Summing::Rows(Vec::new()),
                    false => Summing::Ledger(KeyHash(0)),
                };
                sums.sum_again(cut, from);
            }
            _ => self.start_partitions(Map::Keys(new))?,
        }
        Ok(Ok(()))
    }
}

impl Keeper {
    /// Gives the family's split keys, once they are changed and every partition has its sum.
    pub(crate) fn rearrange(
        &mut self,
        name: &str,
        change: &Rearrangement,
        begun: &mut bool,
    ) -> Result<Option<Result<Arc<SplitKeys>, Error>>, Trouble> {
        let family = match self.families.covered(name) {
            Ok(family) => family,
            Err(error) => return Ok(Some(Err(error))),
        };
        let is_busy = |family: &Family| family.is_summing_partitions() || family.rescan.is_some();
        if !is_busy(family)
            && !std::mem::replace(begun, true)
            && let Err(refusal) = family.rearrange(change)?
        {
            return Ok(Some(Err(refusal)));
        }
        let keys = (!is_busy(family)).then(|| Arc::clone(&family.splits.keys));
        self.commit()?;
        Ok(keys.map(Ok))
    }

    /// Leaves each family's sums for the next attach, which otherwise makes them from the ledger.
    pub(crate) fn save_partitions(&self) {
        for (id, family) in self.families.iter() {
            let path = self.store.partitions_path(*id);
            if let Some(Err(error)) = family.partitions.as_ref().map(|sums| sums.save(&path)) {
                tracing::warn!(%error, family = family.record.name, "its partitions' sketches were not saved; check the state's disk");
            }
        }
    }
}
