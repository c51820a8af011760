//! An exchange over chosen rows is exact within them, and blind to all others.

use std::collections::{BTreeMap, BTreeSet};

use parking_lot::Mutex;
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;
use rocksync_protocol::{
    Access, ApplyOptions, Change, DiffOptions, DifferenceKind, Error, ErrorKind, ExportOptions,
    MAX_RANGES, MemoryStore, PatchRow, Policy, Responder, RowHasher, Selection, SelectionBuilder,
    Side, SyncOptions, apply, compare, diff_file, export, status,
};

use crate::copies::Ordered;
use crate::fixtures::*;

fn choosing(rows: SelectionBuilder) -> DiffOptions {
    DiffOptions::default().select(rows.build().unwrap())
}

fn prefix(prefix: &str) -> SelectionBuilder {
    Selection::builder().prefix(prefix)
}

/// A choice as the docs describe it, with none of the crate's own arithmetic.
#[derive(Debug)]
struct Choice {
    prefixes: Vec<Vec<u8>>,
    start: Vec<u8>,
    end: Option<Vec<u8>>,
    excluded: Vec<Vec<u8>>,
    head: usize,
    tail: usize,
}

/// Few distinct bytes, among them both extremes, so that keys fall on the edges.
fn short_bytes(rng: &mut ChaCha8Rng, lens: std::ops::Range<usize>) -> Vec<u8> {
    let len = rng.random_range(lens);
    Vec::from_iter((0..len).map(|_| [0, 1, b'a', 0xfe, 0xff][rng.random_range(0..5)]))
}

impl Choice {
    fn draw(rng: &mut ChaCha8Rng) -> Self {
        let mut keys = |most| {
            let count = rng.random_range(0..=most);
            Vec::from_iter((0..count).map(|_| short_bytes(rng, 1..4)))
        };
        let (prefixes, excluded, mut bounds) = (keys(4), keys(3), keys(2));
        bounds.sort();
        Self {
            prefixes,
            excluded,
            end: bounds.pop_if(|_| rng.random_bool(0.8)),
            start: bounds.pop().unwrap_or_default(),
            head: rng.random_range(0..6usize).saturating_sub(3),
            tail: rng.random_range(0..6usize).saturating_sub(3),
        }
    }

    fn build(&self) -> Result<Selection, Error> {
        let mut rows = Selection::builder().start_key(&self.start);
        rows = self.end.iter().fold(rows, SelectionBuilder::end_key);
        rows = self.prefixes.iter().fold(rows, SelectionBuilder::prefix);
        rows = (self.excluded.iter()).fold(rows, SelectionBuilder::exclude_prefix);
        (rows
            .ignore_value_head(self.head)
            .ignore_value_tail(self.tail))
        .build()
    }

    fn covers(&self, key: &Vec<u8>) -> bool {
        let under = |prefixes: &[Vec<u8>]| prefixes.iter().any(|prefix| key.starts_with(prefix));
        (self.prefixes.is_empty() || under(&self.prefixes))
            && *key >= self.start
            && self.end.as_ref().is_none_or(|end| key < end)
            && !under(&self.excluded)
    }

    fn counted(&self, value: &[u8]) -> Vec<u8> {
        let mut value = Vec::from_iter(value.iter().copied().skip(self.head));
        (0..self.tail).for_each(|_| _ = value.pop());
        value
    }

    fn differences(&self, left: &MemoryStore, right: &MemoryStore) -> Rows {
        let mut rows = scanned(left, right);
        rows.retain(|(_, key, _)| {
            let counted = |store: &MemoryStore| store.get(FAMILY, key).map(|v| self.counted(&v));
            self.covers(key) && counted(left) != counted(right)
        });
        rows
    }
}

#[test]
fn drawn_choices_are_compared_and_mirrored_as_a_scan_would() {
    let (mut refused, mut differing) = (0, 0);
    for seed in 0..150 {
        let rng = &mut ChaCha8Rng::seed_from_u64(seed);
        let small = |stamps| store_with(|c| (c.shard_bits, c.stamps) = (3, stamps));
        let (left, right) = (small(rng.random()), small(rng.random()));
        let drift = [0.002, 0.05, 0.5][rng.random_range(0..3)];
        for _ in 0..1500 {
            let (key, value) = (short_bytes(rng, 0..7), short_bytes(rng, 0..6));
            for store in [&left, &right] {
                match (rng.random_bool(drift), rng.random()) {
                    (false, _) => store.put(FAMILY, &key, &value),
                    (true, true) => store.put(FAMILY, &key, short_bytes(rng, 0..6)),
                    (true, false) => store.delete(FAMILY, &key),
                }
                .unwrap();
            }
        }
        let choice = Choice::draw(rng);
        let Ok(selection) = choice.build() else {
            assert!(
                !left.rows(FAMILY).keys().any(|key| choice.covers(key)),
                "{choice:?}"
            );
            refused += 1;
            continue;
        };
        let options = DiffOptions::default().select(selection);
        let expected = choice.differences(&left, &right);
        differing += expected.len();
        let (rows, _) = exchanged(&left, &remote(&right), &options).unwrap();
        assert!(rows == expected, "seed {seed}: {choice:?}");
        let many = compare(&[&left, &right, &remote(&left)], &options).unwrap();
        assert_eq!(many.outvoted, [0, expected.len() as u64, 0], "seed {seed}");

        let mut repaired = right.rows(FAMILY);
        for (_, key, _) in &expected {
            repaired.remove(key);
            repaired.extend(left.get(FAMILY, key).map(|value| (key.clone(), value)));
        }
        let mirror = SyncOptions::default().diff(options).allow_mass_delete(true);
        synced(&remote(&left), &right, &mirror).unwrap();
        assert!(right.rows(FAMILY) == repaired, "seed {seed}: {choice:?}");
    }
    assert!(
        (1..75).contains(&refused) && differing > 2000,
        "{refused}, {differing}"
    );
}

#[test]
fn rows_too_many_to_keep_in_memory_are_read_again() {
    // 18 MB of keys in the range, where an exchange keeps 16 MiB.
    let long = |prefix: &str, number: usize| format!("{prefix}{number:029999}");
    let (left, right) = (stamped(), stamped());
    for number in 0..700 {
        let prefix = if number < 600 { "a" } else { "b" };
        left.put(FAMILY, long(prefix, number), "same:1").unwrap();
        let value = match number % 100 {
            0 => "else:1",
            1 => "same:2",
            _ => "same:1",
        };
        right.put(FAMILY, long(prefix, number), value).unwrap();
    }
    for (tail, count) in [(0, 12), (1, 6)] {
        let options = choosing(prefix("a").ignore_value_tail(tail));
        assert_eq!(exchanged(&left, &right, &options).unwrap().1.changed, count);
        assert_eq!(exchanged(&left, &store(), &options).unwrap().0.len(), 600);
        let many = compare(&[&left, &right], &options).unwrap();
        assert_eq!(many.differing_rows, count);
    }
}

#[test]
fn the_guard_counts_only_chosen_rows() {
    let (from, to) = (store(), store());
    diverge(&from, &to, 5000, 0);
    (0..200).for_each(|number| _ = to.put(FAMILY, format!("new{number}"), "v").unwrap());
    let options = SyncOptions::default().diff(choosing(prefix("new")));
    let error = synced(&from, &to, &options).unwrap_err();
    assert!(
        matches!(error, Error::MassDelete { rows: 200, .. }),
        "{error}"
    );
    assert_eq!(
        synced(&from, &to, &SyncOptions::default())
            .unwrap()
            .1
            .deleted,
        200
    );
}

#[test]
fn last_writer_wins_sees_the_tombstones_of_a_range_and_no_others() {
    let (left, right) = (stamped(), stamped());
    for key in ["in/gone", "in/edited", "out/gone"] {
        left.put(FAMILY, key, "old").unwrap();
        right.put(FAMILY, key, "old").unwrap();
    }
    right.set_clock(rocksync_protocol::Stamp(
        rocksync_protocol::Stamp::now().0 + 1_000_000,
    ));
    right.delete(FAMILY, "in/gone").unwrap();
    right.delete(FAMILY, "out/gone").unwrap();
    right.put(FAMILY, "in/edited", "new").unwrap();
    let options = SyncOptions::new(Policy::LastWriterWins).diff(choosing(prefix("in/")));
    synced(&left, &remote(&right), &options).unwrap();
    let row = |key: &str, value: &str| (key.into(), value.into());
    let expected = BTreeMap::from([row("in/edited", "new"), row("out/gone", "old")]);
    assert_eq!(left.rows(FAMILY), expected);
}

#[test]
fn an_excluded_family_is_neither_compared_nor_created() {
    let (from, to) = (store(), store());
    diverge(&from, &to, 50, 3);
    from.put("local", "id", "1").unwrap();
    let without = |name| choosing(Selection::builder().exclude_family(name));
    for version in [1, 2] {
        let options = without("local").protocol_version(version);
        let (rows, report) = exchanged(&from, &remote(&to), &options).unwrap();
        assert_eq!((rows.len(), report.families), (3, vec![FAMILY.to_owned()]));
    }
    let options = SyncOptions::default().diff(without("local"));
    synced(&from, &to, &options.create_families(true)).unwrap();
    assert_eq!(
        scanned(&from, &to),
        [("local".into(), "id".into(), DifferenceKind::OnlyLeft)]
    );
    for options in [without(FAMILY), without(FAMILY).families([FAMILY])] {
        let error = exchanged(&to, &store(), &options).unwrap_err();
        assert!(error.to_string().contains("covers nothing"), "{error}");
    }
}

#[test]
fn a_sketch_file_is_compared_only_under_its_own_selection() {
    let (left, right) = (store(), store());
    diverge(&left, &right, 300, 200);
    let chosen = Selection::builder().range(&key(195), Some(&key(250)));
    let options = ExportOptions::default().capacity(5);
    let file = export(
        &right,
        FAMILY,
        &options.select(chosen.clone().build().unwrap()),
    )
    .unwrap();
    assert_eq!(
        file.header().rules,
        "keys from 'key-000000000195' before 'key-000000000250'"
    );
    let against = |options| diff_file(&left, &file, &options, drop);
    assert_eq!(against(choosing(chosen.clone())).unwrap().differences(), 5);
    for other in [
        Selection::builder(),
        prefix("key"),
        chosen.ignore_value_head(1),
    ] {
        assert_eq!(
            against(choosing(other)).unwrap_err().kind(),
            ErrorKind::Mismatch
        );
    }
    let long = prefix(&"x".repeat(100))
        .ignore_value_tail(8)
        .build()
        .unwrap();
    assert_eq!(
        long.to_string(),
        "keys in the ranges with hash c0e213d7a410784e117b580a774f87ea, values without their first 0 and last 8 bytes"
    );
}

#[test]
fn a_choice_that_makes_no_sense_says_why() {
    let builder = Selection::builder;
    let apart = |count: usize| {
        (0..count as u32).fold(builder(), |rows, n| rows.prefix((2 * n).to_be_bytes()))
    };
    for (rows, words) in [
        (builder().start_key("b").end_key("a"), "wrong order"),
        (builder().range(b"b", Some(b"a")), "wrong order"),
        (builder().start_key("a").end_key("a"), "covers nothing"),
        (prefix("ab").exclude_prefix("a"), "covers nothing"),
        (prefix("a").start_key("b"), "covers nothing"),
        (apart(MAX_RANGES + 1), "over the limit of 16384"),
        (builder().prefix(vec![7; 600_000]), "over the limit"),
    ] {
        let error = rows.build().unwrap_err();
        assert!(error.to_string().contains(words), "{error}");
    }
    let (left, right) = (store(), store());
    (0..10u32).for_each(|n| _ = left.put(FAMILY, n.to_be_bytes(), "v").unwrap());
    let (rows, _) = exchanged(&left, &remote(&right), &choosing(apart(MAX_RANGES))).unwrap();
    assert_eq!(rows.len(), 5);

    // An Open whose first field claims 32,769 edges, and has none.
    let request = [2, 1, 2, 8, 0, 0, 0, 1, 3, 0x81, 0x80, 2];
    let error = Responder::new(&left, Access::ReadOnly).respond(&request);
    assert!(
        error
            .unwrap_err()
            .to_string()
            .contains("over the limit of 16384")
    );
}

/// Two stores with the same rows under `in/`, and different ones everywhere else.
fn alike_within_bounds() -> ([MemoryStore; 2], Selection) {
    let stores = [0, 1].map(|which| {
        let store = stamped();
        store.set_clock(rocksync_protocol::Stamp(1000));
        (0..300).for_each(|n| _ = store.put(FAMILY, format!("in/{n}"), "v").unwrap());
        store.set_clock(rocksync_protocol::Stamp(1_000_000));
        for n in 0..100 + 900 * which {
            store
                .put(FAMILY, format!("out/{n}"), [which as u8])
                .unwrap();
        }
        store
            .delete(FAMILY, format!("out/{}", 600 + which))
            .unwrap();
        store.put("secret", "in/1", [which as u8]).unwrap();
        store.set_clock(rocksync_protocol::Stamp(2_000_000));
        store
    });
    (
        stores,
        prefix("in/").exclude_family("secret").build().unwrap(),
    )
}

#[test]
fn no_message_tells_of_a_row_out_of_bounds_or_changes_one() {
    let (stores, bounds) = alike_within_bounds();
    let before = stores.each_ref().map(|store| store.rows(FAMILY));
    let hasher = RowHasher::default();
    let row = |key: &[u8]| {
        let hash = hasher.key_hash(key).0.to_le_bytes();
        [&[1, 0][..], &hash, &[key.len() as u8], key].concat()
    };
    let element = |key: &[u8], value: &[u8]| {
        let low = (hasher.fingerprint(key, value).0 as u32).to_le_bytes();
        [
            varint(u64::from(hasher.key_hash(key).0) << 1 | 1),
            low.to_vec(),
        ]
        .concat()
    };
    let bch = |capacity| [&[5, 0, 3][..], b"bch", &[capacity, 10, 0, 0, 0, 1, 0]].concat();
    let mut queries = vec![
        vec![1],
        vec![3, 0, 0],
        vec![3, 0, 1],
        vec![3, 1, 0],
        vec![4, 0, 1, 2, 0, 1],
        vec![4, 0, 14, 3, 0, 1, 1],
        bch(8),
        bch(100),
        vec![
            7, 0, 0xff, 0xff, 0x7f, 0, 0, 0, 0, 0, 0xff, 0xff, 0xff, 0xff,
        ],
        vec![8, 0],
        [&[13, 1, 6][..], b"secret"].concat(),
    ];
    // Both have the first key, with different values. Only one has the second, and only one has
    // deleted the third.
    for key in [&b"out/1"[..], b"out/500", b"out/601"] {
        queries.push([&[6, 0, 100, 1][..], &element(key, &[1])].concat());
        queries.push([&[10][..], &row(key)].concat());
        queries.push([&[11][..], &row(key)].concat());
        queries.push([&[12, 100][..], &row(key)].concat());
        for change in [&[0, 0][..], &[1, 1, b'x', 0]] {
            queries.push([&[14, 1, 0, key.len() as u8][..], key, change].concat());
        }
    }
    let mut answered = BTreeSet::new();
    for query in queries {
        let [first, second] = stores.each_ref().map(|store| {
            let mut responder = Responder::new(store, Access::Writable).bounds(bounds.clone());
            let requests = [
                vec![1, 1, 2, 0, 1, 0],
                vec![1, 1, 9],
                [&[1, 1], &query[..]].concat(),
            ];
            requests.map(|request| responder.respond(&request).map_err(|error| error.kind()))
        });
        assert!(first == second && first[1].is_ok(), "{query:?}");
        answered.extend(first[2].is_ok().then_some(query[0]));
    }
    assert_eq!(Vec::from_iter(answered), [1, 3, 4, 5, 6, 7, 8, 10, 11]);

    // An Open that wants offers, a Decode of each quarter against the sketch of no rows, and a Scan.
    let shape = [&[0, 0xff, 0x7f, 3][..], b"bch", &[125, 10, 0]].concat();
    let quarters = [vec![2, 4, 0, 1, 1, 1], varint(4000), vec![0; 4000]].concat();
    let requests = [
        message(tag::OPEN, &[0, 0, 0, 4, 4, 9, 0, 20, 0]),
        message(tag::DECODE, &[shape, quarters].concat()),
        message(tag::SCAN, &[0, 0xff, 0xff, 0x7f, 0]),
    ];
    let [first, second] = stores.each_ref().map(|store| {
        let store = Ordered::new(store, usize::MAX);
        let mut responder = Responder::new(store, Access::Writable).bounds(bounds.clone());
        (requests.each_ref()).map(|request| responder.respond(request).unwrap())
    });
    assert!(first == second && first[0].len() > 400 && first[1].len() > 300 * 8);
    assert!(first[2].len() > 300 * 8);
    assert!(stores.each_ref().map(|store| store.rows(FAMILY)) == before);
}

#[test]
fn a_bounded_replica_serves_a_range_within_its_bounds_and_refuses_any_other() {
    let ([ours, theirs], bounds) = alike_within_bounds();
    theirs.delete(FAMILY, "in/17").unwrap();
    let seen = Mutex::new(Vec::new());
    let mut bounded = relayed(&theirs, |_, request, peer| {
        let response = peer(&request);
        seen.lock().extend_from_slice(&response);
        Ok(response)
    });
    bounded.bounds = bounds;
    let before = ours.rows(FAMILY);
    let pull = |options| synced(&bounded, &ours, &SyncOptions::default().diff(options));
    for (options, kind) in [
        (DiffOptions::default(), ErrorKind::Mismatch),
        (
            DiffOptions::default().protocol_version(1),
            ErrorKind::Mismatch,
        ),
        (choosing(prefix("i")), ErrorKind::Refused),
        (choosing(prefix("in/").prefix("out/")), ErrorKind::Refused),
    ] {
        let error = pull(options).unwrap_err();
        assert_eq!(error.kind(), kind);
        assert!(
            error.to_string().contains("keys from 'in/' before 'in0'"),
            "{error}"
        );
    }
    assert_eq!(ours.rows(FAMILY), before);

    let (_, report) = pull(choosing(prefix("in/1"))).unwrap();
    assert_eq!(
        (report.deleted, report.diff.left_out),
        (1, vec!["secret".to_owned()])
    );
    assert_eq!(report.diff.absent, Vec::<(String, Side)>::new());
    assert_eq!(status(&bounded).unwrap().families.len(), 1);
    assert!(!seen.lock().windows(4).any(|bytes| bytes == b"out/"));
}

#[test]
fn what_lies_out_of_bounds_is_never_taken_for_absent() {
    let ours = stamped();
    ours.put("only ours", "out/1", "row").unwrap();
    let theirs = stamped();
    theirs.put(FAMILY, "out/1", "row").unwrap();
    let mut bounded = relayed(&theirs, |_, request, peer| Ok(peer(&request)));
    bounded.bounds = prefix("in/").build().unwrap();

    let delete = PatchRow::new(FAMILY, "out/1", Change::new(Some("row".into()), None));
    let options = ApplyOptions::default().allow_mass_delete(true);
    let applied = apply(&bounded, [delete].into_iter().map(Ok), &options, |_, _| {});
    assert_eq!(applied.unwrap_err().kind(), ErrorKind::Refused);

    let old = DiffOptions::default()
        .protocol_version(1)
        .families(["only ours"]);
    let mirror = SyncOptions::default().allow_mass_delete(true).diff(old);
    assert!(synced(&bounded, &ours, &mirror).is_err());
    assert_eq!(ours.rows("only ours").len(), 1);
}
