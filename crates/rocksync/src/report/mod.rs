//! What the plugin says of itself, in its status, its log and its metrics. No cost is silent.

mod cause;
mod gauges;

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

use arc_swap::ArcSwapOption;
use parking_lot::Mutex;
use rocksync_protocol::FamilyStatus;

pub(crate) use self::cause::Cause;
use self::gauges::Gauges;

/// The updater's part of the status.
#[derive(Clone, Default)]
pub(crate) struct Published {
    pub(crate) cursor: u64,
    pub(crate) families: Vec<FamilyStatus>,
    pub(crate) warnings: Vec<String>,
}

pub(crate) struct Report {
    pub(crate) gauges: Gauges,
    /// How many, and the last family.
    rescans: Mutex<BTreeMap<Cause, (u64, String)>>,
    bypassed: AtomicU64,
    rows_scanned: AtomicU64,
    had_log_gap: AtomicBool,
    published: ArcSwapOption<Published>,
}

impl Report {
    pub(crate) fn new(db: &Path) -> Self {
        Self {
            gauges: Gauges::new(db),
            rescans: Mutex::default(),
            bypassed: AtomicU64::new(0),
            rows_scanned: AtomicU64::new(0),
            had_log_gap: AtomicBool::new(false),
            published: ArcSwapOption::empty(),
        }
    }

    pub(crate) fn publish(&self, published: Published) {
        self.published.store(Some(Arc::new(published)));
    }

    pub(crate) fn published(&self) -> Option<Published> {
        self.published.load_full().map(Arc::unwrap_or_clone)
    }

    pub(crate) fn count_scanned(&self, rows: u64) {
        self.rows_scanned.fetch_add(rows, Relaxed);
    }

    /// The metric leaves out the rows that a caller has asked to be read.
    pub(crate) fn count_upkeep_scan(&self, rows: u64) {
        self.count_scanned(rows);
        self.gauges.scanned(rows);
    }

    pub(crate) fn rows_scanned(&self) -> u64 {
        self.rows_scanned.load(Relaxed)
    }

    pub(crate) fn note_log_gap(&self) {
        self.had_log_gap.store(true, Relaxed);
    }

    pub(crate) fn had_log_gap(&self) -> bool {
        self.had_log_gap.load(Relaxed)
    }

    pub(crate) fn count_rescan(&self, family: &str, cause: Cause) {
        self.gauges.rescanned(cause.label);
        if cause == Cause::NEW {
            return tracing::info!(family, "indexing");
        }
        tracing::warn!(family, reason = cause.text, "rescanning");
        let mut rescans = self.rescans.lock();
        let (count, last) = rescans.entry(cause).or_default();
        *count += 1;
        family.clone_into(last);
    }

    pub(crate) fn count_bypassed(&self, writes: u64) {
        self.gauges.bypassed(writes);
        let before = self.bypassed.fetch_add(writes, Relaxed);
        // At each doubling, so that a steady trickle does not fill the log.
        if before.checked_ilog2() != before.saturating_add(writes).checked_ilog2() {
            tracing::warn!("{}", bypass_warning(before.saturating_add(writes)));
        }
    }

    pub(crate) fn warnings(&self) -> Vec<String> {
        let bypassed = Some(self.bypassed.load(Relaxed)).filter(|writes| *writes > 0);
        let describe = |(cause, (count, last)): (&Cause, &(u64, String))| match count {
            1 => format!("family {last:?} was rescanned because {}", cause.text),
            _ => format!(
                "families were rescanned {count} times, {last:?} last, because {}",
                cause.text
            ),
        };
        let mut warnings = Vec::from_iter(bypassed.map(bypass_warning));
        warnings.extend(self.rescans.lock().iter().map(describe));
        warnings
    }
}

fn bypass_warning(writes: u64) -> String {
    let noun = if writes == 1 { "write" } else { "writes" };
    format!(
        "{writes} {noun} bypassed the hook, as through `&DB`; such a write has no stamp, and costs a rescan \
         if the WAL lacks it; write through rocksync's Db"
    )
}
