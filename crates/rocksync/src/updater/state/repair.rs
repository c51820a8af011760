//! Compare-and-set: a repair is written only if its row is as the view had it, and has not been written since.

use std::collections::HashMap;
use std::sync::Arc;

use rocksync_protocol::{Error, Outcome, Readiness, RowRepair, Version};

use super::Keeper;
use super::family::Family;
use crate::error::Trouble;
use crate::ledger::Wanted;
use crate::rocks::batch::{Effect, Record};
use crate::rocks::database::{Database, Erase, Reader, RowWrite};
use crate::stamps::{Origin, time};
use crate::updater::shared::Reservation;
use crate::view::RepairJob;

/// RocksDB makes other writes wait for a batch, so runs of repairs are short.
const RUN_ROWS: usize = 1024;
const RUN_BYTES: usize = 1 << 20;
/// After each range delete, the next read goes through all those in the memtable again. So at this many it is flushed.
const RANGES_IN_A_MEMTABLE: usize = 4096;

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
        self.commit()?;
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

    /// `Applied` for each repair that the ledger has nothing against.
    fn check_ledger(&self, family: &Family, job: &RepairJob) -> Result<Vec<Outcome>, Trouble> {
        let deleted = (family.deleted_span.as_ref()).filter(|(_, _, at)| *at > job.sequence);
        let wanted: Vec<_> = (job.repairs.iter())
            .map(|row| Wanted::of(&self.hasher, &row.key))
            .collect();
        let held = (self.store.ledger(family.record.ledger)).find_unsorted(&wanted)?;
        let rows = job.repairs.iter().zip(held).zip(&job.expected);
        let outcomes = rows.map(|((row, held), expected)| {
            let is_in_deleted_range =
                deleted.is_some_and(|(low, high, _)| (low..=high).contains(&&row.key));
            let is_left_out = |value: &Vec<u8>| !family.config.keeps(&row.key, value);
            if held.known != *expected || held.written_in > job.commits || is_in_deleted_range {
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
        let mut changed = Vec::new();
        rows.read(&family.reference, &keys, &mut |position, value| {
            let fingerprint = value.and_then(|value| {
                family
                    .config
                    .fingerprint(&self.hasher, keys[position], value)
            });
            changed.extend(
                (fingerprint != job.expected[indexes[position]].fingerprint)
                    .then_some(indexes[position]),
            );
        })?;
        Ok(changed)
    }

    /// Writes a run of repairs, except those whose rows have been written since the ledger's cut.
    /// Gives how many range deletes that took.
    fn write_run(
        &self,
        repairing: &Repairing<'_>,
        mut run: Vec<usize>,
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
        let erasures = match self.shared.config.may_single_delete && family.traits.shows_history {
            true => erasures(database, family, job, &run)?,
            false => HashMap::new(),
        };
        let was_written = |index: &usize| reservation.was_written(&job.repairs[*index].key);
        let mut newer: Vec<usize> = run.iter().copied().filter(was_written).collect();
        let has_seen_all =
            hook.queue.accounts_for(|| database.sequence()) && hook.next_cut() == cut + 1;
        if !has_seen_all || reservation.has_met_ranges() {
            newer.extend(self.changed_rows(family, job, &run, &*database.reader()?)?);
        }
        (newer.iter()).for_each(|&index| outcomes[index] = Outcome::Newer);
        run.retain(|&index| outcomes[index] == Outcome::Applied);

        let rows: Vec<_> = (run.iter().map(|&index| &job.repairs[index]))
            .map(|row| (self.origin_of(row), record(job, row)))
            .collect();
        let write = |index: &usize| RowWrite {
            key: &job.repairs[*index].key,
            value: job.repairs[*index].value.as_deref(),
            erase: erasures.get(index).copied().unwrap_or(Erase::Plainly),
        };
        let writes: Vec<RowWrite<'_>> = run.iter().map(write).collect();
        let written = reservation.write(&rows, family.record.stamped, || {
            database.write_rows(&family.reference, &writes)
        });
        for (index, written) in run.into_iter().zip(written) {
            outcomes[index] = written.outcome;
        }
        Ok(writes
            .iter()
            .filter(|row| row.erase == Erase::Range)
            .count())
    }

    fn origin_of(&self, row: &RowRepair) -> Origin {
        let version = row
            .version
            .unwrap_or_else(|| Version::At(self.shared.hook.clock.tick()));
        self.shared.hook.clock.observe(time(version));
        Origin {
            version,
            by_repair: true,
        }
    }
}

/// How those of `run` that delete or replace a row must erase it, by their index.
fn erasures(
    database: &dyn Database,
    family: &Family,
    job: &RepairJob,
    run: &[usize],
) -> Result<HashMap<usize, Erase>, Trouble> {
    let erases = |index: &usize| {
        job.repairs[*index].value.is_none() || job.expected[*index].fingerprint.is_some()
    };
    let indexes: Vec<usize> = run.iter().copied().filter(erases).collect();
    let keys: Vec<&[u8]> = indexes
        .iter()
        .map(|&index| &job.repairs[index].key[..])
        .collect();
    let erasures = indexes
        .into_iter()
        .zip(database.erasures(&family.reference, &keys)?);
    let possible = |erase| match erase {
        Erase::Single if family.traits.has_fixed_history => erase,
        Erase::Single | Erase::Range if family.traits.takes_range_of_one => Erase::Range,
        Erase::Single | Erase::Range => Erase::Plainly,
        _ => erase,
    };
    Ok(erasures
        .map(|(index, erase)| (index, possible(erase)))
        .collect())
}

fn record<'a>(job: &RepairJob, row: &'a RowRepair) -> Record<'a> {
    Record {
        family: job.family,
        key: &row.key,
        effect: row.value.as_deref().map_or(Effect::Delete, Effect::Put),
    }
}
