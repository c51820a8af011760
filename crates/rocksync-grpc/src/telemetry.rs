//! The names and descriptions of this crate's metrics, and the labels that they share.

use metrics::{Counter, Gauge, Label, SharedString};

use crate::credentials::Expiry;

/// A metric's name and description.
pub(crate) struct Metric(&'static str, &'static str);

pub(crate) const ACTIVE: Metric = Metric(
    "rocksync_server_active_exchanges",
    "Exchanges and exports being served.",
);
pub(crate) const CALLS: Metric = Metric(
    "rocksync_server_calls_total",
    "Calls served, by method and outcome.",
);
pub(crate) const SERVED_BYTES: Metric = Metric(
    "rocksync_server_bytes_total",
    "Bytes of messages sent and received by the server.",
);
pub(crate) const UNAUTHENTICATED: Metric = Metric(
    "rocksync_server_unauthenticated_total",
    "Calls rejected for a missing or wrong credential.",
);
pub(crate) const TLS_FAILURES: Metric = Metric(
    "rocksync_server_tls_failures_total",
    "TLS handshakes that either side refused.",
);
const CERTIFICATE_EXPIRY: Metric = Metric(
    "rocksync_certificate_expiry_timestamp_seconds",
    "When a certificate in use expires.",
);
pub(crate) const PAUSED: Metric = Metric("rocksync_job_paused", "1 while the job is paused.");
pub(crate) const IN_WINDOW: Metric = Metric(
    "rocksync_job_in_window",
    "1 while the job's windows allow it to run.",
);
pub(crate) const LAST_AGREEMENT: Metric = Metric(
    "rocksync_peer_last_agreement_timestamp_seconds",
    "When the last exchange that ended in agreement began, or 0.",
);
pub(crate) const DIFFERENCES: Metric = Metric(
    "rocksync_peer_differences",
    "Rows that differed in the last exchange that finished.",
);
pub(crate) const UNRESOLVED: Metric = Metric(
    "rocksync_peer_unresolved_rows",
    "Rows that the last exchange that finished left unrepaired.",
);
pub(crate) const UNCOMPARED: Metric = Metric(
    "rocksync_peer_uncompared_families",
    "Families that a side lacked or left out in the last exchange that finished.",
);
pub(crate) const FAILURES: Metric = Metric(
    "rocksync_peer_failures",
    "Consecutive exchanges that have failed.",
);
pub(crate) const EXCHANGES: Metric = Metric(
    "rocksync_peer_exchanges_total",
    "The job's exchanges, by outcome.",
);
pub(crate) const REPAIRED: Metric = Metric(
    "rocksync_peer_repaired_rows_total",
    "Rows that the job has written or deleted, on either side.",
);
pub(crate) const PEER_BYTES: Metric = Metric(
    "rocksync_peer_bytes_total",
    "Bytes of the job's exchanges that finished.",
);

/// Asking for a counter or a gauge shows it, at zero if it is new.
#[derive(Clone, Debug, Default)]
pub(crate) struct Labels(Vec<Label>);

impl Labels {
    pub(crate) fn of_database(name: Option<String>) -> Self {
        Self(Vec::from_iter(
            name.map(|name| Label::new("database", name)),
        ))
    }

    pub(crate) fn with(&self, key: &'static str, value: impl Into<SharedString>) -> Self {
        Self([&self.0[..], &[Label::new(key, value)]].concat())
    }

    pub(crate) fn counter(&self, Metric(name, _): Metric) -> Counter {
        metrics::counter!(name, self.0.clone())
    }

    pub(crate) fn gauge(&self, Metric(name, _): Metric) -> Gauge {
        metrics::gauge!(name, self.0.clone())
    }

    /// A gauge cannot be removed, so one with no certificate is NaN, which sets off no alert.
    pub(crate) fn show_expiry(&self, role: &'static str, expiry: Option<&Expiry>) {
        let seconds = expiry.map_or(f64::NAN, |expiry| expiry.not_after as f64);
        self.with("role", role)
            .gauge(CERTIFICATE_EXPIRY)
            .set(seconds);
    }
}

/// Gives the recorder every description.
pub(crate) fn describe() {
    let counters = [
        CALLS,
        SERVED_BYTES,
        UNAUTHENTICATED,
        TLS_FAILURES,
        EXCHANGES,
        REPAIRED,
        PEER_BYTES,
    ];
    for Metric(name, help) in counters {
        metrics::describe_counter!(name, help);
    }
    let gauges = [
        ACTIVE,
        CERTIFICATE_EXPIRY,
        PAUSED,
        IN_WINDOW,
        LAST_AGREEMENT,
        DIFFERENCES,
        UNRESOLVED,
        UNCOMPARED,
        FAILURES,
    ];
    for Metric(name, help) in gauges {
        metrics::describe_gauge!(name, help);
    }
}
