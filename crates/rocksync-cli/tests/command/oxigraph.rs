//! The main job on a real program: Oxigraph, which has a dozen families and recycles its logs.

use std::collections::BTreeSet;
use std::process::Command;

use crate::background::{Background, Served};
use crate::fixture::{Differences, Run, Scratch, differences};
use crate::tools::PYTHON;

/// `arguments` are those of `oxigraph_program.py`.
fn oxigraph(scratch: &Scratch, arguments: [&str; 2]) -> Command {
    let mut program = Command::new(&*PYTHON);
    program.args(["-c", include_str!("oxigraph_program.py")]);
    program.args(arguments).current_dir(scratch.path(""));
    program
}

fn quads_in(scratch: &Scratch, store: &str) -> BTreeSet<String> {
    let printed = Run::of(&mut oxigraph(scratch, ["read", store])).ends(0);
    printed.lines().map(str::to_owned).collect()
}

fn quads(numbers: impl Iterator<Item = usize>) -> BTreeSet<String> {
    let quad = |number| {
        let text = format!("a text too long to fit in a key, number {number}");
        let graph = ["", " <urn:graph>"][number % 2];
        format!("<urn:subject:{number}> <urn:says> \"{text}\"{graph}")
    };
    numbers.map(quad).collect()
}

fn is_subset(some: &Differences, all: &Differences) -> bool {
    some.iter().all(|(row, kind)| all.get(row) == Some(kind))
}

/// A quad is written to each of its indexes in one batch.
#[track_caller]
fn assert_has_whole_quads(listed: &Differences) {
    let rows_in = |index: &str| listed.keys().filter(|(family, _)| family == index).count();
    for indexes in [
        &["dspo", "dpos", "dosp"][..],
        &["spog", "posg", "ospg", "gspo", "gpos", "gosp"],
    ] {
        let counts: BTreeSet<_> = indexes.iter().map(|index| rows_in(index)).collect();
        assert_eq!(counts.len(), 1, "{indexes:?} have {counts:?} rows");
    }
}

#[test]
fn a_stale_copy_of_a_store_that_is_being_written_is_compared_and_repaired() {
    let scratch = Scratch::new();
    let mut writer = Background::spawn(&mut oxigraph(&scratch, ["write", "live"]));
    let mut ask = |command: &str| writer.ask(command).parse::<usize>().unwrap();
    ask("await 100");
    let mut added = ask("backup stale");
    let stale = scratch.read("stale");
    let lacking = |backup: &str| differences(&scratch.read(backup), &stale);
    let served = Served::start(&scratch, "live --follow");

    // While it writes, an answer lies between the store before the question and the store after.
    for round in 0..3 {
        ask(&format!("await {}", added + 45));
        ask(&format!("backup before{round}"));
        ask(&format!("await {}", added + 55));
        let listed = served.diff("stale");
        added = ask(&format!("backup after{round}"));
        assert!(is_subset(&lacking(&format!("before{round}")), &listed));
        assert!(is_subset(&listed, &lacking(&format!("after{round}"))));
        assert_has_whole_quads(&listed);
    }
    served.run("sync URL stale --quiet").ends(0);
    let repaired = quads_in(&scratch, "stale");
    assert!(repaired.len() >= added);
    assert!(repaired == quads(0..repaired.len()));

    ask(&format!("await {}", repaired.len() + 20));
    let total = ask("pause");
    for number in 0..10 {
        ask(&format!("remove {number}"));
    }
    // The backup comes second, since it flushes the log.
    let listed = served.diff("stale");
    ask("backup last");
    assert!(listed == differences(&scratch.read("last"), &scratch.read("stale")));
    served.run("sync URL stale --quiet").ends(0);
    assert!(served.diff("stale").is_empty());
    served.stop();
    assert!(quads_in(&scratch, "stale") == quads(10..total));
}
