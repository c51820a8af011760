//! Today's command against that of a release of protocol version 1, which the guard builds.

use std::path::Path;
use std::process::Command;

use crate::process::{Served, create, ended, numbered, rocksync, scan_closed};

fn released(dir: &Path, args: &str) -> Command {
    let mut command = Command::new(std::env::var_os("ROCKSYNC_RELEASED_BINARY").unwrap());
    command.current_dir(dir).args(args.split_whitespace());
    command.env_remove("ROCKSYNC_TOKEN").env_remove("RUST_LOG");
    command
}

#[test]
#[ignore = "run by `python3 scripts/guard peers`"]
fn each_compares_and_repairs_the_other_as_client_and_as_server() {
    for [client, server] in [[rocksync, released], [released, rocksync]] {
        let dir = tempfile::tempdir().unwrap();
        let dir = dir.path();
        let theirs = numbered(0..5000);
        let mut ours = numbered(100..5100);
        ours.values_mut()
            .take(50)
            .for_each(|value| value.push(b'!'));
        let differing = (ours.keys().chain(theirs.keys()))
            .filter(|key| ours.get(*key) != theirs.get(*key))
            .collect::<std::collections::BTreeSet<_>>();
        create(dir.join("served"), &theirs);
        create(dir.join("pulls"), &ours);
        create(dir.join("pushes"), &ours);
        let served = Served::spawn(&mut server(
            dir,
            "serve served --listen 127.0.0.1:0 --writable",
        ));
        let run = |args: &str, code| {
            let output = ended(&mut client(dir, &args.replace("URL", &served.url)), code);
            String::from_utf8(output.stdout).unwrap()
        };
        let counted = format!("{} differing rows", differing.len());
        let listed = run("diff pulls URL", 1);
        assert!(listed.contains(&counted));
        assert!((differing.iter()).all(|key| listed.contains(str::from_utf8(key).unwrap())));
        assert!(run("compare pulls URL pushes", 1).contains(&counted));
        run("sync URL pulls", 0);
        run("diff pulls URL", 0);
        run("sync pushes URL", 0);
        served.stop("TERM");
        assert!(scan_closed(dir.join("pulls")) == theirs);
        assert!(scan_closed(dir.join("served")) == ours);
    }
}

#[test]
#[ignore = "run by `python3 scripts/guard peers`"]
fn a_range_on_either_side_is_an_error_and_never_a_whole_repair() {
    type Program = fn(&Path, &str) -> Command;
    let cases: [([Program; 2], _, _); 2] = [
        (
            [rocksync, released],
            ["--prefix 4", ""],
            "protocol version 1",
        ),
        (
            [released, rocksync],
            ["", "--prefix 4"],
            "keys from '4' before '5'",
        ),
    ];
    for ([client, server], [asked, bound], words) in cases {
        let dir = tempfile::tempdir().unwrap();
        let dir = dir.path();
        create(dir.join("served"), &numbered(0..90));
        create(dir.join("local"), &numbered(10..100));
        let serve = format!("serve served --listen 127.0.0.1:0 --writable {bound}");
        let served = Served::spawn(&mut server(dir, &serve));
        for sides in [
            format!("{} local", served.url),
            format!("local {}", served.url),
        ] {
            let message = ended(&mut client(dir, &format!("sync {sides} {asked}")), 2).stderr;
            assert!(String::from_utf8(message).unwrap().contains(words));
        }
        served.stop("TERM");
        assert!(scan_closed(dir.join("served")) == numbered(0..90));
        assert!(scan_closed(dir.join("local")) == numbered(10..100));
    }
}
