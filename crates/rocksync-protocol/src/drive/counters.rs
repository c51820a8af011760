//! The metrics of the exchanges that this process begins.

use metrics::{Counter, Label, counter, describe_counter};

use crate::{Action, Replica};

const DIFFERENCES: &str = "rocksync_differences_total";
const REPAIRED: &str = "rocksync_repaired_rows_total";
const BYTES: &str = "rocksync_exchange_bytes_total";

/// Shows the counters of `replica`'s exchanges at zero, so that an alert sees their first rise.
/// Otherwise they appear with the first exchange.
pub fn register_metrics(replica: &dyn Replica) {
    Counters::of(&[replica]);
}

pub(crate) struct Counters {
    pub(crate) differences: Counter,
    pub(crate) bytes: Counter,
    written: Counter,
    deleted: Counter,
    skipped: Counter,
}

impl Counters {
    /// Those of the last replica that is in this process.
    pub(crate) fn of(replicas: &[&dyn Replica]) -> Self {
        describe_counter!(DIFFERENCES, "Differing rows that exchanges have found.");
        describe_counter!(REPAIRED, "What repairs have done with differing rows.");
        describe_counter!(BYTES, "Bytes of the messages of exchanges.");
        let mut stores = replicas.iter().rev().filter_map(|replica| replica.local());
        let name = stores.find_map(|store| store.database_label());
        let database = Vec::from_iter(name.map(|name| Label::new("database", name)));
        let rows = |action: &'static str| {
            let labels = [&database[..], &[Label::new("action", action)]].concat();
            counter!(REPAIRED, labels)
        };
        Self {
            differences: counter!(DIFFERENCES, database.clone()),
            bytes: counter!(BYTES, database.clone()),
            written: rows("written"),
            deleted: rows("deleted"),
            skipped: rows("skipped"),
        }
    }

    pub(crate) fn rows(&self, action: &Action) -> &Counter {
        match action {
            Action::Written(_) => &self.written,
            Action::Deleted(_) => &self.deleted,
            Action::Skipped(_) => &self.skipped,
        }
    }
}
