//! Why families are read again in full, and how often. No such cost is silent.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use parking_lot::Mutex;

use crate::gauges::Gauges;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Cause {
    /// Its kind, for the counter.
    pub(crate) label: &'static str,
    /// It follows "because".
    pub(crate) text: &'static str,
}

pub(crate) const LABELS: [&str; 9] = [
    "new",
    "settings",
    "history",
    "bypass",
    "wal_gap",
    "files",
    "range_delete",
    "damage",
    "filter",
];

impl Cause {
    pub(crate) const NEW: Self = Self::of("new", "it is new to rocksync");
    pub(crate) const UNVETTED: Self =
        Self::of("new", "an earlier release, which checked less, indexed it");
    pub(crate) const SETTINGS: Self = Self::of("settings", "its settings have changed");
    pub(crate) const HASH_KEY: Self = Self::of("settings", "the hash key has changed");
    pub(crate) const LEFT_OUT: Self = Self::of("settings", "it was left out for a time");
    pub(crate) const AWAY: Self = Self::history("it was written while its service was away");
    pub(crate) const REPLACED: Self =
        Self::history("another database has taken the place of the one that was indexed");
    pub(crate) const BYPASS: Self = Self::of(
        "bypass",
        "a write bypassed the hook and could not be read from the WAL; write through rocksync's Db",
    );
    pub(crate) const WAL_GAP: Self = Self::of(
        "wal_gap",
        "the WAL no longer holds some writes, or never did",
    );
    pub(crate) const UNLOGGED_FLUSH: Self = Self::of(
        "wal_gap",
        "its program flushed rows that are not in the WAL",
    );
    pub(crate) const UNKNOWN_RECORD: Self =
        Self::of("wal_gap", "a write held a record of an unknown kind");
    pub(crate) const INGESTED: Self = Self::of("files", "a file was ingested");
    pub(crate) const REMOVED: Self = Self::of("files", "some of its table files were removed");
    pub(crate) const BY_HAND: Self = Self::of("files", "its table files were changed by hand");
    pub(crate) const MISSED_EDITS: Self = Self::of(
        "files",
        "a whole MANIFEST came and went unread; raise max_manifest_file_size",
    );
    pub(crate) const RANGE: Self = Self::of(
        "range_delete",
        "a range was deleted whose rows could no longer be listed",
    );
    pub(crate) const LARGE_RANGE: Self = Self::of("range_delete", "a large range was deleted");
    pub(crate) const STATE_DAMAGED: Self = Self::of("damage", "the state was damaged");
    pub(crate) const SPILL: Self = Self::of(
        "damage",
        "writes that waited on the state's disk could not be read back, and the WAL lacks them",
    );
    pub(crate) const UNREADABLE: Self = Self::of("damage", "some of its rows could not be read");
    pub(crate) const WIDE_COLUMNS: Self = Self::of("damage", "a row was written with wide columns");
    pub(crate) const FILTER: Self = Self::of(
        "filter",
        "its program's compaction filter can drop rows with no write",
    );

    const fn of(label: &'static str, text: &'static str) -> Self {
        Self { label, text }
    }

    pub(crate) fn changes_most_rows(self) -> bool {
        [Self::SETTINGS, Self::LARGE_RANGE].contains(&self)
    }

    pub(crate) const fn history(text: &'static str) -> Self {
        Self::of("history", text)
    }
}

#[derive(Default)]
pub(crate) struct Rescans {
    /// How many, and the last family.
    by_cause: Mutex<BTreeMap<Cause, (u64, String)>>,
    bypassed: AtomicU64,
}

impl Rescans {
    pub(crate) fn count(&self, family: &str, cause: Cause, gauges: &Gauges) {
        gauges.rescanned(cause.label);
        if cause == Cause::NEW {
            return tracing::info!(family, "indexing");
        }
        tracing::warn!(family, reason = cause.text, "rescanning");
        let mut by_cause = self.by_cause.lock();
        let (count, last) = by_cause.entry(cause).or_default();
        *count += 1;
        family.clone_into(last);
    }

    pub(crate) fn count_bypassed(&self, writes: u64, gauges: &Gauges) {
        gauges.bypassed(writes);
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
        warnings.extend(self.by_cause.lock().iter().map(describe));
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
