//! A peer's place in the schedule, and what is recorded of its exchanges.

use std::time::{Duration, Instant, UNIX_EPOCH};

use super::round::Round;
use super::{AttemptOutcome, JobConfig, Peer, PeerStatus};
use crate::codes;
use crate::telemetry::{
    DIFFERENCES, EXCHANGES, FAILURES, LAST_AGREEMENT, Labels, PEER_BYTES, REPAIRED, UNCOMPARED,
    UNRESOLVED,
};

const HISTORY_LEN: usize = 10;

pub(super) struct Turn {
    pub(super) peer: Peer,
    pub(super) status: PeerStatus,
    /// When an exchange was asked for ahead of the schedule.
    asked_at: Option<Instant>,
    /// When the last exchange ended, or the peer was added.
    waiting_since: Instant,
    /// Where this pause lies within the jitter, from 0 to 1.
    chance: f64,
    labels: Labels,
}

impl Turn {
    /// Shows every series of the peer at zero.
    pub(super) fn new(peer: Peer, labels: &Labels) -> Self {
        let turn = Self {
            status: PeerStatus {
                name: peer.name.clone(),
                ..PeerStatus::default()
            },
            asked_at: None,
            waiting_since: Instant::now(),
            chance: rand::random(),
            labels: labels.with("peer", peer.name.clone()),
            peer,
        };
        let finished = [
            AttemptOutcome::Agreed,
            AttemptOutcome::Differs,
            AttemptOutcome::Partial,
        ];
        for outcome in codes::kind_names().chain(finished.iter().map(AttemptOutcome::name)) {
            turn.count_exchanges(outcome, 0);
        }
        turn.labels.counter(REPAIRED).increment(0);
        turn.labels.counter(PEER_BYTES).increment(0);
        turn.show_gauges(|value| value);
        turn
    }

    /// When its next exchange is due, under settings that may be newer than its last.
    pub(super) fn due(&self, config: &JobConfig) -> Instant {
        let pause = match self.status.exchanges {
            0 => config.first_pause(self.chance),
            _ => config.pause(self.status.failures, self.chance),
        };
        let scheduled = self.waiting_since + pause;
        self.asked_at
            .map_or(scheduled, |asked| asked.min(scheduled))
    }

    pub(super) fn ask(&mut self) {
        self.asked_at.get_or_insert_with(Instant::now);
    }

    pub(super) fn begin(&mut self) {
        self.asked_at = None;
    }

    pub(super) fn record(&mut self, round: &Round) {
        let attempt = &round.attempt;
        self.waiting_since = Instant::now();
        self.chance = rand::random();
        self.labels.counter(REPAIRED).increment(attempt.repaired);
        self.labels.counter(PEER_BYTES).increment(round.bytes);
        let status = &mut self.status;
        status.repaired += attempt.repaired;
        if status.history.len() == HISTORY_LEN {
            status.history.remove(0);
        }
        status.history.push(attempt.clone());
        match &attempt.outcome {
            AttemptOutcome::Interrupted => return self.ask(),
            AttemptOutcome::Failed(_) => {
                status.failures = status.failures.saturating_add(1);
                status.last_failure = Some(attempt.clone());
            }
            finished => {
                status.failures = 0;
                status.differences = attempt.differences;
                status.unresolved = attempt.unresolved;
                status.uncompared.clone_from(&round.uncompared);
                if matches!(finished, AttemptOutcome::Agreed) {
                    status.last_agreement = Some(attempt.began);
                }
            }
        }
        status.exchanges += 1;
        status.error = attempt.outcome.error().cloned();
        self.count_exchanges(attempt.outcome.name(), 1);
        self.show_gauges(|value| value);
    }

    fn count_exchanges(&self, outcome: &'static str, count: u64) {
        let counter = self.labels.with("outcome", outcome).counter(EXCHANGES);
        counter.increment(count);
    }

    /// A peer that has never agreed shows time zero, so that an alert on its age fires.
    fn show_gauges(&self, shown: impl Fn(f64) -> f64) {
        let status = &self.status;
        let agreed = status.last_agreement.unwrap_or(UNIX_EPOCH);
        let agreed = agreed.duration_since(UNIX_EPOCH).unwrap_or(Duration::ZERO);
        for (metric, value) in [
            (LAST_AGREEMENT, agreed.as_secs_f64()),
            (DIFFERENCES, status.differences as f64),
            (UNRESOLVED, status.unresolved as f64),
            (UNCOMPARED, status.uncompared.len() as f64),
            (FAILURES, status.failures.into()),
        ] {
            self.labels.gauge(metric).set(shown(value));
        }
    }
}

impl Drop for Turn {
    /// A gauge cannot be removed, but NaN sets off no alert.
    fn drop(&mut self) {
        self.show_gauges(|_| f64::NAN);
    }
}
