//! What the command says of itself: help, completions, the manual page, the schemes and the demo.

use crate::diff::SCHEMES;
use crate::fixture::{Run, Scratch};

const COMMANDS: [&str; 12] = [
    "demo",
    "diff",
    "sync",
    "compare",
    "export",
    "status",
    "verify",
    "serve",
    "schemes",
    "sketch",
    "completions",
    "man",
];

#[test]
fn every_command_has_examples_completions_and_a_manual_page() {
    let scratch = Scratch::new();
    let completions =
        ["bash", "zsh", "fish"].map(|shell| scratch.run(&format!("completions {shell}")).ends(0));
    assert!(scratch.run("man").ends(0).contains(".TH rocksync 1"));
    scratch.run("man --output .").ends(0);
    for command in COMMANDS {
        let help = scratch.run(&format!("{command} --help")).ends(0);
        assert!(
            help.contains("Examples:") && help.contains(&format!("  rocksync {command}")),
            "{help}"
        );
        assert!(completions.iter().all(|script| script.contains(command)));
        assert!(scratch.path(&format!("rocksync-{command}.1")).is_file());
    }
}

#[test]
fn schemes_lists_the_registry() {
    let report = Scratch::new().json("schemes", 0);
    assert_eq!(
        report
            .lines
            .iter()
            .map(|line| &line["name"])
            .collect::<Vec<_>>(),
        SCHEMES
    );
    assert!(
        report
            .lines
            .iter()
            .all(|line| line["guarantee"].is_string() && line["cost"].is_string())
    );
}

#[test]
fn the_demo_finds_and_repairs_lost_writes_and_cleans_up() {
    let scratch = Scratch::new();
    let report = scratch.json("demo --rows 20000 --lost-writes 20 --dir .", 0);
    let differences = report.count("differences");
    assert!((10..=20).contains(&differences) && report.differences().len() as u64 == differences);
    assert_eq!(
        report.count("written") + report.count("deleted") + report.count("skipped"),
        differences
    );
    assert!(report.count("scan_rows") > 39_000 && report.count("rows_scanned") == 0);
    assert!(report.count("bytes") * 100 < report.count("scan_bytes"));
    assert!(report.count("concurrent_writes") >= 2000);

    let mut abandoned = scratch.command("demo --dir .").spawn().unwrap();
    drop(abandoned.stdout.take());
    Run::from(abandoned.wait_with_output().unwrap()).ends(0);
    assert!(scratch.files("").is_empty());
}
