//! Comparing many replicas gives what a scan of them all would, at a cost for each and not each pair.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;
use rocksync_protocol::{
    Cancel, CompareReport, DiffOptions, Error, ErrorKind, MemoryConfig, MemoryStore, Replica,
    Store, compare,
};
use rocksync_sketch::Params;

use crate::fixtures::{FAMILY, fill, key, relayed, store, store_with, tag};

const SKETCHES: u8 = 5;
const ROWS: u8 = 7;

fn refs<R: Replica>(replicas: &[R]) -> Vec<&dyn Replica> {
    replicas.iter().map(|r| r as &dyn Replica).collect()
}

pub(crate) fn filled(
    count: usize,
    rows: usize,
    configure: impl Fn(&mut MemoryConfig),
) -> Vec<MemoryStore> {
    let stores: Vec<_> = (0..count).map(|_| store_with(&configure)).collect();
    stores.iter().for_each(|store| fill(store, 0..rows, "same"));
    stores
}

/// Makes `changes` writes, each to a random choice of the stores. Some keys are new.
pub(crate) fn drift(stores: &[MemoryStore], rows: usize, changes: usize, seed: u64) {
    let mut rng = ChaCha8Rng::seed_from_u64(seed);
    for _ in 0..changes {
        let (key, value) = (
            key(rng.random_range(0..rows + rows / 4)),
            rng.random_range(0..3),
        );
        for store in stores.iter().filter(|_| rng.random_bool(0.4)) {
            match value {
                0 => store.delete(FAMILY, &key),
                _ => store.put(FAMILY, &key, [value]),
            }
            .unwrap();
        }
    }
}

#[track_caller]
pub(crate) fn assert_matches_a_scan(stores: &[MemoryStore], report: &CompareReport) {
    let count = stores.len();
    let mut rows = BTreeMap::new();
    for (at, store) in stores.iter().enumerate() {
        for family in store.status().unwrap().families {
            for (key, value) in store.rows(&family.name) {
                let row = rows.entry((family.name.clone(), key));
                row.or_insert_with(|| vec![None; count])[at] = Some(value);
            }
        }
    }
    rows.retain(|_, row| row.iter().any(|value| *value != row[0]));
    assert_eq!(report.differing_rows, rows.len() as u64);
    let between = |a: usize, b: usize| rows.values().filter(|row| row[a] != row[b]).count() as u64;
    let matrix =
        Vec::from_iter((0..count).map(|a| Vec::from_iter((0..count).map(|b| between(a, b)))));
    assert_eq!(report.differences, matrix);

    let (mut outvoted, mut undecided) = (vec![0; count], 0);
    for row in rows.values() {
        match (row.iter()).find(|value| 2 * row.iter().filter(|v| v == value).count() > count) {
            Some(winner) => (0..count).for_each(|at| outvoted[at] += u64::from(row[at] != *winner)),
            None => undecided += 1,
        }
    }
    assert_eq!((&report.outvoted, report.undecided), (&outvoted, undecided));

    // A tree is minimal if each edge is the lightest that leaves the part built before it.
    let mut reached = BTreeSet::from([report.tree[0].from]);
    assert_eq!(outvoted.iter().min(), Some(&outvoted[report.tree[0].from]));
    for edge in &report.tree {
        let outside = (0..count).filter(|to| !reached.contains(to));
        let leaving = outside.flat_map(|to| reached.iter().map(move |&from| (from, to)));
        assert_eq!(leaving.map(|(a, b)| matrix[a][b]).min(), Some(edge.weight));
        assert_eq!(matrix[edge.from][edge.to], edge.weight);
        assert!(reached.contains(&edge.from) && reached.insert(edge.to));
    }
    assert_eq!(reached.len(), count);
}

#[track_caller]
fn assert_exact(stores: &[MemoryStore]) -> CompareReport {
    let report = compare(&refs(stores), &DiffOptions::default()).unwrap();
    assert_matches_a_scan(stores, &report);
    report
}

/// An exact comparison, and the requests that each replica got.
fn watched(stores: &[MemoryStore]) -> (CompareReport, Vec<Vec<Vec<u8>>>) {
    let logs = Vec::from_iter(stores.iter().map(|_| Mutex::new(Vec::new())));
    let replicas = Vec::from_iter(stores.iter().zip(&logs).map(|(store, log)| {
        relayed(store, |_, request, peer| {
            log.lock().unwrap().push(request.clone());
            Ok(peer(&request))
        })
    }));
    let report = compare(&refs(&replicas), &DiffOptions::default()).unwrap();
    assert_matches_a_scan(stores, &report);
    (
        report,
        logs.iter().map(|log| log.lock().unwrap().clone()).collect(),
    )
}

fn tagged(requests: &[Vec<u8>], wanted: u8) -> Vec<&Vec<u8>> {
    Vec::from_iter(requests.iter().filter(|request| tag::of(request) == wanted))
}

#[test]
fn counts_are_exact_from_no_row_to_every_row() {
    let stores = filled(5, 2000, |_| {});
    assert!(assert_exact(&stores).is_equal());
    for changes in [1, 10, 100, 600, 6000] {
        drift(&stores, 2000, changes, changes as u64);
        assert_exact(&stores);
        assert_exact(&stores[..2]);
        assert_exact(&stores[1..]);
    }
}

#[test]
fn each_replica_sends_sketches_once_for_each_capacity() {
    // Small parts often overflow by chance.
    let stores = filled(6, 3000, |config| config.params = Params::new(8));
    let mut most = 0;
    for seed in 0..6 {
        drift(&stores, 3000, 110, seed);
        let (report, requests) = watched(&stores);
        for requests in &requests {
            let fetches = tagged(requests, SKETCHES);
            assert_eq!(fetches.len() as u64, report.capacities_tried);
            assert_eq!(BTreeSet::from_iter(&fetches).len(), fetches.len());
            assert!(tagged(requests, ROWS).is_empty());
            // The view, the estimate, the keys and the fingerprints.
            assert_eq!(requests.len(), fetches.len() + 4);
        }
        assert_eq!(report.sketch_fetches, 6 * report.capacities_tried);
        most = most.max(report.capacities_tried);
    }
    assert!(most > 1, "no capacity was ever doubled");
}

#[test]
fn sixty_four_replicas_take_the_round_trips_of_three() {
    let stores = filled(64, 400, |config| config.shard_bits = 4);
    for (at, store) in stores.iter().enumerate() {
        fill(store, at..at + 3, "other");
    }
    // The view, the estimate, the sketches, the keys and the fingerprints.
    assert_eq!(assert_exact(&stores[..3]).round_trips, 5);
    let report = assert_exact(&stores);
    assert_eq!(report.round_trips, 5);
    assert_eq!(report.sketch_fetches, 64);
}

#[test]
fn the_replica_that_disagrees_is_named_and_equal_ones_are_not_asked() {
    let stores = filled(6, 500, |_| {});
    fill(&stores[0], 10..17, "stale");
    let (report, requests) = watched(&stores);
    assert_eq!(report.dissenters(), [0]);
    assert_eq!(report.tree.last().map(|e| (e.to, e.weight)), Some((0, 7)));
    assert!(requests[2..].iter().all(|requests| requests.len() == 1));
    fill(&stores[4], 20..40, "staler");
    assert_eq!(assert_exact(&stores).dissenters(), [4, 0]);
}

#[test]
fn a_large_difference_is_taken_a_window_at_a_time() {
    let stores = filled(3, 24_000, |config| config.shard_bits = 4);
    fill(&stores[1], 0..3000, "one");
    fill(&stores[2], 2000..5000, "two");
    let shares = Arc::new(Mutex::new(Vec::new()));
    let seen = Arc::clone(&shares);
    let options =
        DiffOptions::default().on_progress(move |p| seen.lock().unwrap().push(p.compared));
    let report = compare(&refs(&stores), &options).unwrap();
    assert_matches_a_scan(&stores, &report);
    assert_eq!(*shares.lock().unwrap(), [0.5, 1.0]);
}

#[test]
fn rows_whose_elements_collide_are_counted_exactly() {
    for hash_bits in [0, 2, 5, 8] {
        let stores = filled(4, 1500, |config| config.hash_bits = hash_bits);
        drift(&stores, 1500, 150, hash_bits.into());
        assert_exact(&stores);
    }
}

#[test]
fn keys_too_long_to_hold_at_once_are_counted_exactly() {
    let stores = filled(3, 1000, |_| {});
    for number in 0..90 {
        stores[usize::from(number % 2)]
            .put(FAMILY, vec![number; 100_000], "long")
            .unwrap();
    }
    assert_exact(&stores);
    // An empty replica makes the others list their rows, over many pages.
    assert_exact(&[store(), stores[0].clone(), stores[1].clone()]);
}

#[test]
fn any_scheme_and_any_mix_of_settings_will_do() {
    let configured = |scheme: &str, capacity, shard_bits| {
        let store = store_with(|config| {
            config.scheme = scheme.to_owned();
            (config.params, config.shard_bits) = (Params::new(capacity), shard_bits);
        });
        fill(&store, 0..1000, "same");
        store
    };
    let stores = [
        configured("iblt", 32, 4),
        configured("iblt", 32, 6),
        configured("bch", 300, 0),
        configured("bch", 1, 8),
    ];
    drift(&stores, 1000, 120, 1);
    for chosen in [&stores[..2], &stores[2..], &stores[..]] {
        assert!(assert_exact(chosen).capacities_tried > 0);
    }
    for scheme in stores[0].registry().iter() {
        let options = DiffOptions::default().scheme(scheme.name());
        assert_matches_a_scan(&stores, &compare(&refs(&stores), &options).unwrap());
    }
}

#[test]
fn every_family_counts_and_a_missing_one_is_empty() {
    let stores = filled(3, 200, |_| {});
    fill(&stores[0], 0..2, "changed");
    for number in 0..100 {
        stores[1].put("orders", key(number), "open").unwrap();
        stores[2].put("orders", key(number + 5), "open").unwrap();
    }
    assert_eq!(assert_exact(&stores).differences[0], [0, 102, 102]);
    let only = |name| compare(&refs(&stores), &DiffOptions::default().families([name]));
    assert_eq!(only("orders").unwrap().differences[1], [100, 0, 10]);
    assert!(matches!(only("odres"), Err(Error::UnknownFamily { .. })));
}

#[test]
fn what_cannot_be_compared_is_refused_and_the_replica_is_named() {
    let mut stores = filled(2, 0, |_| {});
    let refusal = |stores: &[MemoryStore], options| compare(&refs(stores), &options).unwrap_err();
    for count in [0, 1, 65] {
        let error = refusal(&vec![store(); count], DiffOptions::default());
        assert!(error.to_string().contains("compare 2 to 64"), "{error}");
    }
    let error = refusal(
        &stores,
        DiffOptions::default().confirm_after(Duration::ZERO),
    );
    assert_eq!(error.kind(), ErrorKind::Invalid);
    let cancel = Cancel::default();
    cancel.cancel();
    let error = refusal(&stores, DiffOptions::default().cancel(cancel));
    assert!(matches!(error, Error::Cancelled));

    stores.push(store_with(|config| config.hash_key = [1; 32]));
    let error = refusal(&stores, DiffOptions::default());
    assert!(matches!(error, Error::AtReplica { position: 2, .. }));
    let source = std::error::Error::source(&error).unwrap().to_string();
    assert!(source.starts_with("the two sides differ"), "{source}");
    assert_eq!(error.kind(), ErrorKind::Mismatch);
}

#[test]
fn a_faulty_replica_ends_it_with_its_position_or_does_no_harm() {
    let stores = filled(3, 300, |_| {});
    drift(&stores, 300, 30, 1);
    let (exact, requests) = watched(&stores);
    let mut rng = ChaCha8Rng::seed_from_u64(1);
    // The first answer names the families, and no check can tell a damaged name from another one.
    for call in (1..requests[1].len()).cycle().take(200) {
        let (place, flip, hangs_up) = (
            rng.random::<u16>(),
            rng.random::<u8>(),
            rng.random_bool(0.1),
        );
        let faulty = relayed(&stores[1], |number, request, peer| {
            let mut response = peer(&request);
            if number == call && hangs_up {
                return Err(Error::Unreachable("it hung up".to_owned()));
            }
            let place = usize::from(place) % response.len();
            response[place] ^= if number == call { flip } else { 0 };
            Ok(response)
        });
        match compare(&[&stores[0], &faulty, &stores[2]], &DiffOptions::default()) {
            Ok(report) => assert!(!hangs_up && report.differences == exact.differences),
            Err(error) => assert!(
                matches!(error, Error::AtReplica { position: 1, .. }),
                "{error}"
            ),
        }
    }
}
