//! Runs a comparison of many replicas.

use std::time::Instant;

use super::{call_all, connect, registry};
use crate::search::blame;
use crate::{Census, CensusStep, CompareReport, DiffOptions, Error, PROTOCOL_VERSION, Replica};

/// Counts the rows in which each pair of 2 to 64 replicas differs, and changes none of them.
///
/// Each replica is read at one view, and sends its sketches once for each capacity tried, however
/// many pairs it is in. Memory does not grow with the rows or the difference. A family that a
/// replica lacks counts as empty there. [`DiffOptions::confirm_after`] is refused, and trouble at
/// one replica is [`Error::AtReplica`].
///
/// ```
/// use rocksync_protocol::{DiffOptions, MemoryConfig, MemoryStore, compare};
///
/// let store = |year| {
///     let store = MemoryStore::new(MemoryConfig::default())?;
///     store.put("users", "ada", year).map(|_| store)
/// };
/// let (a, b, c) = (store("1815")?, store("1851")?, store("1815")?);
///
/// let report = compare(&[&a, &b, &c], &DiffOptions::default())?;
/// assert_eq!(report.differences, [[0, 1, 0], [1, 0, 1], [0, 1, 0]]);
/// assert_eq!(report.dissenters(), [1]);
/// # Ok::<(), rocksync_protocol::Error>(())
/// ```
pub fn compare(replicas: &[&dyn Replica], options: &DiffOptions) -> Result<CompareReport, Error> {
    let _span = tracing::info_span!("compare", replicas = replicas.len()).entered();
    let mut options = options.clone();
    options.registry = Some(registry(options.registry, replicas));
    options.protocol_version.get_or_insert(PROTOCOL_VERSION);
    let mut census = Census::new(replicas.len(), options.clone())?;
    options.within_limits(|cancel| {
        let mut connections: Vec<_> = (replicas.iter().enumerate())
            .map(|(position, replica)| connect(*replica, cancel).map_err(blame(position)))
            .collect::<Result<_, _>>()?;
        loop {
            let requests = match census.step_at(Instant::now())? {
                CensusStep::Send(requests) => requests,
                CensusStep::Done(report) => return Ok(report),
            };
            // This counts the time spent connecting too.
            cancel.check()?;
            for (position, response) in call_all(&mut connections, requests, false) {
                census.receive(position, &response.map_err(blame(position))?)?;
            }
        }
    })
}
