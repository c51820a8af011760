//! Servers that are bound to a range, and their jobs.

use std::fs;

use rocksync::rocksdb::DB;

use crate::process::{Rows, Served, create, eventually, json, numbered, scan_closed, trouble};

/// The keys are hex digits, so this is about a quarter of them.
const RANGE: &str = "--start-key 4 --end-key 8";

fn is_inside(key: &[u8]) -> bool {
    (b'4'..b'8').contains(&key[0])
}

/// `inside` in the range, and `outside` everywhere else.
fn spliced(inside: &Rows, outside: &Rows) -> Rows {
    let inside = inside.iter().filter(|(key, _)| is_inside(key));
    let outside = outside.iter().filter(|(key, _)| !is_inside(key));
    (inside
        .chain(outside)
        .map(|(key, value)| (key.clone(), value.clone())))
    .collect()
}

#[test]
fn a_client_reads_and_repairs_only_within_the_bounds() {
    let dir = tempfile::tempdir().unwrap();
    let dir = dir.path();
    let (theirs, ours) = (numbered(0..2000), numbered(100..2100));
    create(dir.join("served"), &theirs);
    create(dir.join("local"), &ours);
    create(dir.join("same"), &theirs);
    let served = Served::start(dir, &format!("served --writable {RANGE}"));
    let url = &served.url;

    for flags in ["", "--start-key 3 --end-key 8"] {
        for sync in [format!("sync {url} local"), format!("sync local {url}")] {
            let message = trouble(dir, &format!("{sync} {flags}"));
            assert!(message.contains("keys from '4' before '8'"), "{message}");
        }
    }
    let patch = json(dir, "diff local same --values", 1);
    let patch = String::from_iter(patch.iter().map(|line| format!("{line}\n")));
    fs::write(dir.join("patch"), patch).unwrap();
    assert!(trouble(dir, &format!("apply {url} patch")).contains("out of bounds"));
    assert_eq!(json(dir, &format!("status {url}"), 0)[0]["rows"], 0);
    let exported = json(dir, &format!("export {url} -o file"), 0);
    assert_eq!(exported[0]["rows"], spliced(&theirs, &Rows::new()).len());

    json(dir, &format!("sync local {url} --prefix 5"), 0);
    json(dir, &format!("sync local {url} {RANGE}"), 0);
    served.stop("TERM");
    assert!(scan_closed(dir.join("served")) == spliced(&ours, &theirs));
    assert!(scan_closed(dir.join("local")) == ours);
}

#[test]
fn a_job_pulls_its_range_from_a_followed_database() {
    let dir = tempfile::tempdir().unwrap();
    let dir = dir.path();
    let (mut theirs, ours) = (numbered(0..2000), numbered(100..2100));
    create(dir.join("live"), &theirs);
    create(dir.join("copy"), &ours);
    let program = DB::open_default(dir.join("live")).unwrap();
    let live = Served::start(dir, "live --follow");
    for (key, value) in numbered(5000..5100) {
        program.put(&key, &value).unwrap();
        theirs.insert(key, value);
    }
    let settings = format!(
        "start-key = '\\x34'\nend-key = '8'\npeer = '{}'\npolicy = 'mirror'\ninterval = '50ms'",
        live.url
    );
    fs::write(dir.join("copy.toml"), settings).unwrap();
    let copy = Served::start(dir, "copy --config copy.toml");
    let diff = format!("diff {} {} {RANGE}", live.url, copy.url);
    eventually("the range agrees", || {
        let output = crate::process::rocksync(dir, &diff).output();
        output.unwrap().status.success()
    });
    json(dir, &format!("{diff} --ignore-value-head 1"), 0);
    copy.stop("TERM");
    assert!(scan_closed(dir.join("copy")) == spliced(&theirs, &ours));
}
