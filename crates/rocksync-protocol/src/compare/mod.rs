//! Compares many replicas at once.
//!
//! Every replica's sketch is subtracted from the first one's. Differences add up, so a row in which
//! any two replicas differ shows in one of those, and no other pair needs a decode. Each replica
//! then gives the fingerprints of just those rows, which settles every pair and the majority.

mod family;
mod listing;
mod peers;
mod report;
mod route;
mod window;

pub use report::CompareReport;

use rocksync_sketch::Error::Unsupported;

use crate::drive::registry;
use crate::wire::link::next_answer;
use crate::wire::{Protocol, Query};
use crate::{Cancel, DiffOptions, Error, PROTOCOL_VERSION, Progress, Replica};
use family::Family;
use peers::Peers;
use route::Route;
use window::Window;

/// Each takes a thread and a few megabytes.
const MAX_REPLICAS: usize = 64;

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
    check(replicas.len(), options)?;
    options.within_limits(|cancel| compare_until(replicas, options, cancel))
}

fn compare_until(
    replicas: &[&dyn Replica],
    options: &DiffOptions,
    cancel: &Cancel,
) -> Result<CompareReport, Error> {
    let registry = registry(options.registry.clone(), replicas);
    let forced = (options.scheme.as_deref().map(|name| registry.get(name))).transpose()?;

    let request = options.view_request()?;
    let protocol = Protocol::new(options.protocol_version.unwrap_or(PROTOCOL_VERSION))?;
    let mut peers = Peers::connect(replicas, protocol, cancel)?;
    let open = |replica| (replica, vec![Query::Open(request.clone().into())]);
    let opened = peers.ask((0..replicas.len()).map(open), |_, mut answers| {
        next_answer!(answers, Open)
    })?;
    let mut report = CompareReport::new(replicas.len());
    report.left_out = family::left_out(&opened, &request);
    report.absent = family::absent(&opened, &request);
    let mut families = Family::all(&opened, &request, &report.left_out)?;
    families.retain(|family| family.members.len() > 1);

    for (done, family) in families.iter().enumerate() {
        let route = Route::choose(&mut peers, family, &registry, forced.as_ref())?;
        for window in Window::whole(family, &route).split(&mut peers, route.depth)? {
            let part = window.part;
            let mut pending = vec![window];
            while let Some(window) = pending.pop() {
                pending.extend(window.settle(&mut peers, &mut report)?);
            }
            if let Some(on_progress) = &options.on_progress {
                let share = (f64::from(part.last().0) + 1.0) / 32f64.exp2();
                on_progress.0(&Progress {
                    compared: (done as f64 + share) / families.len() as f64,
                    differences: report.differing_rows,
                    repaired: 0,
                    bytes: peers.bytes(),
                });
            }
        }
    }
    (report.bytes, report.round_trips) = (peers.bytes(), peers.round_trips);
    report.find_tree();
    Ok(report)
}

fn check(replicas: usize, options: &DiffOptions) -> Result<(), Error> {
    let refuse = |setting, reason| Err(Unsupported { setting, reason }.into());
    if !(2..=MAX_REPLICAS).contains(&replicas) {
        let reason = format!("it is {replicas}; compare 2 to {MAX_REPLICAS} at a time");
        return refuse("the number of replicas", reason);
    }
    if options.confirm_after.is_some() {
        let reason = "compare takes one look; leave it out, or diff the pairs that differ";
        return refuse("confirm_after", reason.to_owned());
    }
    Ok(())
}
