//! The plugin's metrics. Each has the database's path as a label, and counters start at zero.

use std::path::Path;

use metrics::{Label, counter, describe_counter, describe_gauge, gauge};
use rocksync_protocol::{Readiness, Status};

const SCANNED: &str = "rocksync_rows_scanned_total";
const MENDED: &str = "rocksync_rows_mended_total";
const RESCANS: &str = "rocksync_rescans_total";
const BYPASSED: &str = "rocksync_bypassed_writes_total";
const LAG: &str = "rocksync_lag_writes";
const QUEUE: &str = "rocksync_queue_bytes";
const READY: &str = "rocksync_ready";
const DEGRADED: &str = "rocksync_degraded";
const ROWS: &str = "rocksync_rows";

pub(crate) struct Gauges {
    database: Label,
}

impl Gauges {
    pub(crate) fn new(db: &Path) -> Self {
        describe_counter!(SCANNED, "Rows read by rescans and scrubs.");
        describe_counter!(MENDED, "Rows that a scrub found changed with no write.");
        describe_counter!(
            RESCANS,
            "Times that a family had to be read in full, by cause."
        );
        describe_counter!(BYPASSED, "Writes that did not go through the hook.");
        describe_gauge!(LAG, "Writes that the sketches do not hold yet.");
        describe_gauge!(QUEUE, "Bytes waiting between the hook and the updater.");
        describe_gauge!(READY, "1 while the family can be compared.");
        describe_gauge!(
            DEGRADED,
            "1 while an error keeps the family's state from being updated."
        );
        describe_gauge!(ROWS, "Rows in the family's sketch.");
        let gauges = Self {
            database: Label::new("database", db.to_string_lossy().into_owned()),
        };
        gauges.scanned(0);
        gauges.bypassed(0);
        for cause in super::cause::LABELS {
            counter!(RESCANS, gauges.with("cause", cause)).increment(0);
        }
        gauges
    }

    fn own(&self) -> Vec<Label> {
        vec![self.database.clone()]
    }

    fn with(&self, name: &'static str, value: &str) -> Vec<Label> {
        vec![self.database.clone(), Label::new(name, value.to_owned())]
    }

    pub(crate) fn scanned(&self, rows: u64) {
        counter!(SCANNED, self.own()).increment(rows);
    }

    pub(crate) fn mended(&self, family: &str, rows: u64) {
        counter!(MENDED, self.with("family", family)).increment(rows);
    }

    pub(crate) fn rescanned(&self, cause: &str) {
        counter!(RESCANS, self.with("cause", cause)).increment(1);
    }

    pub(crate) fn bypassed(&self, writes: u64) {
        counter!(BYPASSED, self.own()).increment(writes);
    }

    pub(crate) fn show(&self, status: &Status) {
        gauge!(LAG, self.own()).set(status.lag as f64);
        gauge!(QUEUE, self.own()).set(status.queue_bytes as f64);
        for family in &status.families {
            let labels = || self.with("family", &family.name);
            let is_degraded = matches!(family.readiness, Readiness::Degraded(_));
            gauge!(READY, labels()).set(u8::from(family.readiness == Readiness::Ready));
            gauge!(DEGRADED, labels()).set(u8::from(is_degraded));
            gauge!(ROWS, labels()).set(family.digest.rows as f64);
            self.mended(&family.name, 0);
        }
    }
}
