//! Writes that bypass the hook, and the rescans that they cost, are counted for Prometheus.

use metrics_exporter_prometheus::PrometheusBuilder;
use rocksync::{Config, Db};

use crate::fixture::{Scratch, rows};
use crate::program::{Program, Rocks, batch_of, tuned};

/// The sum over the series that begin with `name` and contain `label`.
fn total(page: &str, name: &str, label: &str) -> u64 {
    page.lines()
        .filter(|line| line.starts_with(name) && line.contains(label))
        .map(|line| line.rsplit_once(' ').unwrap().1.parse::<u64>().unwrap())
        .sum()
}

#[test]
fn bypassing_writes_and_their_rescans_are_counted() {
    // A process has one recorder, so other tests can add to the counts.
    let recorder = PrometheusBuilder::new().install_recorder().unwrap();
    let scratch = Scratch::new();
    let rocks = Program::new(&scratch, "db", tuned("")).open();
    let db = Db::attach(rocks, Config::default()).unwrap();
    db.handle().drain().unwrap();
    let rescans = || total(&recorder.render(), "rocksync_rescans_total", "cause=\"");
    let rescans_before = rescans();

    for id in 0..7 {
        Rocks::write_without_wal(&db, batch_of(&db, &rows("users", [id], "v"))).unwrap();
    }
    db.handle().drain().unwrap();
    let page = recorder.render();
    assert!(
        total(&page, "rocksync_bypassed_writes_total", "") >= 7,
        "{page}"
    );
    assert!(rescans() > rescans_before, "{page}");
}
