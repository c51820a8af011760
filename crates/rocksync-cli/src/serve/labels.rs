//! Keeps the values of labels printable, and different ones apart.

use metrics::{
    Counter, Gauge, Histogram, Key, KeyName, Label, Metadata, Recorder, SharedString, Unit,
};
use metrics_exporter_prometheus::PrometheusRecorder;

use crate::escape;

pub(super) struct EscapedLabels(pub(super) PrometheusRecorder);

fn escaped(key: &Key) -> Key {
    // The exporter takes two backslashes for one that is escaped already, and one for the same.
    let value = |label: &Label| escape::label(label.value()).replace('\\', "\\\\");
    let labels = (key.labels()).map(|label| Label::new(label.key().to_owned(), value(label)));
    Key::from_parts(key.name().to_owned(), Vec::from_iter(labels))
}

impl Recorder for EscapedLabels {
    fn describe_counter(&self, name: KeyName, unit: Option<Unit>, help: SharedString) {
        self.0.describe_counter(name, unit, help);
    }

    fn describe_gauge(&self, name: KeyName, unit: Option<Unit>, help: SharedString) {
        self.0.describe_gauge(name, unit, help);
    }

    fn describe_histogram(&self, name: KeyName, unit: Option<Unit>, help: SharedString) {
        self.0.describe_histogram(name, unit, help);
    }

    fn register_counter(&self, key: &Key, metadata: &Metadata<'_>) -> Counter {
        self.0.register_counter(&escaped(key), metadata)
    }

    fn register_gauge(&self, key: &Key, metadata: &Metadata<'_>) -> Gauge {
        self.0.register_gauge(&escaped(key), metadata)
    }

    fn register_histogram(&self, key: &Key, metadata: &Metadata<'_>) -> Histogram {
        self.0.register_histogram(&escaped(key), metadata)
    }
}
