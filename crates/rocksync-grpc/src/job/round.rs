//! One exchange with one peer.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::time::{Instant, SystemTime};

use rocksync_protocol::{
    Action, Cancel, Error, ErrorKind, Replica, RowReport, Side, Skip, SyncReport, diff, sync,
};

use super::Peer;
use super::{Attempt, AttemptOutcome, JobConfig, Task, Uncompared};

pub(super) struct Round {
    pub(super) attempt: Attempt,
    pub(super) uncompared: Vec<Uncompared>,
    pub(super) bytes: u64,
    first_skip: Option<Skip>,
}

/// Counted as rows are reported, so that an exchange which is cut off still shows its work.
#[derive(Default)]
struct Rows {
    repaired: u64,
    unresolved: u64,
    first_skip: Option<Skip>,
}

impl Rows {
    fn count(&mut self, row: RowReport) {
        match row.action {
            Action::Skipped(Skip::Policy | Skip::Newer | Skip::SourceChanged) => {}
            Action::Skipped(skip) => {
                self.unresolved += 1;
                self.first_skip.get_or_insert(skip);
            }
            _ => self.repaired += 1,
        }
    }
}

impl Round {
    pub(super) fn run(
        local: &dyn Replica,
        peer: &Peer,
        config: &JobConfig,
        cancel: &Cancel,
    ) -> Self {
        let began = SystemTime::now();
        let started = Instant::now();
        let mut rows = Rows::default();
        let exchange = || exchange(local, peer, config, cancel, &mut rows);
        // A panic in the host's merge function must not silently end all repair.
        let result = catch_unwind(AssertUnwindSafe(exchange))
            .unwrap_or_else(|_| Err(Error::Store("the exchange panicked; see the log".into())));
        let unfinished = SyncReport::default();
        let report = result.as_ref().unwrap_or(&unfinished);
        let uncompared = uncompared(report, &config.task);
        let differences = report.diff.differences();
        let bytes = report.diff.bytes;
        let outcome = match result {
            Ok(_) if rows.unresolved > 0 => AttemptOutcome::Differs,
            Ok(_) if !uncompared.is_empty() => AttemptOutcome::Partial,
            Ok(_) => AttemptOutcome::Agreed,
            Err(error) if error.kind() == ErrorKind::Cancelled && cancel.is_cancelled() => {
                AttemptOutcome::Interrupted
            }
            Err(error) => AttemptOutcome::Failed(Arc::new(error)),
        };
        Self {
            attempt: Attempt {
                began,
                duration: started.elapsed(),
                outcome,
                differences,
                repaired: rows.repaired,
                unresolved: rows.unresolved,
            },
            uncompared,
            bytes,
            first_skip: rows.first_skip,
        }
    }

    pub(super) fn log(&self, failures: u32) {
        let Attempt {
            differences,
            repaired,
            unresolved,
            ..
        } = self.attempt;
        for Uncompared { family, reason } in &self.uncompared {
            tracing::warn!(family, reason, "a family was not compared");
        }
        match &self.attempt.outcome {
            AttemptOutcome::Differs => {
                let reason = self.first_skip.as_ref().map(tracing::field::display);
                tracing::warn!(
                    differences,
                    repaired,
                    unresolved,
                    reason,
                    "rows still differ"
                );
            }
            AttemptOutcome::Failed(error) => {
                tracing::warn!(%error, failures, repaired, "the exchange failed");
            }
            AttemptOutcome::Interrupted => tracing::info!(repaired, "interrupted an exchange"),
            _ if repaired > 0 => {
                tracing::info!(differences, repaired, bytes = self.bytes, "repaired");
            }
            _ => {}
        }
    }
}

fn exchange(
    local: &dyn Replica,
    Peer { name, replica, .. }: &Peer,
    config: &JobConfig,
    cancel: &Cancel,
    rows: &mut Rows,
) -> Result<SyncReport, Error> {
    let peer = &**replica;
    let options = config.diff.clone().cancel(cancel.clone());
    let (from, to, policy) = match &config.task {
        Task::Pull(policy) => (peer, local, policy),
        Task::Push(policy) => (local, peer, policy),
        Task::Compare => {
            let mut report = SyncReport::default();
            report.diff = diff(local, peer, &options, drop)?;
            rows.unresolved = report.diff.differences();
            return Ok(report);
        }
    };
    let options = config.sync_options(name, policy, options);
    sync(from, to, &options, |row| rows.count(row))
}

fn uncompared(report: &SyncReport, task: &Task) -> Vec<Uncompared> {
    let peer_side = match task {
        Task::Pull(_) => Side::Left,
        Task::Push(_) | Task::Compare => Side::Right,
    };
    let left_out = (report.diff.left_out.iter()).map(|family| (family, "a replica leaves it out"));
    let absent = (report.diff.absent.iter())
        .filter(|(family, _)| !report.created.contains(family))
        .map(|(family, side)| match *side == peer_side {
            true => (family, "the peer lacks it, so there it counts as empty"),
            false => (family, "this replica lacks it, so here it counts as empty"),
        });
    let describe = |(family, reason): (&String, &str)| Uncompared {
        family: family.clone(),
        reason: reason.to_owned(),
    };
    left_out.chain(absent).map(describe).collect()
}
