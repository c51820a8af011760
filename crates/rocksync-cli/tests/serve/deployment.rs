//! The files in deploy/ pass the checks of the programs that read them.

use std::fs;

use crate::process::ended;
use crate::tools::{in_project, tool};

#[test]
fn every_alert_is_valid_and_fires() {
    let dir = in_project("deploy");
    ended(&mut tool(&dir, "promtool check rules alerts.yml"), 0);
    ended(&mut tool(&dir, "promtool test rules alerts-test.yml"), 0);

    let [rules, tests] =
        ["alerts.yml", "alerts-test.yml"].map(|name| fs::read_to_string(dir.join(name)).unwrap());
    let manual = include_str!("../../../../docs/operating.md");
    let alerts: Vec<_> = rules
        .lines()
        .filter_map(|line| line.trim().strip_prefix("- alert: "))
        .collect();
    assert_eq!(alerts.len(), tests.matches("exp_alerts:").count());
    for alert in alerts {
        assert!(
            tests.contains(&format!("- alertname: {alert}\n")),
            "{alert} never fires"
        );
        assert!(
            manual.contains(&format!("`{alert}`")),
            "{alert} is not in the manual"
        );
    }
}

#[test]
fn systemd_accepts_the_unit() {
    let verified = ended(
        &mut tool(
            &in_project("deploy"),
            "systemd-analyze verify ./rocksync.service",
        ),
        0,
    );
    // It only warns of a key that it does not know.
    let complaints = String::from_utf8(verified.stderr).unwrap();
    assert!(!complaints.contains("rocksync"), "{complaints}");
}
