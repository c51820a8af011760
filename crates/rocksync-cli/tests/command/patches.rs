//! `diff --values`, `apply` and `sync --record`.

use std::fs;

use rocksync::Config;
use serde_json::Value;

use crate::background::eventually;
use crate::fixture::{Report, Rows, Scratch, differences, drifted, join, rows};

fn row(family: &str, key: &[u8], value: &[u8]) -> Rows {
    Rows::from([((family.to_owned(), key.to_vec()), value.to_vec())])
}

/// The databases `a` and `b`, and the patch `fix` that makes `b` like `a`.
fn patched_pair() -> (Scratch, Rows, Rows, String) {
    let (left, right) = drifted();
    let left = join([
        left,
        row("users", b"\xff\x00", b"\x1b[2J\xfe"),
        row("users", b"", "é".as_bytes()),
    ]);
    let right = join([right, row("users", b"", b"")]);
    let scratch = Scratch::with_pair(&left, &right);
    let patch = scratch.run("diff a b --json --values").ends(1);
    fs::write(scratch.path("fix"), &patch).unwrap();
    (scratch, left, right, patch)
}

#[test]
fn values_are_those_of_both_sides_and_stay_text() {
    let (scratch, left, right, patch) = patched_pair();
    let report = Report::parse(&patch);
    assert_eq!(report.differences(), differences(&left, &right));
    for line in &report.lines {
        let bytes = |field: &str| {
            line[field]
                .as_str()
                .map(|digits| hex::decode(digits).unwrap())
        };
        let id = (
            line["cf"].as_str().unwrap().to_owned(),
            bytes("key_hex").unwrap(),
        );
        for (side, rows) in [("left", &left), ("right", &right)] {
            assert_eq!(bytes(&format!("{side}_hex")).as_ref(), rows.get(&id));
            let text = rows.get(&id).and_then(|value| str::from_utf8(value).ok());
            assert_eq!(line.get(side).and_then(Value::as_str), text);
        }
    }
    let text = scratch.run("diff a b --values").ends(1);
    assert!(
        text.contains("only_left\tusers\t\"\\xff\\x00\"\t\"\\x1b[2J\\xfe\"\t-\n")
            && !text.contains('\x1b')
    );

    scratch
        .run("export a --cf users --capacity 100 --output sketch")
        .ends(0);
    scratch.refuses("diff b sketch --values", "holds no values");
}

#[test]
fn a_patch_applies_once_skips_a_changed_row_and_reverses() {
    let (scratch, left, right, _) = patched_pair();
    let changes = differences(&left, &right).len() as u64;
    let untouched = scratch.files("b");
    let planned = scratch.json("apply b fix --dry-run", 1);
    assert_eq!(planned.differences(), differences(&left, &right));
    assert_eq!(scratch.files("b"), untouched);

    scratch.run("apply b fix").ends(0);
    assert_eq!(scratch.read("b"), left);
    let patched = scratch.files("b");
    assert_eq!(scratch.json("apply b fix", 0).count("done"), changes);
    scratch.run("apply b fix --dry-run").ends(0);
    assert_eq!(scratch.files("b"), patched);

    let later = rows("users", 50..51, "later");
    scratch.write("b", &later);
    let reversed = scratch.run("apply b fix --reverse --quiet");
    assert!(
        reversed.code == Some(2) && reversed.stderr.contains("1 row skipped"),
        "{reversed:?}"
    );
    assert!(
        reversed
            .stdout
            .starts_with("changed\tusers\t\"key000050\"\tskipped"),
        "{reversed:?}"
    );
    assert_eq!(scratch.read("b"), join([right, later]));
}

#[test]
fn a_patch_applies_to_a_service_under_its_own_hash_key() {
    let (scratch, left, right, patch) = patched_pair();
    let (server, db) = scratch.serve("service", &right, Config::default().hash_key([0x77; 32]));
    let apply = format!("apply http://{} fix", server.address());
    scratch.run(&apply).is_trouble("hash key");
    fs::write(scratch.path("key"), "77".repeat(32)).unwrap();
    let row = r#"{"type":"row","cf":"absent","key_hex":"00","left_hex":"00","right_hex":null}"#;
    let bad = format!("{patch}{row}\n{{\"type\":\"summary\"}}\n");
    let refusal = format!(
        "line {}: the replica to repair has no family",
        patch.lines().count() + 1
    );
    scratch
        .feed(
            &format!("apply http://{} - --hash-key-file key", server.address()),
            bad,
        )
        .is_trouble(&refusal);
    assert_eq!(
        scratch
            .json(&format!("{apply} --hash-key-file key --dry-run"), 1)
            .count("done"),
        0
    );
    scratch.run(&format!("{apply} --hash-key-file key")).ends(0);
    drop((server, db));
    assert_eq!(scratch.read("service"), left);
    // The state remembers the key.
    scratch.run("apply service fix --reverse").ends(0);
    assert_eq!(scratch.read("service"), right);
}

#[test]
fn a_patch_is_the_same_however_it_was_saved_or_thinned() {
    let (scratch, left, right, patch) = patched_pair();
    let upper_case = |line: &str| {
        let mut object: Value = serde_json::from_str(line).unwrap();
        for field in ["key_hex", "left_hex", "right_hex"] {
            if let Some(Value::String(digits)) = object.get_mut(field) {
                digits.make_ascii_uppercase();
            }
        }
        format!("{object}\r\n\r\n")
    };
    let edited = format!(
        "\u{feff}{}",
        patch.lines().map(upper_case).collect::<String>()
    );
    let utf16: Vec<u8> = edited.encode_utf16().flat_map(u16::to_le_bytes).collect();
    for saved in [edited.into_bytes(), utf16] {
        scratch.feed("apply b -", &saved).ends(0);
        assert_eq!(scratch.read("b"), left);
        scratch.feed("apply b - --reverse", &saved).ends(0);
        assert_eq!(scratch.read("b"), right);
    }

    let kept = patch
        .split_inclusive('\n')
        .filter(|line| !line.contains("\"cf\":\"users\""));
    scratch.feed("apply b -", kept.collect::<String>()).ends(0);
    let mut expected = left;
    expected.retain(|(family, _), _| family == "default");
    expected.extend(
        right
            .into_iter()
            .filter(|((family, _), _)| family == "users"),
    );
    assert_eq!(scratch.read("b"), expected);
}

#[test]
fn a_bad_patch_is_refused_by_its_line_before_any_write() {
    let (scratch, _, _, patch) = patched_pair();
    let lines: Vec<&str> = patch.lines().collect();
    let with_line_9 = |line: &str| [&lines[..8], &[line], &lines[9..]].concat().join("\n");
    let last_row = format!("line {}: no summary follows", lines.len() - 1);
    let row = r#"{"type":"row","cf":"users","key_hex":"00","left_hex":"00","right_hex":null}"#;
    for (text, words) in [
        (
            with_line_9("{\"type\":\"row\""),
            "line 9: it is not a JSON object",
        ),
        (
            with_line_9(&row.replace("\"00\",\"right", "\"0g\",\"right")),
            "line 9: its left_hex",
        ),
        (
            with_line_9(&row.replace(",\"right_hex\":null", "")),
            "line 9: it has no right_hex",
        ),
        (
            with_line_9(&row.replace("users", "absent")),
            "line 9: the replica to repair has no family",
        ),
        (lines[..lines.len() - 1].join("\n"), &last_row),
        (
            patch[..patch.len() - 20].to_owned(),
            "the patch is cut short",
        ),
        (patch[..30].to_owned(), "line 1: the patch is cut short"),
        (String::new(), "is empty"),
        (scratch.run("diff a b --json").ends(1), "--values"),
    ] {
        fs::write(scratch.path("bad"), text).unwrap();
        scratch.refuses("apply b bad", words);
    }

    // These are what a repair records if it is killed before its first write.
    for record in ["", &patch[..30]] {
        let undone = scratch.feed("apply b - --reverse", record).ends(0);
        assert!(undone.starts_with("0 written, 0 deleted"), "{undone}");
    }
}

#[test]
fn the_guards_of_sync_hold_for_a_patch() {
    let wanted = join([rows("default", 0..10, "v"), rows("extra", 0..3, "v")]);
    let scratch = Scratch::with_pair(&wanted, &rows("default", 0..300, "v"));
    fs::write(
        scratch.path("fix"),
        scratch.run("diff a b --json --values").ends(1),
    )
    .unwrap();
    let untouched = scratch.files("b");
    scratch.run("apply b fix").is_trouble("--create-cf");
    scratch
        .run("apply b fix --create-cf")
        .is_trouble("--allow-mass-delete");
    assert_eq!(scratch.files("b"), untouched);
    scratch
        .run("apply b fix --create-cf --allow-mass-delete")
        .ends(0);
    assert_eq!(scratch.read("b"), wanted);
    // Deletes that are done already are no mass delete.
    scratch.run("apply b fix").ends(0);
}

#[test]
fn a_record_undoes_several_repairs_though_one_was_killed() {
    let original = rows("default", 0..600, "original");
    let scratch = Scratch::with_pair(&rows("default", 100..700, "first"), &original);
    let mut killed = scratch
        .command("sync a b --record log --rows-per-second 200 --quiet")
        .spawn()
        .unwrap();
    eventually("rows are recorded", || {
        fs::read_to_string(scratch.path("log")).is_ok_and(|log| log.lines().count() >= 60)
    });
    killed.kill().and_then(|()| killed.wait()).unwrap();
    assert!(scratch.read("b") != original);
    let mut log = fs::read(scratch.path("log")).unwrap();
    log.extend_from_slice(br#"{"type":"row","cf":"default","kind":"chan"#);
    fs::write(scratch.path("log"), log).unwrap();
    scratch.run("apply b log --reverse").ends(0);
    assert_eq!(scratch.read("b"), original);

    // The same rows change again and again, and the torn line must not end up in the middle.
    fs::write(scratch.path("second"), br#"{"type":"row","cf":"def"#).unwrap();
    for value in ["first", "second", "third"] {
        scratch.write("a", &rows("default", 100..700, value));
        scratch.run("sync a b --record second").ends(0);
    }
    assert_eq!(
        scratch
            .json("apply b second --reverse --dry-run", 1)
            .count("skipped"),
        0
    );
    scratch.run("apply b second --reverse").ends(0);
    assert_eq!(scratch.read("b"), original);
}

#[test]
fn the_record_of_a_two_way_repair_undoes_each_side() {
    let (left, right) = drifted();
    let scratch = Scratch::with_pair(&left, &right);
    scratch.run("sync a b --policy lww --record log").ends(0);
    assert_eq!(scratch.read("a"), scratch.read("b"));
    scratch.run("apply ./a log --reverse").ends(0);
    fs::rename(scratch.path("b"), scratch.path("moved")).unwrap();
    scratch.refuses("apply moved log --reverse", "--as");
    scratch.run("apply moved log --reverse --as b").ends(0);
    assert_eq!((scratch.read("a"), scratch.read("moved")), (left, right));
}

#[test]
fn no_row_changes_that_cannot_be_recorded() {
    let (scratch, _, right, _) = patched_pair();
    scratch.refuses("sync a b --record absent/log", "a directory that exists");
    scratch.refuses("sync a b --record b/CURRENT", "not a record");
    scratch
        .run("sync a b --record /dev/full")
        .is_trouble("cannot record");
    assert_eq!(scratch.read("b"), right);
}
