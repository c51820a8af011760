//! Runs each example as a user would.

#![allow(clippy::unwrap_used)]

use std::process::Command;

#[track_caller]
fn assert_prints(program: &str, lines: &[&str]) {
    let output = Command::new(program).output().unwrap();
    let printed = String::from_utf8(output.stdout).unwrap();
    assert!(
        output.status.success(),
        "{printed}{}",
        String::from_utf8_lossy(&output.stderr)
    );
    for line in lines {
        assert!(
            printed.lines().any(|printed| printed.starts_with(line)),
            "no line {line:?} in:\n{printed}"
        );
    }
}

#[test]
fn embed_finds_and_repairs_three_rows() {
    let lines = [
        "Changed in users: user:17",
        "OnlyLeft in users: user:10000",
        "OnlyRight in users: user:42",
        "3 rows differ, found in",
        "2 written, 1 deleted",
        "0 rows differ now",
    ];
    assert_prints(env!("CARGO_BIN_EXE_embed"), &lines);
}

#[test]
fn a_scheme_of_ones_own_conforms_and_finds_the_rows() {
    let lines = [
        "moments conforms",
        "OnlyLeft: row:0",
        "OnlyLeft: row:15000",
        "4 rows differ under moments",
    ];
    assert_prints(env!("CARGO_BIN_EXE_own-scheme"), &lines);
}

#[test]
fn similar_records_come_in_one_message_or_fall_back_to_an_exchange() {
    let lines = [
        "one message gave 14 records of 7168 bytes in 4",
        "after the message, 0 rows differ",
        "outside the promise: an exchange wrote 1",
        "after the exchange, 0 rows differ",
    ];
    assert_prints(env!("CARGO_BIN_EXE_similar-records"), &lines);
}

#[test]
fn three_mounted_services_converge_on_the_last_writes() {
    let lines = [
        "node 0: ada = Some(\"programmer\"), alan = None",
        "node 1: ada = Some(\"programmer\"), alan = None",
        "node 2: ada = Some(\"programmer\"), alan = None",
    ];
    assert_prints(env!("CARGO_BIN_EXE_mounted"), &lines);
}

#[test]
fn a_transport_of_ones_own_carries_a_repair_and_an_error() {
    let lines = [
        "10 rows copied in",
        "0 rows differ now",
        "two-way repair is refused: the replica is read-only",
    ];
    assert_prints(env!("CARGO_BIN_EXE_own-transport"), &lines);
}
