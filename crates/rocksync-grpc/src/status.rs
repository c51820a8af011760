//! A server's status, and its form in the .proto file.

use std::sync::Arc;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use rocksync_protocol::{Error, FamilyStatus, PROTOCOL_VERSION, Readiness, Status};

use crate::codes::{self, printable};
use crate::{Attempt, AttemptOutcome, JobStatus, PeerStatus, Steering, Uncompared, proto};

/// How a server is doing.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct ServerStatus {
    /// Its replica. The warnings include those of the server's certificates.
    pub replica: Status,
    /// Whether it takes repairs.
    pub writable: bool,
    /// Its job, if it shows one.
    pub job: Option<JobStatus>,
}

impl From<ServerStatus> for proto::GetStatusResponse {
    fn from(status: ServerStatus) -> Self {
        let replica = status.replica;
        Self {
            families: all(replica.families),
            lag: replica.lag,
            queue_bytes: replica.queue_bytes,
            rows_scanned: replica.rows_scanned,
            warnings: replica.warnings,
            writable: status.writable,
            protocol_version: PROTOCOL_VERSION.into(),
            job: status.job.map(Into::into),
        }
    }
}

impl TryFrom<proto::GetStatusResponse> for ServerStatus {
    type Error = Error;

    fn try_from(status: proto::GetStatusResponse) -> Result<Self, Error> {
        let mut replica = Status::default();
        replica.families = status
            .families
            .into_iter()
            .map(read_family)
            .collect::<Result<_, _>>()?;
        replica.lag = status.lag;
        replica.queue_bytes = status.queue_bytes;
        replica.rows_scanned = status.rows_scanned;
        replica.warnings = status.warnings;
        Ok(Self {
            replica,
            writable: status.writable,
            job: status.job.map(Into::into),
        })
    }
}

impl From<FamilyStatus> for proto::FamilyStatus {
    fn from(family: FamilyStatus) -> Self {
        let (readiness, reason) = match family.readiness {
            Readiness::Ready => (proto::Readiness::Ready, String::new()),
            Readiness::Building(reason) => (proto::Readiness::Building, reason),
            Readiness::Degraded(reason) => (proto::Readiness::Degraded, reason),
            other => (proto::Readiness::Unspecified, format!("{other:?}")),
        };
        Self {
            name: family.name,
            rows: family.digest.rows,
            digest: family.digest.sum.to_be_bytes().into(),
            scheme: family.scheme,
            capacity: family.capacity,
            readiness: readiness.into(),
            reason,
        }
    }
}

fn read_family(sent: proto::FamilyStatus) -> Result<FamilyStatus, Error> {
    let sum = sent.digest[..].try_into();
    let sum = sum.map_err(|_| Error::Protocol("a digest has the wrong length".into()))?;
    let mut family = FamilyStatus::default();
    family.readiness = match sent.readiness() {
        proto::Readiness::Ready => Readiness::Ready,
        proto::Readiness::Building => Readiness::Building(sent.reason),
        proto::Readiness::Degraded | proto::Readiness::Unspecified => {
            Readiness::Degraded(sent.reason)
        }
    };
    family.name = sent.name;
    family.digest.rows = sent.rows;
    family.digest.sum = u128::from_be_bytes(sum);
    family.scheme = sent.scheme;
    family.capacity = sent.capacity;
    Ok(family)
}

impl From<JobStatus> for proto::JobStatus {
    fn from(job: JobStatus) -> Self {
        Self {
            paused_since: micros(job.paused_since),
            window_opens: micros(job.window_opens),
            windows: job.windows.unwrap_or_default(),
            peers: all(job.peers),
        }
    }
}

impl From<proto::JobStatus> for JobStatus {
    fn from(job: proto::JobStatus) -> Self {
        Self {
            paused_since: time(job.paused_since),
            window_opens: time(job.window_opens),
            windows: Some(job.windows).filter(|windows| !windows.is_empty()),
            peers: all(job.peers),
        }
    }
}

impl From<PeerStatus> for proto::PeerStatus {
    fn from(peer: PeerStatus) -> Self {
        let uncompared = |Uncompared { family, reason }| proto::Uncompared { family, reason };
        Self {
            name: peer.name,
            last_agreement: micros(peer.last_agreement),
            exchanges: peer.exchanges,
            differences: peer.differences,
            unresolved: peer.unresolved,
            repaired: peer.repaired,
            failures: peer.failures,
            running_since: micros(peer.running_since),
            next_run: micros(peer.next_run),
            uncompared: peer.uncompared.into_iter().map(uncompared).collect(),
            history: all(peer.history),
            last_failure: peer.last_failure.map(Into::into),
        }
    }
}

impl From<proto::PeerStatus> for PeerStatus {
    fn from(peer: proto::PeerStatus) -> Self {
        let uncompared = |proto::Uncompared { family, reason }| Uncompared { family, reason };
        let last_failure = peer.last_failure.map(Attempt::from);
        let current_failure = last_failure.as_ref().filter(|_| peer.failures > 0);
        Self {
            name: peer.name,
            last_agreement: time(peer.last_agreement),
            exchanges: peer.exchanges,
            differences: peer.differences,
            unresolved: peer.unresolved,
            uncompared: peer.uncompared.into_iter().map(uncompared).collect(),
            repaired: peer.repaired,
            failures: peer.failures,
            error: current_failure.and_then(|attempt| attempt.outcome.error().cloned()),
            last_failure,
            history: all(peer.history),
            running_since: time(peer.running_since),
            next_run: time(peer.next_run),
        }
    }
}

impl From<Attempt> for proto::Attempt {
    fn from(attempt: Attempt) -> Self {
        let error = attempt.outcome.error();
        Self {
            began: micros(Some(attempt.began)),
            duration: attempt.duration.as_micros() as u64,
            outcome: attempt.outcome.name().into(),
            differences: attempt.differences,
            repaired: attempt.repaired,
            unresolved: attempt.unresolved,
            error: error.map_or_else(String::new, |error| printable(&error.to_string())),
        }
    }
}

impl From<proto::Attempt> for Attempt {
    fn from(attempt: proto::Attempt) -> Self {
        let mut plain = [
            AttemptOutcome::Agreed,
            AttemptOutcome::Differs,
            AttemptOutcome::Partial,
            AttemptOutcome::Interrupted,
        ]
        .into_iter();
        let outcome = plain.find(|outcome| outcome.name() == attempt.outcome);
        let failed = || {
            let kind = codes::kind_named(attempt.outcome.as_bytes());
            AttemptOutcome::Failed(Arc::new(codes::error(kind, printable(&attempt.error))))
        };
        Self {
            began: time(attempt.began).unwrap_or(UNIX_EPOCH),
            duration: Duration::from_micros(attempt.duration),
            outcome: outcome.unwrap_or_else(failed),
            differences: attempt.differences,
            repaired: attempt.repaired,
            unresolved: attempt.unresolved,
        }
    }
}

impl From<Steering> for proto::Steering {
    fn from(action: Steering) -> Self {
        match action {
            Steering::RunNow => Self::RunNow,
            Steering::Pause => Self::Pause,
            Steering::Resume => Self::Resume,
        }
    }
}

impl TryFrom<proto::Steering> for Steering {
    type Error = Error;

    fn try_from(action: proto::Steering) -> Result<Self, Error> {
        match action {
            proto::Steering::RunNow => Ok(Self::RunNow),
            proto::Steering::Pause => Ok(Self::Pause),
            proto::Steering::Resume => Ok(Self::Resume),
            proto::Steering::Unspecified => Err(Error::Protocol("the action is unknown".into())),
        }
    }
}

fn all<T: Into<U>, U>(items: Vec<T>) -> Vec<U> {
    items.into_iter().map(Into::into).collect()
}

fn micros(time: Option<SystemTime>) -> u64 {
    let since = |time: SystemTime| time.duration_since(UNIX_EPOCH).unwrap_or_default();
    time.map_or(0, |time| (since(time).as_micros() as u64).max(1))
}

fn time(micros: u64) -> Option<SystemTime> {
    UNIX_EPOCH
        .checked_add(Duration::from_micros(micros))
        .filter(|_| micros > 0)
}
