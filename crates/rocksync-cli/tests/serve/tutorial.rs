//! Runs the commands of docs/tutorial.md in one shell, and expects the output that the page shows.

use std::fs::{self, File};
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Child, Command, Stdio};

use crate::process::{Rows, eventually, scan_closed};
use crate::tools::tool;

const PAGE: &str = include_str!("../../../../docs/tutorial.md");
const END_OF_STEP: &str = "-- end of step --";
/// Any text within a line. Alone on the last line, any further lines.
const ANY: &str = "...";

/// An `sh` block, and the `text` block after it if there is one.
struct Step {
    commands: &'static str,
    output: &'static str,
}

fn steps() -> Vec<Step> {
    let mut steps = Vec::new();
    for block in PAGE.split("```").skip(1).step_by(2) {
        match block.split_once('\n').unwrap() {
            ("sh", commands) => steps.push(Step {
                commands,
                output: "",
            }),
            ("text", output) => steps.last_mut().unwrap().output = output,
            (kind, _) => panic!("nothing checks a block of `{kind}`"),
        }
    }
    steps
}

/// A shell in a process group of its own, so that a failure leaves none of its servers behind.
struct Shell(Child);

impl Shell {
    fn start(dir: &Path, script: &str, transcript: &Path) -> Self {
        let built = Path::new(env!("CARGO_BIN_EXE_rocksync")).parent().unwrap();
        let path = format!("{}:{}", built.display(), std::env::var("PATH").unwrap());
        let transcript = File::create(transcript).unwrap();
        let mut bash = tool(dir, "bash -c");
        bash.arg(script).env("PATH", path).process_group(0);
        bash.env_remove("ROCKSYNC_TOKEN").env_remove("RUST_LOG");
        bash.stdin(Stdio::null());
        bash.stderr(transcript.try_clone().unwrap());
        Self(bash.stdout(transcript).spawn().unwrap())
    }
}

impl Drop for Shell {
    fn drop(&mut self) {
        if std::thread::panicking() {
            let kill = format!("kill -KILL -- -{}", self.0.id());
            let _ = Command::new("bash").args(["-c", &kill]).output();
        }
        let _ = self.0.wait();
    }
}

/// The page lines columns up with spaces, where the command prints tabs.
fn lines(text: &str) -> Vec<String> {
    let spaced = |line: &str| Vec::from_iter(line.split_whitespace()).join(" ");
    let mut lines: Vec<_> = text.lines().map(spaced).collect();
    // Rows come in no particular order.
    let is_row = |line: &String| line.contains("\"user:");
    for rows in lines.chunk_by_mut(|a, b| is_row(a) && is_row(b)) {
        rows.sort();
    }
    lines
}

fn line_fits(shown: &str, printed: &str) -> bool {
    let Some((start, rest)) = shown.split_once(ANY) else {
        return shown == printed;
    };
    printed.strip_prefix(start).is_some_and(|printed| {
        let mut tails = (0..=printed.len()).filter_map(|at| printed.get(at..));
        tails.any(|tail| line_fits(rest, tail))
    })
}

fn output_fits(shown: &str, printed: &str) -> bool {
    let shown = lines(shown);
    let mut printed = lines(printed);
    if shown.last().is_some_and(|line| line == ANY) {
        printed.truncate(shown.len());
    }
    let mut pairs = shown.iter().zip(&printed);
    shown.len() == printed.len() && pairs.all(|(shown, printed)| line_fits(shown, printed))
}

/// What the tutorial's writes leave in the primary.
fn final_rows() -> Rows {
    let row = |user| {
        let is_paid = [42, 100].contains(&user);
        let plan = if is_paid { "paid" } else { "free" };
        (format!("user:{user:05}").into(), plan.into())
    };
    let users = (1..=10_001).filter(|user| ![7, 200].contains(user));
    users.map(row).collect()
}

#[test]
fn the_tutorial_works_as_written() {
    let dir = tempfile::tempdir().unwrap();
    let transcript = tempfile::NamedTempFile::new().unwrap();
    let steps = steps();
    let marked = |step: &Step| format!("{}echo '{END_OF_STEP}'\n", step.commands);
    let script: String = steps.iter().map(marked).collect();
    let _shell = Shell::start(dir.path(), &script, transcript.path());

    for (done, step) in steps.iter().enumerate() {
        let printed = || {
            let all = fs::read_to_string(transcript.path()).unwrap();
            let end = format!("{END_OF_STEP}\n");
            let part = all.split_inclusive(&end).nth(done)?;
            part.strip_suffix(&end).map(str::to_owned)
        };
        eventually(step.commands, || printed().is_some());
        let printed = printed().unwrap();
        assert!(
            output_fits(step.output, &printed),
            "{}\nprinted:\n{printed}\nbut the page shows:\n{}",
            step.commands,
            step.output
        );
    }
    for db in ["primary", "standby"] {
        assert!(scan_closed(dir.path().join(db)) == final_rows(), "{db}");
    }
}
