//! Compare-and-set: a repair is written only if its row is as the view had it, and has not been written since.

use std::sync::Arc;

use rocksync_protocol::{Error, Outcome, Readiness, RowRepair, Version};

use super::Keeper;
use super::family::Family;
use crate::error::Trouble;
use crate::ledger::Wanted;
use crate::rocks::batch::{Effect, Record};
use crate::rocks::database::{Database, Erase, Reader, RowWrite};
use crate::stamps::{Origin, time};
use crate::system;
use crate::updater::shared::Reservation;
use crate::view::RepairJob;

/// RocksDB makes other writes wait for a batch, so runs of repairs are short.
const RUN_ROWS: usize = 1024;
const RUN_BYTES: usize = 1 << 20;
/// After each range delete, the next read goes through all those in the memtable again. So at this many it is flushed.
const RANGES_IN_A_MEMTABLE: usize = 4096;
/// Fewer rows than this are not worth a thread.
const ROWS_A_THREAD: usize = 256;

/// A job whose keys are reserved. `cut` is the one that the ledger is at.
struct Repairing<'a> {
    family: &'a Family,
    job: &'a RepairJob,
    database: &'a dyn Database,
    reservation: &'a Reservation<'a>,
    cut: u64,
}

impl Keeper {
    /// The ledger must have reached the cut `asked_at`.
    pub(crate) fn repair(
        &mut self,
        job: &RepairJob,
        asked_at: u64,
    ) -> Result<Result<Vec<Outcome>, Error>, Trouble> {
        let first = job.repairs.iter().map(|row| &row.key).min();
        if first.is_some_and(|first| self.pending.may_reach(job.family, first)) {
            self.commit()?;
        }
        let has_followed = |family: &&Family| {
            family.followed_since <= job.cut && family.readiness() == Readiness::Ready
        };
        let family = self
            .families
            .get(&job.family)
            .filter(has_followed)
            .filter(|_| Arc::ptr_eq(&job.token, &self.repair_views));
        let (Some(family), Some(at)) = (family, self.at.as_ref().filter(|at| at.cut >= asked_at))
        else {
            return Ok(Err(Error::NotReady(
                "the family was rebuilt or dropped after the view was taken; run the repair again"
                    .into(),
            )));
        };
        let (snapshot, cut) = (Arc::clone(&at.snapshot), at.cut);

        if let Some(refusal) = &family.traits.repair_refusal {
            return Ok(Ok(vec![
                Outcome::Failed(refusal.to_string());
                job.repairs.len()
            ]));
        }
        let mut outcomes = self.check_ledger(family, job)?;
        let mut ranges = self.repair_ranges;
        let mut candidates: Vec<usize> = (0..outcomes.len())
            .filter(|&index| outcomes[index] == Outcome::Applied)
            .collect();
        // RocksDB reads and writes neighbours far more cheaply.
        candidates.sort_unstable_by_key(|&index| &job.repairs[index].key);
        let keys = || candidates.iter().map(|&index| &*job.repairs[index].key);
        let hook = &self.shared.hook;
        (hook.single_deletes.note_repair(job.family, keys()))
            .map_err(crate::OpenError::io(&self.shared.state_dir))?;
        let reservation = (hook.reserve(job.family, keys())).map_err(Trouble::of_spill)?;
        let repairing = Repairing {
            family,
            job,
            database: snapshot.database(),
            reservation: &reservation,
            cut,
        };
        let (mut run, mut bytes) = (Vec::new(), 0);
        for &index in &candidates {
            let row = &job.repairs[index];
            run.push(index);
            bytes += row.key.len() + row.value.as_ref().map_or(0, Vec::len);
            if run.len() == RUN_ROWS || bytes >= RUN_BYTES || Some(&index) == candidates.last() {
                ranges += self.write_run(&repairing, std::mem::take(&mut run), &mut outcomes)?;
                bytes = 0;
            }
        }
        drop(reservation);
        if ranges >= RANGES_IN_A_MEMTABLE {
            ranges = 0;
            // If it fails, reads are only slower.
            let _ = snapshot.database().flush(&[&family.reference]);
        }
        self.repair_ranges = ranges;
        Ok(Ok(outcomes))
    }

    /// Whether it is a batch of a large repair, whose batches share a pass over the ledger. Stamps
    /// do not wait for that, since they cannot be made again.
    pub(crate) fn may_commit_later(&self, job: &RepairJob) -> bool {
        job.repairs.len() >= RUN_ROWS && !self.keeps_stamps()
    }

    /// `Applied` for each repair that the ledger has nothing against.
    fn check_ledger(&self, family: &Family, job: &RepairJob) -> Result<Vec<Outcome>, Trouble> {
        let deleted = (family.deleted_span.as_ref()).filter(|(_, _, at)| *at > job.sequence);
        let wanted: Vec<_> = (job.repairs.iter())
            .map(|row| Wanted::of(&self.hasher, &row.key))
            .collect();
        let ledger = self.store.ledger(family.record.ledger);
        let changed = ledger.changed_since(&job.ledger, job.commits, &wanted)?;
        let outcomes = job.repairs.iter().zip(changed).map(|(row, is_changed)| {
            let is_in_deleted_range =
                deleted.is_some_and(|(low, high, _)| (low..=high).contains(&&row.key));
            let is_left_out = |value: &Vec<u8>| !family.config.keeps(&row.key, value);
            if is_changed || is_in_deleted_range {
                Outcome::Newer
            } else if row.value.as_ref().is_some_and(is_left_out) {
                Outcome::Failed("this replica's filter leaves the row out".into())
            } else {
                Outcome::Applied
            }
        });
        Ok(outcomes.collect())
    }

    /// Those of `indexes` whose rows are not what the view held.
    fn changed_rows(
        &self,
        family: &Family,
        job: &RepairJob,
        indexes: &[usize],
        rows: &dyn Reader,
    ) -> Result<Vec<usize>, Trouble> {
        let keys: Vec<&[u8]> = indexes
            .iter()
            .map(|&index| &job.repairs[index].key[..])
            .collect();
        let wanted = keys.iter().map(|key| Wanted::of(&self.hasher, key));
        let expected = job.ledger.find_unsorted(&Vec::from_iter(wanted))?;
        let mut changed = Vec::new();
        rows.read(&family.reference, &keys, &mut |position, value| {
            let fingerprint = value.and_then(|value| {
                family
                    .config
                    .fingerprint(&self.hasher, keys[position], value)
            });
            changed.extend(
                (fingerprint != expected[position].known.fingerprint).then_some(indexes[position]),
            );
        })?;
        Ok(changed)
    }

    /// Writes a run of repairs, except those whose rows have been written since the ledger's cut.
    /// Gives how many range deletes that took.
    fn write_run(
        &self,
        repairing: &Repairing<'_>,
        run: Vec<usize>,
        outcomes: &mut [Outcome],
    ) -> Result<usize, Trouble> {
        let &Repairing {
            family,
            job,
            database,
            reservation,
            cut,
        } = repairing;
        let hook = &self.shared.hook;
        let erasures = self.erasures(repairing, &run)?;
        let was_written = |index: &usize| reservation.was_written(&job.repairs[*index].key);
        let mut newer: Vec<usize> = run.iter().copied().filter(was_written).collect();
        let has_seen_all =
            hook.queue.accounts_for(|| database.sequence()) && hook.next_cut() == cut + 1;
        if !has_seen_all || reservation.has_met_ranges() {
            newer.extend(self.changed_rows(family, job, &run, &*database.reader()?)?);
        }
        (newer.iter()).for_each(|&index| outcomes[index] = Outcome::Newer);
        let run = run.iter().copied().zip(erasures);
        let run = Vec::from_iter(run.filter(|&(index, _)| outcomes[index] == Outcome::Applied));

        let rows: Vec<_> = (run.iter().map(|&(index, _)| &job.repairs[index]))
            .map(|row| (self.origin_of(family, row), record(job, row)))
            .collect();
        let write = |&(index, erase): &(usize, Erase)| RowWrite {
            key: &job.repairs[index].key,
            value: job.repairs[index].value.as_deref(),
            erase,
        };
        let writes: Vec<RowWrite<'_>> = run.iter().map(write).collect();
        let written = reservation.write(&rows, family.record.stamped, || {
            database.write_rows(&family.reference, &writes)
        });
        for ((index, _), written) in run.into_iter().zip(written) {
            outcomes[index] = written.outcome;
        }
        Ok(writes
            .iter()
            .filter(|row| row.erase == Erase::Range)
            .count())
    }

    /// How the old versions of each row of `run` must be erased.
    fn erasures(&self, repairing: &Repairing<'_>, run: &[usize]) -> Result<Vec<Erase>, Trouble> {
        let &Repairing {
            family,
            job,
            database,
            ..
        } = repairing;
        let rows = || run.iter().map(|&index| &job.repairs[index]);
        let only_adds = job.ledger.is_empty() && rows().all(|row| row.value.is_some());
        if only_adds || !self.shared.config.may_single_delete || !family.traits.shows_history {
            return Ok(vec![Erase::Plainly; run.len()]);
        }
        let keys = Vec::from_iter(rows().map(|row| &row.key[..]));
        let share = (keys.len().div_ceil(self.shared.threads())).max(ROWS_A_THREAD);
        let found = system::in_parallel(keys.chunks(share), |keys| {
            database.erasures(&family.reference, keys)
        });
        let possible = |erase| match erase {
            Erase::Single if family.traits.has_fixed_history => erase,
            Erase::Single | Erase::Range if family.traits.takes_range_of_one => Erase::Range,
            Erase::Single | Erase::Range => Erase::Plainly,
            _ => erase,
        };
        let found = found.into_iter().collect::<Result<Vec<_>, _>>()?;
        Ok(found.into_iter().flatten().map(possible).collect())
    }

    fn origin_of(&self, family: &Family, row: &RowRepair) -> Origin {
        let version = match row.version {
            None if family.record.stamped => Version::At(self.shared.hook.clock.tick()),
            version => version.unwrap_or_default(),
        };
        self.shared.hook.clock.observe(time(version));
        Origin {
            version,
            by_repair: true,
        }
    }
}

fn record<'a>(job: &RepairJob, row: &'a RowRepair) -> Record<'a> {
    Record {
        family: job.family,
        key: &row.key,
        effect: row.value.as_deref().map_or(Effect::Delete, Effect::Put),
    }
}
