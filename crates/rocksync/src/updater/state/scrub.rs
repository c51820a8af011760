//! Scans as a source of keys. Rebuilds and scrubs go a slice at a time between folds, each at the
//! latest cut, so writes go on beside them.

use std::ops::ControlFlow::Continue;
use std::sync::Arc;
use std::time::Instant;

use rocksync_protocol::{RowHasher, Stamp, Version};
use rocksync_sketch::{HashedRow, KeyHash};

use super::Keeper;
use super::audit::{Audit, Stage};
use super::family::{Family, Resketch};
use super::slice::{Read, Slice};
use super::stamping::Stamping;
use crate::error::Trouble;
use crate::ledger::{Pass, Step};
use crate::report::Cause;

/// A slice that has been read, and is still to be committed.
struct Sliced {
    read: Read,
    is_scrub: bool,
    ends_stage: bool,
}

impl Keeper {
    /// Reads about `budget` bytes more of a family's pass, and gives how many it read.
    ///
    /// A bad block in the user's database stops only this family's pass, which is tried again later.
    /// Until it has passed, the family gives no answer, in this run or another.
    pub(crate) fn run_slice(&mut self, id: u32, budget: u64) -> Result<u64, Trouble> {
        // Pending writes go first, or the scan would take their rows for drift.
        self.commit()?;
        let outcome = self.read_slice(id, budget);
        let Some(family) = self.families.get_mut(&id) else {
            return Ok(0);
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
                outcome?.map_or(Ok(0), |sliced| self.commit_slice(id, sliced))
            }
        }
    }

    fn read_slice(&mut self, id: u32, budget: u64) -> Result<Option<Sliced>, Trouble> {
        let (Some(at), Some(family)) = (&self.at, self.families.get_mut(&id)) else {
            return Ok(None);
        };
        let snapshot = Arc::clone(&at.snapshot);
        let pass = family.record.pass.get_or_insert_with(Pass::scrub).clone();
        let is_scrub = pass.rebuild.is_none();
        let _span = tracing::info_span!("scrub", family = family.record.name, rebuild = !is_scrub)
            .entered();
        let now = self.shared.hook.clock.tick();
        let ledger = self.store.ledger(family.record.ledger);
        // After an error it is not put back, since its sums hold part of a slice.
        let mut audit = family.audit.take();
        let mut slice = Slice {
            family,
            hasher: &self.hasher,
            rows: snapshot.rows(),
            stamping: match pass.first {
                true => Stamping::IfChanged(Version::Unstamped),
                false => Stamping::unknown(now),
            },
            budget: budget.max(1),
            has_helper: self.shared.threads() > 1,
            read: Read::default(),
        };

        let mut next = Some(pass.step.clone());
        let mut ends_stage = false;
        match &pass.step {
            &Step::Carry {
                ledger,
                hash_key,
                ref from,
            } => {
                let (old, hasher) = (self.store.ledger(ledger), RowHasher::new(&hash_key));
                let from = slice.sweep(&old, Some(&hasher), from, |from| Some(from..=u32::MAX))?;
                (self.checkpoint.retired).extend(from.is_none().then_some(ledger));
                next = Some(from.map_or(Step::Scan { from: None }, |from| Step::Carry {
                    ledger,
                    hash_key,
                    from,
                }));
            }
            Step::Scan { from } if !pass.sweeps => {
                let from = slice.touch_rows(from.as_deref(), |_| true)?;
                next = from.is_some().then_some(Step::Scan { from });
            }
            _ => {
                let audit = audit.get_or_insert_with(|| slice.family.new_audit());
                let stage = match audit.stage.clone() {
                    Stage::Ledger(from) => {
                        (slice.sum_entries(&ledger, from, now, audit)?).map(Stage::Ledger)
                    }
                    Stage::Rows(from) => {
                        (slice.sum_rows(from.as_deref(), audit)?).map(|key| Stage::Rows(Some(key)))
                    }
                    Stage::SuspectEntries(from) => slice
                        .sweep(&ledger, None, &from, |from| audit.next_suspects(from))?
                        .map(Stage::SuspectEntries),
                    Stage::SuspectRows(from) => slice
                        .touch_rows(from.as_deref(), |hash| audit.suspects(hash))?
                        .map(|key| Stage::SuspectRows(Some(key))),
                };
                ends_stage = audit.reach(stage);
            }
        }
        let read = slice.read;
        self.shared.report.count_upkeep_scan(read.rows);

        family.audit = audit;
        family.move_on(pass, next);
        Ok(Some(Sliced {
            read,
            is_scrub,
            ends_stage,
        }))
    }

    fn commit_slice(&mut self, id: u32, sliced: Sliced) -> Result<u64, Trouble> {
        let Sliced {
            read,
            is_scrub,
            ends_stage,
        } = sliced;
        self.pending = read.found;
        self.pending.is_a_scan = true;
        let changed = self.commit()?;
        if let Some(family) = self.families.get_mut(&id) {
            family.filling.take_if(|_| family.record.pass.is_none());
            if is_scrub && changed > 0 {
                family.mended += changed;
                self.shared
                    .report
                    .gauges
                    .mended(&family.record.name, changed);
                tracing::info!(
                    family = family.record.name,
                    rows = changed,
                    "the scrub found rows that changed with no write"
                );
            }
        }
        if ends_stage {
            self.end_stage(id)?;
        }
        Ok(read.bytes)
    }

    /// Once its last mends are committed, an audit's sums say what is left to do.
    fn end_stage(&mut self, id: u32) -> Result<(), Trouble> {
        let Some(family) = self.families.get_mut(&id) else {
            return Ok(());
        };
        let may_refill = family.is_rebuilding() && !family.record.stamped;
        let (Some(audit), Some(pass)) = (&mut family.audit, family.record.pass.clone()) else {
            return Ok(());
        };
        let is_hopeless = matches!(audit.stage, Stage::Rows(_)) && audit.suspects_many();
        if is_hopeless && may_refill {
            self.checkpoint.retired.push(family.record.ledger);
            family.start_ledger(&mut self.checkpoint, &self.shared.config.registry)?;
            family.record.pass = Some(Pass {
                sweeps: false,
                step: Step::Scan { from: None },
                ..pass
            });
        } else if !audit.move_on() {
            family.move_on(pass, None);
        }
        self.commit().map(drop)
    }

    /// Sums some more of a family's ledger into its next sketch, and puts that in use once it is whole.
    pub(crate) fn resketch_slice(&mut self, id: u32) -> Result<(), Trouble> {
        let Some(family) = self.families.get_mut(&id) else {
            return Ok(());
        };
        let Some(Resketch { mut sketch, below }) = family.resketch.take() else {
            return Ok(());
        };
        let mut rows = Vec::new();
        let ledger = self.store.ledger(family.record.ledger);
        let next = ledger.scan_slice(KeyHash(below as u32), |entry| {
            rows.extend(entry.fingerprint.map(|fingerprint| HashedRow {
                hash: entry.hash,
                fingerprint,
            }));
            Continue(())
        })?;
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
    fn new_audit(&self) -> Audit {
        Audit::new(self.rows(), self.traits.order, self.config.reads_stamps())
    }

    fn move_on(&mut self, pass: Pass, next: Option<Step>) {
        let record = &mut self.record;
        if next.is_none() {
            record.scrubbed_at = Stamp::now().0;
            record.drifted &= !pass.clears_drift;
            self.urgent = false;
            self.audit = None;
            tracing::info!("done");
        }
        record.pass = next.map(|step| Pass { step, ..pass });
    }
}
