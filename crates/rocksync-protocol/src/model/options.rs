use std::fmt;
use std::num::NonZeroU64;
use std::sync::Arc;
use std::time::{Duration, Instant};

use rocksync_sketch::Registry;

use crate::wire::Protocol;
use crate::{Cancel, Error, ErrorKind, Policy, Progress, RowReport, Selection, ViewRequest};

#[derive(Clone)]
pub(crate) struct OnProgress(pub(crate) Arc<dyn Fn(&Progress) + Send + Sync>);

impl fmt::Debug for OnProgress {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("OnProgress")
    }
}

type BeforeWriteFn = dyn Fn(&[RowReport]) -> Result<(), String> + Send + Sync;

#[derive(Clone)]
pub(crate) struct BeforeWrite(pub(crate) Arc<BeforeWriteFn>);

impl fmt::Debug for BeforeWrite {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("BeforeWrite")
    }
}

/// What to compare, and how. The default compares every family, and needs no tuning.
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct DiffOptions {
    pub(crate) families: Vec<String>,
    pub(crate) selection: Selection,
    pub(crate) protocol_version: Option<u8>,
    pub(crate) scheme: Option<String>,
    pub(crate) held: Option<String>,
    pub(crate) confirm_after: Option<Duration>,
    pub(crate) time_limit: Option<Duration>,
    pub(crate) registry: Option<Registry>,
    pub(crate) cancel: Cancel,
    pub(crate) on_progress: Option<OnProgress>,
}

impl DiffOptions {
    /// Compares only these families. None means all.
    pub fn families(mut self, names: impl IntoIterator<Item = impl Into<String>>) -> Self {
        self.families = names.into_iter().map(Into::into).collect();
        self
    }

    /// Compares only these rows. No other is listed, sent, written or deleted, and the guards of a
    /// repair count only these.
    pub fn select(mut self, selection: Selection) -> Self {
        self.selection = selection;
        self
    }

    /// Begins in this version of the protocol, 1 or 2. By default [`diff`](crate::diff),
    /// [`sync`](crate::sync) and [`compare`](crate::compare()) try 2 and fall back to 1. An
    /// [`Exchange`](crate::Exchange) or a [`Census`](crate::Census) cannot connect again, so it
    /// speaks 1 unless rows are chosen.
    pub fn protocol_version(mut self, version: u8) -> Self {
        self.protocol_version = Some(version);
        self
    }

    /// Sketches with this scheme. A side that keeps another reads its ledger.
    pub fn scheme(mut self, name: impl Into<String>) -> Self {
        self.scheme = Some(name.into());
        self
    }

    /// Compares the views that both sides hold under this name, instead of new ones.
    pub fn held(mut self, name: impl Into<String>) -> Self {
        self.held = Some(name.into());
        self
    }

    /// Looks again after `delay`, and passes over each row that either side has changed
    /// meanwhile, since replication may have been in flight.
    pub fn confirm_after(mut self, delay: Duration) -> Self {
        self.confirm_after = Some(delay);
        self
    }

    /// Gives up after this long, even while a side is silent.
    pub fn time_limit(mut self, limit: Duration) -> Self {
        self.time_limit = Some(limit);
        self
    }

    /// The schemes to decode with. The default is a local side's, or else the built-in ones.
    pub fn registry(mut self, registry: Registry) -> Self {
        self.registry = Some(registry);
        self
    }

    /// Stops when `cancel` says so.
    pub fn cancel(mut self, cancel: Cancel) -> Self {
        self.cancel = cancel;
        self
    }

    /// Calls `on_progress` after each round of messages.
    pub fn on_progress(mut self, on_progress: impl Fn(&Progress) + Send + Sync + 'static) -> Self {
        self.on_progress = Some(OnProgress(Arc::new(on_progress)));
        self
    }

    pub(crate) fn protocol(&self) -> Result<Protocol, Error> {
        (self.protocol_version).map_or(Ok(Protocol::least_for(&self.selection)), Protocol::new)
    }

    pub(crate) fn view_request(&self) -> Result<ViewRequest, Error> {
        if let Some(name) = self
            .families
            .iter()
            .find(|name| self.selection.excludes(name))
        {
            return Err(Error::Selection(format!(
                "family {name:?} is both named and excluded, which covers nothing of it; leave one out"
            )));
        }
        Ok(ViewRequest {
            families: self.families.clone(),
            selection: self.selection.clone(),
            held: self.held.clone(),
            ..ViewRequest::default()
        })
    }

    /// Fails once an exchange that has run this long is cancelled or out of time.
    pub(crate) fn check_interrupted(&self, elapsed: Duration) -> Result<(), Error> {
        match self.time_limit {
            _ if self.cancel.is_cancelled() => Err(Error::Cancelled),
            Some(limit) if elapsed > limit => Err(Error::TimedOut(limit)),
            _ => Ok(()),
        }
    }

    /// Runs an exchange with a flag that stops it when it is cancelled or out of time.
    pub(crate) fn within_limits<T>(
        &self,
        exchange: impl FnOnce(&Cancel) -> Result<T, Error>,
    ) -> Result<T, Error> {
        let started = Instant::now();
        let limit = self.time_limit;
        let is_late = move || limit.is_some_and(|limit| started.elapsed() > limit);
        exchange(&self.cancel.or(is_late)).or_else(|error| {
            // A side that was stopped does not know why.
            if error.kind() == ErrorKind::Cancelled {
                self.check_interrupted(started.elapsed())?;
            }
            Err(error)
        })
    }
}

/// How to repair. The default mirrors every family, with every guard on and no rate limit.
#[derive(Clone, Debug)]
#[must_use]
pub struct SyncOptions {
    pub(crate) diff: DiffOptions,
    pub(crate) policy: Policy,
    pub(crate) dry_run: bool,
    pub(crate) allow_mass_delete: bool,
    pub(crate) create_families: bool,
    pub(crate) rows_per_second: Option<NonZeroU64>,
    pub(crate) bytes_per_second: Option<NonZeroU64>,
    pub(crate) max_clock_skew: Duration,
    pub(crate) reports_values: bool,
    pub(crate) before_write: Option<BeforeWrite>,
}

impl Default for SyncOptions {
    fn default() -> Self {
        Self::new(Policy::Mirror)
    }
}

impl SyncOptions {
    /// Repairs under `policy`.
    pub fn new(policy: Policy) -> Self {
        Self {
            diff: DiffOptions::default(),
            policy,
            dry_run: false,
            allow_mass_delete: false,
            create_families: false,
            rows_per_second: None,
            bytes_per_second: None,
            max_clock_skew: Duration::from_secs(600),
            reports_values: false,
            before_write: None,
        }
    }

    /// How the difference is found. Its cancellation, time limit and progress cover the repair.
    pub fn diff(mut self, diff: DiffOptions) -> Self {
        self.diff = diff;
        self
    }

    /// Reports what a repair would do, or the guard that would refuse it, and changes nothing.
    pub fn dry_run(mut self, dry_run: bool) -> Self {
        self.dry_run = dry_run;
        self
    }

    /// Reads the row that is replaced too, and gives both values in [`RowReport::change`]. In a dry
    /// run, those are the changes for a service to make through its own write path.
    pub fn report_values(mut self, report: bool) -> Self {
        self.reports_values = report;
        self
    }

    /// Shows `record` each batch of rows, with their values, before any of them is written. Its
    /// error ends the repair, with that batch unwritten. A row can still be skipped afterwards.
    pub fn before_write(
        mut self,
        record: impl Fn(&[RowReport]) -> Result<(), String> + Send + Sync + 'static,
    ) -> Self {
        self.before_write = Some(BeforeWrite(Arc::new(record)));
        self
    }

    /// Allows deleting over half of a family's rows, where that is over 100 rows.
    pub fn allow_mass_delete(mut self, allow: bool) -> Self {
        self.allow_mass_delete = allow;
        self
    }

    /// Creates each family that a side to be repaired lacks.
    pub fn create_families(mut self, create: bool) -> Self {
        self.create_families = create;
        self
    }

    /// Repairs at most this many rows a second. Zero means no limit.
    pub fn rows_per_second(mut self, rows: u64) -> Self {
        self.rows_per_second = NonZeroU64::new(rows);
        self
    }

    /// Repairs at most this many bytes of keys and values a second. Zero means no limit.
    pub fn bytes_per_second(mut self, bytes: u64) -> Self {
        self.bytes_per_second = NonZeroU64::new(bytes);
        self
    }

    /// Refuses a stamp that is further than this ahead of the receiver's clock. The default is
    /// ten minutes.
    pub fn max_clock_skew(mut self, skew: Duration) -> Self {
        self.max_clock_skew = skew;
        self
    }
}

/// What a sketch file should hold. The default is the whole kept sketch.
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct ExportOptions {
    pub(crate) capacity: Option<u64>,
    pub(crate) selection: Selection,
    pub(crate) scheme: Option<String>,
    pub(crate) unsharded: bool,
    pub(crate) held: Option<String>,
    pub(crate) registry: Option<Registry>,
    pub(crate) cancel: Cancel,
}

impl ExportOptions {
    /// Stops when `cancel` says so.
    pub fn cancel(mut self, cancel: Cancel) -> Self {
        self.cancel = cancel;
        self
    }

    /// Sketches only these rows. The file names them, and is compared only under the same selection.
    pub fn select(mut self, selection: Selection) -> Self {
        self.selection = selection;
        self
    }

    /// Sizes the file to resolve up to this many differing rows.
    pub fn capacity(mut self, rows: u64) -> Self {
        self.capacity = Some(rows);
        self
    }

    /// Sketches with this scheme. If the family keeps another, its ledger is read.
    pub fn scheme(mut self, name: impl Into<String>) -> Self {
        self.scheme = Some(name.into());
        self
    }

    /// Makes one sketch of the whole family. Under `bch`, every difference within the capacity
    /// then decodes, in time that grows with its square.
    pub fn unsharded(mut self, unsharded: bool) -> Self {
        self.unsharded = unsharded;
        self
    }

    /// Exports the view held under this name, instead of a new one.
    pub fn held(mut self, name: impl Into<String>) -> Self {
        self.held = Some(name.into());
        self
    }

    /// The schemes to choose from. The default is a local replica's, or else the built-in ones.
    pub fn registry(mut self, registry: Registry) -> Self {
        self.registry = Some(registry);
        self
    }
}
