//! One exchange with one peer, and what is recorded of it.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::time::{SystemTime, UNIX_EPOCH};

use metrics::{counter, gauge};
use rocksync_protocol::{Action, Cancel, DiffReport, Error, Replica, RowReport, Skip, diff, sync};

use super::{JobConfig, Peer, PeerStatus, Task};
use crate::codes;

const LAST_AGREEMENT: &str = "rocksync_peer_last_agreement_timestamp_seconds";
const DIFFERENCES: &str = "rocksync_peer_differences";
const UNRESOLVED: &str = "rocksync_peer_unresolved_rows";
const FAILURES: &str = "rocksync_peer_failures";

pub(super) struct Round {
    began: SystemTime,
    rows: Rows,
    result: Result<DiffReport, Error>,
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
        let mut rows = Rows::default();
        let exchange = || {
            let remote = peer.replica(cancel);
            let options = config.diff.clone().cancel(cancel.clone());
            let (from, to, policy) = match &config.task {
                Task::Pull(policy) => (&*remote, local, policy),
                Task::Push(policy) => (local, &*remote, policy),
                Task::Compare => {
                    let report = diff(local, &*remote, &options, drop)?;
                    rows.unresolved = report.differences();
                    return Ok(report);
                }
            };
            let options = config.sync_options(policy, options);
            sync(from, to, &options, |row| rows.count(row)).map(|report| report.diff)
        };
        // A panic in the host's merge function must not silently end all repair.
        let result = catch_unwind(AssertUnwindSafe(exchange))
            .unwrap_or_else(|_| Err(Error::Store("the exchange panicked; see the log".into())));
        Self {
            began,
            rows,
            result,
        }
    }

    pub(super) fn record(self, status: &mut PeerStatus) {
        let Rows {
            repaired,
            unresolved,
            first_skip,
        } = self.rows;
        let peer = [("peer", status.name.clone())];
        status.exchanges += 1;
        status.repaired += repaired;
        counter!("rocksync_peer_repaired_rows_total", &peer).increment(repaired);
        let outcome = match self.result {
            Ok(report) => {
                let differences = report.differences();
                counter!("rocksync_peer_bytes_total", &peer).increment(report.bytes);
                (status.differences, status.unresolved) = (differences, unresolved);
                (status.failures, status.error) = (0, None);
                if unresolved > 0 {
                    let reason = first_skip.map(tracing::field::display);
                    tracing::warn!(
                        differences,
                        repaired,
                        unresolved,
                        reason,
                        "rows still differ"
                    );
                    "differs"
                } else {
                    if repaired > 0 {
                        tracing::info!(differences, repaired, bytes = report.bytes, "repaired");
                    }
                    status.last_agreement = Some(self.began);
                    "agreed"
                }
            }
            Err(error) => {
                status.failures = status.failures.saturating_add(1);
                tracing::warn!(%error, failures = status.failures, "the exchange failed");
                codes::kind_name(status.error.insert(Arc::new(error)).kind())
            }
        };
        let name = status.name.clone();
        counter!("rocksync_peer_exchanges_total", "peer" => name, "outcome" => outcome)
            .increment(1);
        publish(status);
    }
}

/// A peer that has never agreed shows time zero, so that an alert on its age fires.
pub(super) fn publish(status: &PeerStatus) {
    let peer = [("peer", status.name.clone())];
    let agreed = status.last_agreement.unwrap_or(UNIX_EPOCH);
    gauge!(LAST_AGREEMENT, &peer).set(agreed.duration_since(UNIX_EPOCH).unwrap_or_default());
    gauge!(DIFFERENCES, &peer).set(status.differences as f64);
    gauge!(UNRESOLVED, &peer).set(status.unresolved as f64);
    gauge!(FAILURES, &peer).set(status.failures);
}

/// A gauge cannot be removed, but NaN sets off no alert.
pub(super) fn retract(name: &str) {
    for metric in [LAST_AGREEMENT, DIFFERENCES, UNRESOLVED, FAILURES] {
        gauge!(metric, "peer" => name.to_owned()).set(f64::NAN);
    }
}
