//! Compare-and-set: a repair is written only if its row is as the view had it, and has not been written since.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use rocksync_protocol::{Error, Outcome, Readiness, RowRepair, Version};

use super::family::Family;
use super::keeper::Keeper;

use super::reconcile::LOOKUP_BATCH;
use crate::error::Trouble;
use crate::hook::Closed;
use crate::ledger::Known;
use crate::ledger::keys::Space;
use crate::rocks::batch::{Effect, Record, Records};
use crate::rocks::database::{Database, Erase, Reader, RowWrite, Snapshot};
use crate::rocks::options::Order;
use crate::stamps::{Origin, time};

/// Writers wait while a run of repairs is written, so runs are short.
const RUN_ROWS: usize = 256;
const RUN_BYTES: usize = 1 << 20;
/// After each range delete, the next read goes through all those in the memtable again. So at this many it is flushed.
const RANGES_IN_A_MEMTABLE: usize = 4096;

pub(crate) struct RepairJob {
    pub(crate) family: u32,
    /// The view's token, by which it is known to come from this state.
    pub(crate) token: Arc<()>,
    pub(crate) cut: u64,
    pub(crate) sequence: u64,
    pub(crate) repairs: Vec<RowRepair>,
    /// What the view held for each repair's key.
    pub(crate) expected: Vec<Known>,
}

impl Keeper {
    pub(super) fn repair(
        &mut self,
        job: &RepairJob,
    ) -> Result<Result<Vec<Outcome>, Error>, Trouble> {
        let asked_at = self.shared.next_cut();
        self.catch_up()?;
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
        let snapshot = Arc::clone(&at.snapshot);

        if let Some(refusal) = &family.traits.repair_refusal {
            return Ok(Ok(vec![
                Outcome::Failed(refusal.to_string());
                job.repairs.len()
            ]));
        }
        let mut outcomes = self.check_ledger(family, job)?;
        let mut ranges = self.repair_ranges;
        let (mut run, mut bytes, mut sequence) = (Vec::new(), 0, Some(snapshot.rows().sequence()));
        let candidates: Vec<usize> = (0..outcomes.len())
            .filter(|&index| outcomes[index] == Outcome::Applied)
            .collect();
        let keys = candidates.iter().map(|&index| &*job.repairs[index].key);
        (self.shared.single_deletes)
            .note_repair(family.reference.id, keys)
            .map_err(crate::OpenError::io(&self.shared.state_dir))?;
        for &index in &candidates {
            run.push(index);
            bytes += job.repairs[index].key.len()
                + job.repairs[index].value.as_ref().map_or(0, Vec::len);
            if run.len() == RUN_ROWS || bytes >= RUN_BYTES || Some(&index) == candidates.last() {
                ranges += self.write_run(
                    family,
                    job,
                    std::mem::take(&mut run),
                    &snapshot,
                    &mut sequence,
                    &mut outcomes,
                )?;
                bytes = 0;
            }
            if ranges >= RANGES_IN_A_MEMTABLE {
                ranges = 0;
                // If it fails, reads are only slower.
                let _ = snapshot.database().flush(&[&family.reference]);
            }
        }
        self.repair_ranges = ranges;
        // A stopped database is read as it is now, so the next view must not be of an earlier cut.
        if self.shared.mode.works_on_demand() {
            self.catch_up()?;
            self.commit()?;
        }
        Ok(Ok(outcomes))
    }

    /// `Applied` for each repair that the ledger has nothing against.
    fn check_ledger(&self, family: &Family, job: &RepairJob) -> Result<Vec<Outcome>, Trouble> {
        let (ledger, mut outcomes) = (self.ledger.latest(), Vec::with_capacity(job.repairs.len()));
        let deleted = family
            .deleted_span
            .as_ref()
            .filter(|(_, _, sequence)| *sequence > job.sequence);
        for (repairs, expected) in job
            .repairs
            .chunks(LOOKUP_BATCH)
            .zip(job.expected.chunks(LOOKUP_BATCH))
        {
            let keys = |space: Space| {
                repairs
                    .iter()
                    .map(|row| space.key(self.hasher.key_hash(&row.key), &row.key))
                    .collect::<Vec<_>>()
            };
            let (entries, recent) = (
                keys(Space::entries(family.record.ledger)),
                keys(Space::recent(family.record.ledger)),
            );
            let known = ledger.known(
                &entries.iter().map(Vec::as_slice).collect::<Vec<_>>(),
                false,
            )?;
            let written_at =
                ledger.written_at(&recent.iter().map(Vec::as_slice).collect::<Vec<_>>())?;
            for (index, row) in repairs.iter().enumerate() {
                let in_deleted_range =
                    deleted.is_some_and(|(low, high, _)| (low..=high).contains(&&row.key));
                outcomes.push(
                    if known[index] != expected[index]
                        || written_at[index] > job.sequence
                        || in_deleted_range
                    {
                        Outcome::Newer
                    } else if row
                        .value
                        .as_ref()
                        .is_some_and(|value| !family.config.keeps(&row.key, value))
                    {
                        Outcome::Failed("this replica's filter leaves the row out".into())
                    } else {
                        Outcome::Applied
                    },
                );
            }
        }
        Ok(outcomes)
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

    /// Writes a run of repairs with every writer kept out, except those whose rows were written after `snapshot`.
    /// `since` is the snapshot's sequence number, until a write is found that the queue does not hold.
    /// Gives how many range deletes that took.
    fn write_run(
        &self,
        family: &Family,
        job: &RepairJob,
        mut run: Vec<usize>,
        snapshot: &Snapshot,
        since: &mut Option<u64>,
        outcomes: &mut [Outcome],
    ) -> Result<usize, Trouble> {
        let (shared, database) = (&self.shared, snapshot.database());
        let erasures = match shared.config.may_single_delete && family.traits.shows_history {
            true => erasures(database, family, job, &run)?,
            false => HashMap::new(),
        };
        let mut closed = shared.queue.close();
        let queued: u64 = closed.unfolded().map(|segment| segment.sequences).sum();
        *since = since.filter(|since| since + queued == database.sequence());
        let (mut newer, has_ranges) = queued_among(&closed, job, &run);
        if since.is_none() || has_ranges {
            newer.extend(self.changed_rows(family, job, &run, &*database.reader()?)?);
        }
        newer
            .iter()
            .for_each(|&index| outcomes[index] = Outcome::Newer);
        run.retain(|&index| outcomes[index] == Outcome::Applied);

        let rows: Vec<&RowRepair> = run.iter().map(|&index| &job.repairs[index]).collect();
        let origins: Vec<Origin> = rows.iter().map(|row| self.origin_of(row)).collect();
        if family.record.stamped {
            shared.journal.note(
                origins
                    .iter()
                    .zip(&rows)
                    .map(|(origin, row)| (*origin, std::iter::once(record(job, row)))),
                false,
            );
        }
        let write = |index: &usize| RowWrite {
            key: &job.repairs[*index].key,
            value: job.repairs[*index].value.as_deref(),
            erase: erasures.get(index).copied().unwrap_or(Erase::Plainly),
        };
        let writes: Vec<RowWrite<'_>> = run.iter().map(write).collect();
        for (position, written) in database
            .write_rows(&family.reference, &writes)
            .into_iter()
            .enumerate()
        {
            let note = (written.outcome == Outcome::Applied).then_some(origins[position]);
            if note.is_none() && family.record.stamped {
                shared.journal.settle(origins[position], false);
            }
            closed.push(written.sequences, note, |out| {
                record(job, rows[position]).push_to(out)
            });
            outcomes[run[position]] = written.outcome;
        }
        Ok(writes
            .iter()
            .filter(|row| row.erase == Erase::Range)
            .count())
    }

    fn origin_of(&self, row: &RowRepair) -> Origin {
        let version = row
            .version
            .unwrap_or_else(|| Version::At(self.shared.clock.tick()));
        self.shared.clock.observe(time(version));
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
        Erase::Single | Erase::Range if family.traits.order == Order::Bytewise => Erase::Range,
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

/// Those of `run` that a queued write has touched, and whether a queued range delete may have touched more.
fn queued_among(closed: &Closed<'_>, job: &RepairJob, run: &[usize]) -> (Vec<usize>, bool) {
    let wanted: HashSet<&[u8]> = run
        .iter()
        .map(|&index| &job.repairs[index].key[..])
        .collect();
    let (mut written, mut ranges) = (HashSet::new(), Vec::new());
    for segment in closed.unfolded() {
        // Those of repairs are this job's own, with other keys.
        for write in segment
            .writes
            .iter()
            .filter(|write| write.note.is_none_or(|origin| !origin.by_repair))
        {
            for record in Records::new(&segment.records[write.span.clone()])
                .flatten()
                .filter(|record| record.family == job.family)
            {
                match record.effect {
                    Effect::DeleteUntil(until) => {
                        ranges.push(record.key.min(until)..=record.key.max(until))
                    }
                    _ if wanted.contains(record.key) => drop(written.insert(record.key)),
                    _ => {}
                }
            }
        }
    }
    let is_touched =
        |key: &[u8]| written.contains(key) || ranges.iter().any(|range| range.contains(&key));
    (
        run.iter()
            .copied()
            .filter(|&index| is_touched(&job.repairs[index].key))
            .collect(),
        !ranges.is_empty(),
    )
}
