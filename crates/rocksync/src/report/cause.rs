//! Why a family is read again in full.

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Cause {
    /// Its kind, for the counter.
    pub(crate) label: &'static str,
    /// It follows "because".
    pub(crate) text: &'static str,
}

pub(super) const LABELS: [&str; 9] = [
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
    pub(crate) const AWAY: Self = Self::history("it was written while its service was not running");
    pub(crate) const REPLACED: Self =
        Self::history("another database has taken the place of the one that was indexed");
    pub(crate) const BYPASS: Self = Self::of(
        "bypass",
        "a write bypassed the hook and could not be read from the WAL; write through rocksync's Db",
    );
    pub(crate) const WAL_GAP: Self = Self::of(
        "wal_gap",
        "the WAL no longer holds some writes, or they were made without it",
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
        "a MANIFEST was replaced before rocksync could read it; raise max_manifest_file_size",
    );
    pub(crate) const RANGE: Self = Self::of(
        "range_delete",
        "a range was deleted whose rows could no longer be listed",
    );
    pub(crate) const LARGE_RANGE: Self = Self::of("range_delete", "a large range was deleted");
    pub(crate) const STATE_DAMAGED: Self = Self::of("damage", "the state was damaged");
    pub(crate) const SPILL: Self = Self::of(
        "damage",
        "writes that were spilled to the state's disk could not be read back, and the WAL lacks them",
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
