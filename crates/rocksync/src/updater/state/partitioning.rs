//! Which partitions a family has, and summing those whose sketches are not known.

use std::ops::ControlFlow::{Break, Continue};
use std::sync::Arc;

use rocksync_protocol::{Error, PartitionFunction};
use rocksync_sketch::{HashedRow, KeyHash};

use super::slice::{LAST_HASH, ROW_OVERHEAD, SUMMED_ENTRIES};
use super::{Family, Keeper};
use crate::config::partitions::{DEFAULT_SHARDS, Division, check_split_keys, sorted};
use crate::error::Trouble;
use crate::ledger::{Splits, Store};
use crate::partitions::{Map, Placed, SplitKeys, Summing, Sums};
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
                return refusal("a function gives its partitions, so it has no split keys; attach with another function instead".into());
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

    /// Sums about `budget` bytes more of a family's partial partitions, and gives how many it read.
    pub(super) fn sum_partitions(&mut self, id: u32, budget: u64) -> Result<u64, Trouble> {
        let (Some(at), Some(family)) = (&self.at, self.families.get_mut(&id)) else {
            return Ok(0);
        };
        let Some(sums) = &mut family.partitions else {
            return Ok(0);
        };
        let mut read = Summed::default();
        let mut agrees = true;
        let next = match sums.summing.clone() {
            None => return Ok(0),
            Some(Summing::Ledger(from)) => {
                let mut last = from;
                let mut next = None;
                let ledger = self.store.ledger(family.record.ledger);
                ledger.scan((from, &[]), LAST_HASH, &mut |entry| {
                    // Folds tell by the key hash alone whether an entry has been summed, so a slice ends between hashes.
                    if entry.hash != last && read.is_full(budget) {
                        next = Some(Summing::Ledger(entry.hash));
                        return Break(());
                    }
                    last = entry.hash;
                    let row = (entry.fingerprint).map(|fingerprint| HashedRow {
                        hash: last,
                        fingerprint,
                    });
                    let partition = sums.map.partition_of(entry.key);
                    read.note(
                        entry.key.len(),
                        partition,
                        row.filter(|_| sums.is_partial(partition)),
                    );
                    Continue(())
                })?;
                next
            }
            Some(Summing::Rows(from)) => {
                let keys = &family.splits.keys;
                let mut next = None;
                let partitions = keys.spanned(&from, None);
                for partition in partitions.filter(|partition| sums.is_partial(*partition)) {
                    let start = keys.start_of(partition).max(&from);
                    let end = keys.end_of(partition);
                    let scanned = at.snapshot.rows().scan(
                        &family.reference,
                        Some(start),
                        &mut |key, value| {
                            if end.is_some_and(|end| key >= end) {
                                return Break(());
                            }
                            if read.is_full(budget) {
                                next = Some(Summing::Rows(key.to_vec()));
                                return Break(());
                            }
                            let fingerprint = family.config.fingerprint(&self.hasher, key, value);
                            let hash = self.hasher.key_hash(key);
                            let row =
                                fingerprint.map(|fingerprint| HashedRow { hash, fingerprint });
                            read.note(key.len() + value.len(), partition, row);
                            Continue(())
                        },
                    );
                    agrees = scanned.is_ok();
                    if !agrees || next.is_some() {
                        break;
                    }
                }
                self.shared.report.count_scanned(read.count as u64);
                self.shared.report.gauges.scanned(read.count as u64);
                next
            }
        };
        read.placed.sort();
        sums.add(&read.rows, &read.placed);
        // Rows can change with no write. Only the digest shows that those read were the ledger's.
        if next.is_none() && matches!(sums.summing, Some(Summing::Rows(_))) {
            agrees &=
                (family.sketch.as_ref()).is_some_and(|sketch| sketch.digest() == sums.digest());
        }
        match next {
            _ if !agrees => {
                sums.sum_again([], Summing::Ledger(KeyHash(0)));
                self.families.widen_rescan(&mut self.checkpoint, id)?;
            }
            Some(next) => sums.summing = Some(next),
            None => sums.end_summing(),
        }
        Ok(read.bytes)
    }
}

/// What a slice has read.
#[derive(Default)]
struct Summed {
    rows: Vec<HashedRow>,
    placed: Placed,
    count: usize,
    bytes: u64,
}

impl Summed {
    fn is_full(&self, budget: u64) -> bool {
        self.bytes >= budget.max(1) || self.count >= SUMMED_ENTRIES
    }

    #[inline]
    fn note(&mut self, len: usize, partition: usize, row: Option<HashedRow>) {
        self.count += 1;
        self.bytes += ROW_OVERHEAD + len as u64;
        if let Some(row) = row {
            self.placed.push(partition, self.rows.len());
            self.rows.push(row);
        }
    }
}
