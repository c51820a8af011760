//! How a server's job is printed.

use std::fmt;

use indicatif::HumanCount;
use rocksync_grpc::{JobStatus, PeerStatus};
use serde::Serialize;

use crate::escape;
use crate::quantity::{self, count, date};
use crate::table::table;

#[derive(Serialize)]
pub(crate) struct Job {
    state: &'static str,
    paused_since: Option<String>,
    windows: Option<String>,
    window_opens: Option<String>,
    peers: Vec<Peer>,
}

#[derive(Serialize)]
struct Peer {
    name: String,
    last_attempt: Option<String>,
    last_agreement: Option<String>,
    running_since: Option<String>,
    next_run: Option<String>,
    exchanges: u64,
    repaired: u64,
    differences: u64,
    unresolved: u64,
    uncompared: Vec<Uncompared>,
    failures: u32,
    last_error: Option<Attempt>,
    history: Vec<Attempt>,
}

#[derive(Serialize)]
struct Uncompared {
    cf: String,
    reason: String,
}

#[derive(Serialize)]
struct Attempt {
    began: String,
    seconds: f64,
    outcome: &'static str,
    differences: u64,
    repaired: u64,
    unresolved: u64,
    #[serde(skip_serializing_if = "Option::is_none")]
    error: Option<String>,
}

impl From<JobStatus> for Job {
    fn from(job: JobStatus) -> Self {
        Self {
            state: match (job.paused_since, job.window_opens) {
                (Some(_), _) => "paused",
                (None, Some(_)) => "outside_window",
                (None, None) => "active",
            },
            paused_since: job.paused_since.map(date),
            windows: job.windows,
            window_opens: job.window_opens.map(date),
            peers: job.peers.into_iter().map(Peer::from).collect(),
        }
    }
}

impl From<PeerStatus> for Peer {
    fn from(peer: PeerStatus) -> Self {
        let uncompared = |family: rocksync_grpc::Uncompared| Uncompared {
            cf: family.family,
            reason: family.reason,
        };
        Self {
            name: peer.name,
            last_attempt: peer.history.last().map(|attempt| date(attempt.began)),
            last_agreement: peer.last_agreement.map(date),
            running_since: peer.running_since.map(date),
            next_run: peer.next_run.map(date),
            exchanges: peer.exchanges,
            repaired: peer.repaired,
            differences: peer.differences,
            unresolved: peer.unresolved,
            uncompared: peer.uncompared.into_iter().map(uncompared).collect(),
            failures: peer.failures,
            last_error: peer.last_failure.map(Attempt::from),
            history: peer.history.into_iter().map(Attempt::from).collect(),
        }
    }
}

impl From<rocksync_grpc::Attempt> for Attempt {
    fn from(attempt: rocksync_grpc::Attempt) -> Self {
        Self {
            began: date(attempt.began),
            seconds: attempt.duration.as_secs_f64(),
            outcome: attempt.outcome.name(),
            differences: attempt.differences,
            repaired: attempt.repaired,
            unresolved: attempt.unresolved,
            error: attempt.outcome.error().map(ToString::to_string),
        }
    }
}

impl fmt::Display for Job {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match (&self.paused_since, &self.window_opens) {
            (Some(since), _) => write!(f, "the job is paused since {since}")?,
            (None, Some(opens)) => write!(f, "the job is outside its windows until {opens}")?,
            (None, None) => f.write_str("the job is active")?,
        }
        if let Some(windows) = &self.windows {
            write!(f, "\nwindows: {}", escape::message(windows))?;
        }
        self.peers
            .iter()
            .try_for_each(|peer| write!(f, "\n\n{peer}"))
    }
}

impl fmt::Display for Peer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "peer {}", escape::name(&self.name))?;
        let mut fact =
            |name: &str, value: &str| write!(f, "\n  {name:16}{}", escape::message(value));
        match self.history.last() {
            Some(last) => fact("last attempt", &format!("{}, {}", last.began, last.outcome))?,
            None => fact("last attempt", "none yet")?,
        }
        fact(
            "last agreement",
            self.last_agreement.as_deref().unwrap_or("none yet"),
        )?;
        for Uncompared { cf, reason } in &self.uncompared {
            fact(
                "not compared",
                &format!("family \"{}\": {reason}", escape::name(cf)),
            )?;
        }
        fact(
            "repaired",
            &format!("{} since the start", count(self.repaired, "row")),
        )?;
        if let Some(Attempt {
            began,
            error: Some(error),
            ..
        }) = &self.last_error
        {
            fact("last error", &format!("{began}: {error}"))?;
        }
        match (&self.running_since, &self.next_run) {
            (Some(since), _) => fact("running since", since)?,
            (None, Some(next)) => fact("next run", next)?,
            (None, None) => fact("next run", "after `rocksync job resume`")?,
        }
        if self.history.is_empty() {
            return Ok(());
        }
        let mut rows = vec![Attempt::HEADINGS.map(str::to_owned).to_vec()];
        rows.extend(self.history.iter().rev().map(Attempt::cells));
        let history = table(&rows, |column| (1..=4).contains(&column));
        history
            .lines()
            .try_for_each(|line| write!(f, "\n    {line}"))
    }
}

impl Attempt {
    const HEADINGS: [&'static str; 6] = [
        "began",
        "took",
        "differed",
        "repaired",
        "unresolved",
        "outcome",
    ];

    fn cells(&self) -> Vec<String> {
        let counts = [self.differences, self.repaired, self.unresolved];
        let mut cells = vec![self.began.clone(), quantity::time(self.seconds)];
        cells.extend(counts.map(|rows| HumanCount(rows).to_string()));
        cells.push(self.outcome.into());
        cells
    }
}
