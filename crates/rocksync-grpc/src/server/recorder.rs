//! What the server counts and logs of its callers.

use std::net::SocketAddr;

use metrics::{Counter, Gauge};
use rocksync_protocol::Error;

use super::complaints::Complaints;
use crate::codes;
use crate::telemetry::{self, ACTIVE, CALLS, Labels, SERVED_BYTES, TLS_FAILURES, UNAUTHENTICATED};

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Method {
    Status,
    Export,
    Exchange,
    Steer,
}

impl Method {
    const ALL: [Self; 4] = [Self::Status, Self::Export, Self::Exchange, Self::Steer];

    pub(super) fn name(self) -> &'static str {
        match self {
            Self::Status => "status",
            Self::Export => "export",
            Self::Exchange => "exchange",
            Self::Steer => "steer",
        }
    }
}

pub(super) struct Recorder {
    pub(super) labels: Labels,
    complaints: Complaints,
}

impl Recorder {
    /// Shows every series at zero.
    pub(super) fn new(labels: Labels) -> Self {
        telemetry::describe();
        let recorder = Self {
            labels,
            complaints: Complaints::default(),
        };
        for method in Method::ALL {
            for outcome in codes::kind_names().chain(["ok"]) {
                recorder.calls(method, outcome).increment(0);
            }
        }
        recorder.count_sent(&[]);
        recorder.count_received(&[]);
        recorder.active().increment(0);
        recorder.labels.counter(UNAUTHENTICATED).increment(0);
        recorder.labels.counter(TLS_FAILURES).increment(0);
        recorder
    }

    fn calls(&self, method: Method, outcome: &'static str) -> Counter {
        let labels = self.labels.with("method", method.name());
        labels.with("outcome", outcome).counter(CALLS)
    }

    pub(super) fn count_call(&self, method: Method, error: Option<&Error>) {
        let outcome = error.map_or("ok", |error| codes::kind_name(error.kind()));
        self.calls(method, outcome).increment(1);
    }

    pub(super) fn count_sent(&self, bytes: &[u8]) {
        self.count_bytes("sent", bytes);
    }

    pub(super) fn count_received(&self, bytes: &[u8]) {
        self.count_bytes("received", bytes);
    }

    fn count_bytes(&self, direction: &'static str, bytes: &[u8]) {
        let counter = self
            .labels
            .with("direction", direction)
            .counter(SERVED_BYTES);
        counter.increment(bytes.len() as u64);
    }

    pub(super) fn active(&self) -> Gauge {
        self.labels.gauge(ACTIVE)
    }

    pub(super) fn refused_call(&self, peer: Option<SocketAddr>, reason: &str) {
        self.labels.counter(UNAUTHENTICATED).increment(1);
        self.complain("refused a call", peer, reason);
    }

    pub(super) fn failed_handshake(&self, peer: SocketAddr, reason: &str) {
        self.labels.counter(TLS_FAILURES).increment(1);
        self.complain("a TLS handshake failed", Some(peer), reason);
    }

    fn complain(&self, what: &str, peer: Option<SocketAddr>, reason: &str) {
        let peer = peer.map(tracing::field::display);
        if self.complaints.is_news(reason) {
            tracing::warn!(peer, reason, "{what}");
        } else {
            tracing::debug!(peer, reason, "{what}");
        }
    }
}
