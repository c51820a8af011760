//! Patches beside a server: the job's record, and a program that cannot be stopped.

use std::fs;

use crate::process::{
    Process, Served, create, ended, eventually, json, numbered, rocksync, scan_closed,
};
use crate::tools::{in_project, tool};

#[test]
fn the_jobs_record_undoes_what_it_pulled() {
    let dir = tempfile::tempdir().unwrap();
    let dir = dir.path();
    create(dir.join("source"), &numbered(20..150));
    create(dir.join("mirror"), &numbered(0..100));
    let source = Served::start(dir, "source");
    let job = format!(
        "mirror --peer {} --policy mirror --interval 100ms --record log",
        source.url
    );
    let mirror = Served::start(dir, &job);
    let diff = format!("diff {} {}", source.url, mirror.url);
    eventually("the mirror agreed", || {
        rocksync(dir, &diff).output().unwrap().status.success()
    });
    mirror.stop("TERM");

    assert_eq!(scan_closed(dir.join("mirror")), numbered(20..150));
    json(dir, "apply mirror log --reverse", 0);
    assert_eq!(scan_closed(dir.join("mirror")), numbered(0..100));
}

#[test]
fn a_running_python_program_that_is_followed_applies_a_patch() {
    let dir = tempfile::tempdir().unwrap();
    let dir = dir.path();
    create(dir.join("good"), &numbered(20..150));
    create(dir.join("seed"), &numbered(0..100));
    let make =
        "import rocksdict; rocksdict.Rdict('live', rocksdict.Options(raw_mode=True)).close()";
    ended(tool(dir, "python").args(["-c", make]), 0);
    json(dir, "sync seed live", 0);

    let example = in_project("examples/apply_patch.py");
    let mut program = Process::spawn(tool(dir, "python").arg(example).arg("live"));
    assert_eq!(program.line(), "ready");
    let served = Served::start(dir, "live --follow");
    let diff = format!("diff good {}", served.url);
    let patch = ended(&mut rocksync(dir, &format!("{diff} --json --values")), 1).stdout;
    fs::write(dir.join("cut"), &patch[..patch.len() / 2]).unwrap();
    let text = format!("\u{feff}{}", String::from_utf8_lossy(patch.as_ref())).replace('\n', "\r\n");
    let wide: Vec<u8> = text.encode_utf16().flat_map(u16::to_le_bytes).collect();
    fs::write(dir.join("wide"), wide).unwrap();
    fs::write(dir.join("fix"), patch).unwrap();

    assert!(program.ask("cut").starts_with("refused cut"));
    assert_eq!(program.ask("fix"), "70 applied, 0 done already, 0 skipped");
    json(dir, &diff, 0);
    assert_eq!(program.ask("wide"), "0 applied, 70 done already, 0 skipped");
}
