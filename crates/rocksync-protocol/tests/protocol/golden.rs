//! The bytes of hashes, messages and files are pinned. `BLESS=1` rewrites the golden files.

use std::collections::BTreeSet;
use std::fmt::Write;
use std::path::Path;
use std::time::Duration;

use parking_lot::Mutex;
use rocksync_protocol::{
    DiffOptions, ExportOptions, MemoryStore, Policy, Replica, RowHasher, Selection, SketchFile,
    Stamp, Store, SyncOptions, ViewRequest, diff_file, export, status,
};
use rocksync_sketch::{Params, Registry, ShardedSketch};

use crate::copies::Ordered;
use crate::fixtures::*;

/// Checks the text against its golden file.
#[track_caller]
fn assert_golden(name: &str, text: &str) {
    let path = Path::new(env!("CARGO_MANIFEST_DIR"))
        .join("tests/golden")
        .join(name);
    if std::env::var_os("BLESS").is_some() {
        std::fs::write(&path, text).unwrap();
    }
    assert!(
        text == std::fs::read_to_string(path).unwrap(),
        "{name} has changed"
    );
}

fn hex_lines(bytes: &[u8]) -> String {
    bytes
        .chunks(48)
        .map(|line| hex::encode(line) + "\n")
        .collect()
}

fn replica() -> MemoryStore {
    let store = store_with(|c| (c.stamps, c.params, c.shard_bits) = (true, Params::new(8), 1));
    store.set_clock(Stamp(1_000_000));
    fill(&store, 0..40, "same");
    store
}

#[test]
fn a_row_hashes_alike_on_every_build_and_platform() {
    let mut text = String::new();
    for hash_key in [[0; 32], [7; 32]] {
        let hasher = RowHasher::new(&hash_key);
        writeln!(
            text,
            "hash key {:02x}.. id {:016x}",
            hash_key[0],
            hasher.id()
        )
        .unwrap();
        for (key, len) in [
            ("", 0),
            ("ada", 4),
            ("ada", 249),
            ("ada", 250),
            ("ada", 5000),
        ] {
            let hash = hasher.key_hash(key.as_bytes()).0;
            let fingerprint = hasher.fingerprint(key.as_bytes(), &vec![b'x'; len]).0;
            writeln!(text, "{key:?} with {len} x: {hash:08x} {fingerprint:032x}").unwrap();
        }
    }
    assert_golden("hashes.txt", &text);
}

/// Two replicas that differ in each way.
fn drifted() -> (MemoryStore, MemoryStore) {
    let (left, right) = (replica(), replica());
    left.put(FAMILY, key(0), "changed").unwrap();
    left.delete(FAMILY, key(1)).unwrap();
    left.put("audit", "a", "1").unwrap();
    right.put(FAMILY, "ada", "1815").unwrap();
    right.put("zones", "z", "2").unwrap();
    (left, right)
}

/// The file holds a conversation with the release of version 1, and is never rewritten.
#[test]
fn every_request_of_version_1_gets_the_response_that_it_always_got() {
    let (_, store) = drifted();
    let replica = remote(&store);
    let mut connection = replica.connect().unwrap();
    let lines = include_str!("../golden/messages.txt").lines();
    let messages = Vec::from_iter(lines.map(|line| hex::decode(&line[2..]).unwrap()));
    for [request, response] in messages.as_chunks().0 {
        if tag::of(request) == tag::OPEN {
            connection = replica.connect().unwrap();
        }
        assert_eq!(connection.call(request.clone()).unwrap(), *response);
    }
}

#[test]
fn every_query_and_answer_keeps_its_bytes() {
    let (left, right) = drifted();
    let log = Mutex::new((String::new(), BTreeSet::new()));
    let record = |_, request: Vec<u8>, peer: &mut dyn FnMut(&[u8]) -> Vec<u8>| {
        let response = peer(&request);
        let (text, tags) = &mut *log.lock();
        writeln!(
            text,
            "> {}\n< {}",
            hex::encode(&request),
            hex::encode(&response)
        )
        .unwrap();
        tags.insert(tag::of(&response));
        Ok(response)
    };
    let recorded = relayed(&right, record);
    status(&recorded).unwrap();
    export(&recorded, FAMILY, &ExportOptions::default().held("none")).unwrap_err();
    export(&recorded, FAMILY, &ExportOptions::default().capacity(2)).unwrap();
    exchanged(
        &left,
        &recorded,
        &DiffOptions::default().families(["zones"]),
    )
    .unwrap();
    let chosen = (Selection::builder().prefix("a").start_key("ab"))
        .exclude_family("audit")
        .ignore_value_tail(2);
    let chosen = DiffOptions::default().select(chosen.build().unwrap());
    exchanged(&left, &recorded, &chosen).unwrap();
    let confirmed = DiffOptions::default().confirm_after(Duration::ZERO);
    let options = SyncOptions::new(Policy::LastWriterWins).create_families(true);
    synced(&left, &recorded, &options.diff(confirmed)).unwrap();
    // No exchange this small asks for digests: these are of both halves of family 0.
    let mut connection = recorded.connect().unwrap();
    connection.call(vec![2, 1, 2, 3, 0, 0, 0]).unwrap();
    connection.call(vec![2, 1, 4, 5, 0, 1, 2, 0, 1]).unwrap();
    // Nor has it stragglers: this is family 0 against the sketch of no rows.
    let decode = [&[0, 100, 3][..], b"bch", &[2, 10, 0, 0, 1, 0, 16], &[0; 16]].concat();
    connection.call(message(tag::DECODE, &decode)).unwrap();
    let scan = message(tag::SCAN, &[0, 100, 0]);
    connection.call(scan.clone()).unwrap();
    let ordered = relayed(&Ordered::new(&right, usize::MAX), record);
    let mut connection = ordered.connect().unwrap();
    connection.call(message(tag::OPEN, &[0, 0, 0])).unwrap();
    connection.call(scan).unwrap();
    let (left, right) = drifted();
    let recorded = relayed(&right, record);
    exchanged(&left, &recorded, &DiffOptions::default().families([FAMILY])).unwrap();

    let (text, tags) = &*log.lock();
    assert_eq!(Vec::from_iter(tags.iter().copied()), Vec::from_iter(0..=16));
    assert_golden("messages-2.txt", text);
}

#[test]
fn a_sketch_file_and_a_kept_sketch_keep_their_bytes() {
    let store = replica();
    let file = export(&store, FAMILY, &ExportOptions::default())
        .unwrap()
        .to_bytes();
    assert_golden("sketch-file.hex", &hex_lines(&file));
    let file = SketchFile::from_bytes(&Registry::default(), &file).unwrap();
    let kept = store.view(&ViewRequest::default()).unwrap().families()[0]
        .sketch
        .clone();
    assert_golden("kept-sketch.hex", &hex_lines(&kept.to_bytes()));
    assert_eq!(
        ShardedSketch::from_bytes(&Registry::default(), &kept.to_bytes()),
        Ok(kept)
    );

    store.put(FAMILY, key(3), "changed").unwrap();
    assert_eq!(
        diff_file(&store, &file, &DiffOptions::default(), |_| {})
            .unwrap()
            .changed,
        1
    );
}
