use std::fs;

use rocksync::Config;

use crate::background::Background;
use crate::fixture::{Rows, Run, Scratch, differences, drifted, join, rows};

pub(crate) const SCHEMES: [&str; 5] = ["iblt", "xor", "stash", "signed", "bch"];

#[test]
fn every_scheme_lists_what_a_full_scan_finds() {
    let (left, right) = drifted();
    let scratch = Scratch::with_pair(&left, &right);
    let mut bytes = Vec::new();
    for scheme in SCHEMES {
        let report = scratch.json(&format!("diff a b --scheme {scheme}"), 1);
        assert_eq!(report.differences(), differences(&left, &right), "{scheme}");
        let counts =
            ["differences", "only_left", "only_right", "changed"].map(|field| report.count(field));
        assert_eq!(counts, [30, 10, 10, 10]);
        assert!(report.count("round_trips") > 1 && report.summary["seconds"].is_f64());
        bytes.push(report.count("bytes"));
    }
    assert!(
        bytes[..4].iter().all(|&other| other != bytes[4]),
        "{bytes:?}"
    );
}

#[test]
fn a_sketch_file_of_every_scheme_gives_the_same_rows() {
    let (left, right) = drifted();
    let scratch = Scratch::with_pair(&left, &right);
    let mut expected = differences(&left, &right);
    expected.retain(|(family, _), kind| family == "users" && kind != "only_right");
    for (scheme, more) in SCHEMES
        .map(|scheme| (scheme, ""))
        .into_iter()
        .chain([("bch", "--unsharded")])
    {
        let export =
            format!("export b --cf users --capacity 23 --scheme {scheme} {more} --output file");
        let exported = scratch.json(&export, 0);
        assert_eq!(exported.summary["scheme"], scheme);
        assert_eq!(
            exported.count("file_bytes"),
            fs::metadata(scratch.path("file")).unwrap().len()
        );
        assert!(more.is_empty() || exported.count("shards") == 1);

        let report = scratch.json("diff a file", 1);
        assert_eq!(report.differences(), expected, "{scheme}");
        let unnamed = report
            .lines
            .iter()
            .filter(|line| line.get("key_hex").unwrap().is_null());
        assert_eq!(
            unnamed.map(|line| &line["kind"]).collect::<Vec<_>>(),
            ["only_right"; 7]
        );
    }
    assert_eq!(scratch.json("diff b file", 0).count("differences"), 0);

    scratch
        .run("export b --cf users --capacity 2 --output file")
        .ends(0);
    scratch.run("diff a file").is_trouble("larger capacity");
}

#[cfg(unix)]
#[test]
fn a_sketch_file_passes_through_a_pipe() {
    let (left, right) = drifted();
    let scratch = Scratch::with_pair(&left, &right);
    let mut export = scratch
        .command("export b --capacity 10 --output -")
        .spawn()
        .unwrap();
    let output = Run::of(
        scratch
            .command("diff a /dev/stdin -q")
            .stdin(export.stdout.take().unwrap()),
    )
    .ends(1);
    assert!(
        output.starts_with("7 differing rows: 4 only left, 3 only right"),
        "{output}"
    );
    assert!(export.wait().unwrap().success());
}

#[test]
fn a_family_that_one_side_lacks_is_empty_there_and_cf_narrows() {
    let left = join([rows("default", 0..5, "v"), rows("extra", 0..3, "v")]);
    let scratch = Scratch::with_pair(&left, &rows("default", 0..5, "v"));
    let narrowed = scratch.json("diff a b --cf default", 0);
    assert_eq!(
        (
            narrowed.count("rows_scanned"),
            narrowed.count("round_trips")
        ),
        (10, 1)
    );
    let report = scratch.json("diff b a --cf extra --cf default", 1);
    assert_eq!(
        report.differences(),
        differences(&Rows::new(), &rows("extra", 0..3, "v"))
    );
    assert_eq!(report.count("rows_scanned"), 3);
}

#[test]
fn no_key_or_family_name_reaches_the_terminal_as_a_control_code() {
    let family = "red\u{1b}[31m";
    let keys: [&[u8]; 4] = [
        b"\x1b]0;title\x07\n",
        "\u{9b}2J\u{7f}\u{202e}".as_bytes(),
        b"\xff\\xff\"",
        "naïve नमस्ते".as_bytes(),
    ];
    let left: Rows = keys
        .map(|key| ((family.to_owned(), key.to_vec()), vec![]))
        .into();
    let scratch = Scratch::with_pair(&left, &Rows::new());
    assert_eq!(
        scratch.json("diff a b", 1).differences(),
        differences(&left, &Rows::new())
    );

    let text = scratch.run("diff a b").ends(1);
    for key in [
        r"\x1b]0;title\x07\x0a",
        r"\xc2\x9b2J\x7f\xe2\x80\xae",
        r#"\xff\\xff\""#,
        "naïve नमस्ते",
    ] {
        assert!(
            text.contains(&format!("only_left\tred\\x1b[31m\t\"{key}\"\n")),
            "{text}"
        );
    }
    let dry_run = "sync a b --dry-run --create-cf";
    for arguments in [
        "diff a b --json",
        "status a",
        "verify a",
        dry_run,
        "sync a b",
        "status a --cf x",
    ] {
        let run = scratch.run(arguments);
        let shown = run.stdout + &run.stderr;
        let is_code = |c: char| (c.is_control() && !"\t\n".contains(c)) || c == '\u{202e}';
        assert!(
            shown.contains("[31m") && !shown.contains(is_code),
            "{shown:?}"
        );
    }
}

#[test]
fn a_url_works_wherever_a_directory_does() {
    let (left, right) = drifted();
    let scratch = Scratch::new();
    let (server, db) = scratch.serve("a", &left, Config::default());
    let url = server.url();
    scratch.write("b", &right);

    scratch
        .run(&format!("diff {url} b --cf nothing"))
        .is_trouble("choose one of default, users");
    assert!(!scratch.path("b.rocksync").exists());
    let report = scratch.json(&format!("diff {url} b --confirm-after 1ms"), 1);
    assert_eq!(report.differences(), differences(&left, &right));
    assert_eq!(report.count("rows_scanned"), right.len() as u64);
    assert_eq!(
        scratch
            .json(&format!("compare b {url}"), 1)
            .count("differences"),
        30
    );
    assert_eq!(
        scratch.json(&format!("status {url}"), 0).count("rows"),
        left.len() as u64
    );
    scratch
        .run(&format!("export {url} --capacity 10 --output file"))
        .ends(0);
    assert_eq!(scratch.json("diff b file", 1).count("differences"), 7);
    scratch
        .run(&format!("verify {url}"))
        .is_trouble("not a URL");

    scratch.run(&format!("sync b {url}")).ends(0);
    drop((server, db));
    assert_eq!(scratch.read("a"), right);
    fs::remove_dir_all(scratch.path("b.rocksync")).unwrap();
    scratch.refuses(&format!("diff b {url}"), &url);
}

#[test]
fn logs_go_to_standard_error_when_asked_for() {
    let scratch = Scratch::with_pair(&Rows::new(), &Rows::new());
    let run = Run::of(
        scratch
            .command("diff a b --json")
            .env("RUST_LOG", "rocksync_protocol=debug"),
    );
    assert!(run.stderr.contains("exchange finished"), "{run:?}");
    assert_eq!(run.stdout.lines().count(), 1);
}

#[test]
fn more_tables_than_the_soft_limit_on_open_files_are_read() {
    let scratch = Scratch::new();
    let mut options = rocksync::rocksdb::Options::default();
    options.set_disable_auto_compactions(true);
    let db = scratch.write_with("a", options, &Rows::new());
    for id in 0..70 {
        db.put([id], "v").and_then(|()| db.flush()).unwrap();
    }
    drop(db);
    scratch.write("b", &Rows::new());
    let limited = |arguments: &str| {
        let mut shell = std::process::Command::new("sh");
        let script = format!("ulimit -Sn 64 && exec \"$0\" {arguments}");
        shell
            .args(["-c", &script, env!("CARGO_BIN_EXE_rocksync")])
            .current_dir(scratch.path(""));
        shell
    };
    let output = crate::fixture::Run::of(&mut limited("diff a b --json")).ends(1);
    assert_eq!(
        crate::fixture::Report::parse(&output).count("only_left"),
        70
    );

    let server = Background::spawn(&mut limited("serve a --follow --listen 127.0.0.1:0"));
    let diff = server.line().unwrap().replace("listening on", "diff");
    assert_eq!(scratch.json(&format!("{diff} b"), 1).count("only_left"), 70);
}
