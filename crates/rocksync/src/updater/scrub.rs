//! Scans as a source of keys. Rebuilds and scrubs go a slice at a time between folds, each at the
//! latest cut, so writes go on beside them and a restart resumes them.

use std::ops::ControlFlow::{Break, Continue};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use rocksync_protocol::{RowHasher, Stamp, Version};
use rocksync_sketch::{HashedRow, KeyHash};

use super::family::{Family, Resketch};
use super::keeper::Keeper;
use super::pending::{Pending, Touch};
use crate::error::Trouble;
use crate::ledger::{Known, Pass, Step};
use crate::rescans::Cause;
use crate::rocks::database::Snapshot;
use crate::stamps::Stamping;

const LAST_HASH: KeyHash = KeyHash(u32::MAX);
/// What reading one row is taken to cost beyond its bytes.
const ROW_OVERHEAD: u64 = 16;
/// How many ledger entries a sweep takes at a time.
const SWEEP_BATCH: usize = 256;
const RESKETCH_BATCH: usize = 1 << 18;

/// The keys that a slice has found, and what it has read for them.
struct Slice {
    found: Pending,
    stamping: Stamping,
    budget: u64,
    bytes: u64,
}

impl Slice {
    fn is_full(&self) -> bool {
        self.bytes >= self.budget || self.found.is_full()
    }

    #[inline]
    fn add(
        &mut self,
        family: &Family,
        hasher: &RowHasher,
        key: &[u8],
        value: Option<&[u8]>,
        stamping: Stamping,
    ) {
        self.bytes += ROW_OVERHEAD + (key.len() + value.map_or(0, <[u8]>::len)) as u64;
        self.found.touch(
            hasher,
            family,
            key,
            Touch::unread(stamping, false).seen(&family.config, hasher, key, value),
        );
    }
}

impl Keeper {
    /// Reads about `budget` bytes more of a family's pass, and gives how many it read.
    ///
    /// A bad block in the user's database stops only this family's pass, which is tried again later.
    /// Until it has passed, the family gives no answer, in this run or another.
    pub(super) fn run_slice(&mut self, id: u32, budget: u64) -> Result<u64, Trouble> {
        // Pending writes go first, or the scan would take their rows for drift.
        self.commit()?;
        let outcome = self.read_slice(id, budget);
        let Some(family) = self.families.get_mut(&id) else {
            return outcome;
        };
        match outcome {
            Err(trouble @ Trouble::Family { .. }) => {
                if family
                    .unreadable
                    .replace((trouble.to_string(), Instant::now()))
                    .is_none()
                {
                    tracing::error!(family = family.record.name, "{trouble}");
                }
                family.urgent = false;
                let pass = family.record.pass.get_or_insert_with(Pass::scrub);
                pass.rebuild
                    .get_or_insert_with(|| Cause::UNREADABLE.text.into());
                self.commit().map(|_| 0)
            }
            outcome => {
                family.unreadable = None;
                outcome
            }
        }
    }

    fn read_slice(&mut self, id: u32, budget: u64) -> Result<u64, Trouble> {
        let (Some(at), Some(family)) = (&self.at, self.families.get(&id)) else {
            return Ok(0);
        };
        let snapshot = Arc::clone(&at.snapshot);
        let pass = family.record.pass.clone().unwrap_or_else(Pass::scrub);
        let _span = tracing::info_span!(
            "scrub",
            family = family.record.name,
            rebuild = pass.rebuild.is_some()
        )
        .entered();
        let stamping = if pass.first {
            Stamping::IfChanged(Version::Unstamped)
        } else {
            Stamping::unknown(self.shared.clock.tick())
        };
        let mut slice = Slice {
            found: Pending::default(),
            stamping,
            budget: budget.max(1),
            bytes: 0,
        };

        let mut retired = None;
        let next = match &pass.step {
            Step::Carry {
                ledger,
                hash_key,
                from,
            } => {
                let from = self.sweep(
                    family,
                    (*ledger, Some(&RowHasher::new(hash_key))),
                    from,
                    &snapshot,
                    &mut slice,
                )?;
                retired = from.is_none().then_some(*ledger);
                Some(from.map_or(Step::Scan { from: None }, |from| Step::Carry {
                    ledger: *ledger,
                    hash_key: *hash_key,
                    from,
                }))
            }
            Step::Scan { from } => {
                match self.scan(family, from.as_deref(), &snapshot, &mut slice)? {
                    None => pass.sweeps.then(|| Step::Sweep {
                        from: Default::default(),
                    }),
                    from => Some(Step::Scan { from }),
                }
            }
            Step::Sweep { from } => self
                .sweep(
                    family,
                    (family.record.ledger, None),
                    from,
                    &snapshot,
                    &mut slice,
                )?
                .map(|from| Step::Sweep { from }),
        };
        self.checkpoint.retired.extend(retired);
        self.shared
            .rows_scanned
            .fetch_add(slice.found.len as u64, Relaxed);
        self.shared.gauges.scanned(slice.found.len as u64);

        let (is_scrub, is_done) = (pass.rebuild.is_none(), next.is_none());
        if let Some(family) = self.families.get_mut(&id) {
            family.move_on(pass, next);
        }
        self.pending = slice.found;
        self.pending.is_a_scan = true;
        let changed = self.commit()?;
        if let Some(family) = self.families.get_mut(&id) {
            family.only_scanned &= !is_done;
            if is_scrub && changed > 0 {
                family.mended += changed;
                self.shared.gauges.mended(&family.record.name, changed);
                tracing::info!(
                    rows = changed,
                    "the scrub found rows that changed with no write"
                );
            }
        }
        Ok(slice.bytes)
    }

    /// Touches rows from `from` on, and gives the key at which to go on.
    fn scan(
        &self,
        family: &Family,
        from: Option<&[u8]>,
        snapshot: &Snapshot,
        slice: &mut Slice,
    ) -> Result<Option<Vec<u8>>, Trouble> {
        let mut next = None;
        snapshot
            .rows()
            .scan(&family.reference, from, &mut |key, value| {
                if slice.is_full() {
                    next = Some(key.to_vec());
                    return Break(());
                }
                slice.add(family, &self.hasher, key, Some(value), slice.stamping);
                Continue(())
            })?;
        Ok(next)
    }

    /// Touches the keys of a ledger from `from` on, and gives the entry at which to go on.
    /// A ledger with a hasher of its own is an old one, whose versions are carried over.
    fn sweep(
        &self,
        family: &Family,
        (ledger, old_hasher): (u32, Option<&RowHasher>),
        from: &(u32, Vec<u8>),
        snapshot: &Snapshot,
        slice: &mut Slice,
    ) -> Result<Option<(u32, Vec<u8>)>, Trouble> {
        let mut next = Some(from.clone());
        while let Some((hash, key)) = next.take_if(|_| !slice.is_full()) {
            let mut entries = Vec::new();
            self.ledger
                .latest()
                .scan(ledger, (KeyHash(hash), &key), LAST_HASH, &mut |entry| {
                    if entries.len() == SWEEP_BATCH {
                        next = Some((entry.hash.0, entry.key.to_vec()));
                        return Break(());
                    }
                    entries.push((
                        entry.key.to_vec(),
                        Known {
                            fingerprint: entry.fingerprint,
                            version: entry.version,
                        },
                    ));
                    Continue(())
                })?;
            let keys: Vec<&[u8]> = entries.iter().map(|(key, _)| &key[..]).collect();
            snapshot
                .rows()
                .read(&family.reference, &keys, &mut |position, value| {
                    let (key, old) = &entries[position];
                    let stamping = match (old_hasher, slice.stamping) {
                        (Some(hasher), _)
                            if value.and_then(|value| {
                                family.config.fingerprint(hasher, key, value)
                            }) == old.fingerprint =>
                        {
                            Stamping::Carried(old.version)
                        }
                        (Some(_), Stamping::IfChanged(lost)) => Stamping::Carried(lost),
                        (_, stamping) => stamping,
                    };
                    slice.add(family, &self.hasher, key, value, stamping);
                })?;
        }
        Ok(next)
    }

    /// Sums some more of a family's ledger into its next sketch, and puts that in use once it is whole.
    pub(super) fn resketch_slice(&mut self, id: u32) -> Result<(), Trouble> {
        let Some(family) = self.families.get_mut(&id) else {
            return Ok(());
        };
        let Some(Resketch { mut sketch, below }) = family.resketch.take() else {
            return Ok(());
        };
        let (mut rows, mut next) = (Vec::<HashedRow>::new(), None);
        self.ledger.latest().scan(
            family.record.ledger,
            (KeyHash(below as u32), &[]),
            LAST_HASH,
            &mut |entry| {
                // Folds tell by the key hash alone whether an entry has been summed, so a slice ends between hashes.
                if rows.len() >= RESKETCH_BATCH
                    && rows.last().is_some_and(|last| last.hash != entry.hash)
                {
                    next = Some(entry.hash);
                    return Break(());
                }
                rows.extend(entry.fingerprint.map(|fingerprint| HashedRow {
                    hash: entry.hash,
                    fingerprint,
                }));
                Continue(())
            },
        )?;
        sketch.apply(&rows, &[])?;
        match next {
            Some(next) => {
                family.resketch = Some(Resketch {
                    sketch,
                    below: next.0.into(),
                })
            }
            None => family.set_sketch(Some(sketch)),
        }
        if next.is_none() {
            self.commit()?;
        }
        Ok(())
    }
}

impl Family {
    fn move_on(&mut self, pass: Pass, next: Option<Step>) {
        let record = &mut self.record;
        if next.is_none() {
            record.scrubbed_at = Stamp::now().0;
            record.drifted &= !pass.clears_drift;
            self.urgent = false;
            tracing::info!("done");
        }
        record.pass = next.map(|step| Pass { step, ..pass });
    }
}
