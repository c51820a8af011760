//! Runs exchanges over blocking connections.

mod calls;
mod counters;
mod fallback;
mod many;

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use rocksync_sketch::{Registry, Side};

use calls::call_all;
use counters::Counters;
pub use counters::register_metrics;
pub use fallback::PeerVersion;
pub(crate) use fallback::connect;
pub use many::compare;

use crate::search::SIDES;
use crate::wire::link::{Link, next_answer};
use crate::wire::{Protocol, Query};
use crate::{
    Cancel, Connection, DiffOptions, DiffReport, Difference, Error, Exchange, FamilyStatus,
    PROTOCOL_VERSION, Readiness, Replica, RowReport, Status, Step, Store, SyncOptions, SyncReport,
    ViewRequest,
};

/// A wait looks this often at whether it is cancelled.
const CANCEL_POLL: Duration = Duration::from_millis(20);
/// How long a cancelled exchange waits to hear what became of a batch that it has sent.
const WRITE_GRACE: Duration = Duration::from_millis(500);
/// A local side mostly answers a request this short sooner than a busy machine starts a thread.
const SHORT_REQUEST: usize = 64;

/// Finds every row in which two replicas differ, and changes neither.
///
/// Rows reach `on_row` as they are verified, in no useful order. After an error those given are
/// true differences, but there may be more.
pub fn diff(
    left: &dyn Replica,
    right: &dyn Replica,
    options: &DiffOptions,
    mut on_row: impl FnMut(Difference),
) -> Result<DiffReport, Error> {
    let _span = tracing::info_span!("diff").entered();
    let mut options = options.clone();
    options.registry = Some(registry(options.registry, &[left, right]));
    options.protocol_version.get_or_insert(PROTOCOL_VERSION);
    let exchange = Exchange::diff(options.clone());
    let counters = Counters::of(&[right, left]);
    let report = options.within_limits(|cancel| {
        let sides = [left, right];
        let run = || drive(exchange, sides, cancel, &counters, &mut on_row, &mut drop);
        match left.local().and(right.local()) {
            Some(second) => while_indexing(second, options.view_request()?, run),
            None => run(),
        }
    })?;
    Ok(report.diff)
}

/// Has a store that is not ready index its rows while `run` runs. A diff opens its sides in turn,
/// and a store may index only what it is asked for.
fn while_indexing<T>(store: &dyn Store, request: ViewRequest, run: impl FnOnce() -> T) -> T {
    let is_building = |family: &FamilyStatus| {
        request.wants(&family.name) && matches!(family.readiness, Readiness::Building(_))
    };
    if !(store.status()).is_ok_and(|status| status.families.iter().any(is_building)) {
        return run();
    }
    let over = request.cancel.clone();
    std::thread::scope(|scope| {
        // Whatever goes wrong here, the exchange meets it too.
        let _ = std::thread::Builder::new().spawn_scoped(scope, || drop(store.view(&request)));
        let outcome = run();
        over.cancel();
        outcome
    })
}

/// Finds the rows that differ and repairs them. `from` is the left side, and `to` the right.
///
/// Each row that differs reaches `on_row` with what became of it. After an error or a crash every
/// row is as it was or as repaired, and running it again finishes the repair.
pub fn sync(
    from: &dyn Replica,
    to: &dyn Replica,
    options: &SyncOptions,
    mut on_row: impl FnMut(RowReport),
) -> Result<SyncReport, Error> {
    let (policy, dry_run) = (&options.policy, options.dry_run);
    let _span = tracing::info_span!("sync", ?policy, dry_run).entered();
    let mut options = options.clone();
    options.diff.registry = Some(registry(options.diff.registry, &[from, to]));
    (options.diff.protocol_version).get_or_insert(PROTOCOL_VERSION);
    let exchange = Exchange::sync(options.clone());
    let counters = Counters::of(&[from, to]);
    let mut on_row = |row: RowReport| {
        counters.rows(&row.action).increment(u64::from(!dry_run));
        on_row(row);
    };
    options.diff.within_limits(|cancel| {
        let sides = [from, to];
        drive(exchange, sides, cancel, &counters, &mut drop, &mut on_row)
    })
}

/// How a replica is doing. It does not wait for readiness.
pub fn status(replica: &dyn Replica) -> Result<Status, Error> {
    // Every peer knows version 1, and a busy one answers it.
    let mut answers = Link::new(Protocol::V1).ask(&mut *replica.connect()?, vec![Query::Status])?;
    next_answer!(answers, Status)
}

/// The registry given, or else the first local replica's, or else the built-in one.
pub(crate) fn registry(given: Option<Registry>, replicas: &[&dyn Replica]) -> Registry {
    let local = || replicas.iter().find_map(|replica| replica.local());
    (given.or_else(|| local().map(|store| store.registry().clone()))).unwrap_or_default()
}

fn drive(
    exchange: Exchange,
    [left, right]: [&dyn Replica; 2],
    cancel: &Cancel,
    counters: &Counters,
    on_difference: &mut dyn FnMut(Difference),
    on_repair: &mut dyn FnMut(RowReport),
) -> Result<SyncReport, Error> {
    let local = (left.local().map(|_| Side::Left)).or(right.local().map(|_| Side::Right));
    let mut exchange = exchange.local(local);
    let is_writing = Arc::new(AtomicBool::new(false));
    let sides_cancel = sparing_writes(cancel.clone(), is_writing.clone());
    let mut connections = [
        connect(left, &sides_cancel)?,
        connect(right, &sides_cancel)?,
    ];
    let batch_len =
        |[left, right]: &[Box<dyn Connection + '_>; 2]| left.batch_len().min(right.batch_len());
    let mut counted_bytes = 0;
    // However fast the link proves, a repair's batches grow only as earlier ones are written.
    let mut earned_len = batch_len(&connections);
    loop {
        exchange.limit_batches(earned_len.min(batch_len(&connections)));
        match exchange.step()? {
            Step::Send {
                left: to_left,
                right: to_right,
            } => {
                is_writing.store(exchange.is_writing(), Ordering::Relaxed);
                // The first round is short too, but a side may have to catch up to answer it.
                let short = [&to_left, &to_right]
                    .into_iter()
                    .flatten()
                    .all(|r| r.len() <= SHORT_REQUEST);
                let in_turn = local.is_some() && counted_bytes > 0 && short;
                let requests = [to_left, to_right].into_iter().enumerate();
                let requests = requests.filter_map(|(side, request)| Some((side, request?)));
                for (side, response) in call_all(&mut connections, requests, in_turn) {
                    exchange.receive(SIDES[side], &response?)?;
                }
                let bytes = exchange.progress().bytes;
                counters.bytes.increment(bytes - counted_bytes);
                counted_bytes = bytes;
            }
            Step::Wait(delay) => {
                let started = Instant::now();
                while let Some(rest) = delay.checked_sub(started.elapsed()) {
                    cancel.check()?;
                    std::thread::sleep(rest.min(CANCEL_POLL));
                }
            }
            Step::Differences(rows) => rows.into_iter().for_each(&mut *on_difference),
            Step::Repairs(rows) => {
                earned_len = earned_len.saturating_mul(2);
                rows.into_iter().for_each(&mut *on_repair);
            }
            Step::Done(report) => {
                record(&report, counters);
                return Ok(report);
            }
        }
    }
}

/// `cancel`, but later while a batch is being written, so that its rows are still reported.
fn sparing_writes(cancel: Cancel, is_writing: Arc<AtomicBool>) -> Cancel {
    let noticed = OnceLock::new();
    Cancel::default().or(move || {
        cancel.is_cancelled()
            && (!is_writing.load(Ordering::Relaxed)
                || noticed.get_or_init(Instant::now).elapsed() > WRITE_GRACE)
    })
}

fn record(report: &SyncReport, counters: &Counters) {
    let diff = &report.diff;
    counters.differences.increment(diff.differences());
    tracing::debug!(
        differences = diff.differences(),
        written = report.written,
        deleted = report.deleted,
        skipped = report.skipped,
        bytes = diff.bytes,
        round_trips = diff.round_trips,
        "exchange finished"
    );
}
