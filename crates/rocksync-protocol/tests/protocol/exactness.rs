//! An exchange finds the whole difference, whatever its size and however the sides are set up.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;
use rocksync_protocol::{
    DiffOptions, DifferenceKind, Error, ErrorKind, MAX_KEY_LEN, MemoryStore, Store, status,
};
use rocksync_sketch::{
    Bch, Decoded, Description, Element, Error as SketchError, Params, Registry, Scheme, Sketch,
};

use crate::fixtures::*;

#[test]
fn every_size_of_difference_is_exact_with_either_side_remote() {
    // The kept sketch holds 512 elements, so these sizes take every route.
    let small = || store_with(|config| config.shard_bits = 4);
    for differing in [0, 1, 2, 10, 100, 370, 1000, 4000, 12_000] {
        let (left, right) = (small(), small());
        diverge(&left, &right, 12_000, differing);
        assert_exact(&left, &right);
        let expected = scanned(&left, &right);
        let options = DiffOptions::default();
        assert!(exchanged(&remote(&left), &right, &options).unwrap().0 == expected);
        assert!(
            exchanged(&remote(&left), &remote(&right), &options)
                .unwrap()
                .0
                == expected
        );
    }
}

#[test]
fn every_scheme_is_exact_kept_or_forced() {
    for scheme in Registry::default().iter().map(|scheme| scheme.name()) {
        for differing in [3, 60, 400] {
            let keeper = store_with(|c| (c.scheme, c.shard_bits) = (scheme.to_owned(), 4));
            let twin = store_with(|c| (c.scheme, c.shard_bits) = (scheme.to_owned(), 4));
            diverge(&keeper, &twin, 3000, differing);
            assert!(assert_exact(&keeper, &twin).sketch_bytes > 0, "{scheme}");

            let (left, right) = (store(), store());
            diverge(&left, &right, 3000, differing);
            let forced = DiffOptions::default().scheme(scheme);
            let (rows, _) = exchanged(&left, &right, &forced).unwrap();
            assert!(rows == scanned(&left, &right), "{scheme}");
        }
    }
}

#[test]
fn sides_with_random_settings_and_colliding_hashes_are_exact() {
    let schemes: Vec<String> = Registry::default()
        .iter()
        .map(|s| s.name().into())
        .collect();
    for seed in 0..60 {
        let rng = &mut ChaCha8Rng::seed_from_u64(seed);
        let hash_bits = [0, 3, 6, 10, 32][rng.random_range(0..5)];
        let mut random_store = || {
            store_with(|config| {
                if rng.random_bool(0.3) {
                    config.scheme = schemes[rng.random_range(0..schemes.len())].clone();
                }
                config.params = Params::new([1, 2, 8, 32, 100][rng.random_range(0..5)]);
                config.shard_bits = rng.random_range(0..8);
                config.stamps = rng.random();
                config.hash_bits = hash_bits;
            })
        };
        let (left, right) = (random_store(), random_store());
        let rows = rng.random_range(1..2000);
        diverge(&left, &right, rows, rows >> rng.random_range(0..9));
        println!("seed {seed}");
        assert_exact(&left, &right);
    }
}

#[test]
fn a_bch_sketch_of_capacity_one_that_holds_two_elements_makes_nothing_up() {
    let tiny = || store_with(|c| (c.params, c.shard_bits) = (Params::new(1), 0));
    let (left, right) = (tiny(), tiny());
    diverge(&left, &right, 500, 1);
    assert_eq!(assert_exact(&left, &right).changed, 1);
}

/// A scheme whose decoder never succeeds, or always gives this list.
#[derive(Debug)]
struct Faulty(Option<Vec<Decoded>>);

#[derive(Debug)]
struct FaultySketch(Box<dyn Sketch>, Option<Vec<Decoded>>);

impl Scheme for Faulty {
    fn name(&self) -> &str {
        "faulty"
    }

    fn description(&self) -> Description {
        Description::new("none", "as bch")
    }

    fn encoded_len(&self, params: Params) -> Result<usize, SketchError> {
        Bch.encoded_len(params)
    }

    fn empty(&self, params: Params) -> Result<Box<dyn Sketch>, SketchError> {
        Ok(Box::new(FaultySketch(Bch.empty(params)?, self.0.clone())))
    }

    fn read(&self, params: Params, bytes: &[u8]) -> Result<Box<dyn Sketch>, SketchError> {
        Ok(Box::new(FaultySketch(
            Bch.read(params, bytes)?,
            self.0.clone(),
        )))
    }
}

impl Sketch for FaultySketch {
    fn scheme(&self) -> &str {
        "faulty"
    }

    fn params(&self) -> Params {
        self.0.params()
    }

    fn add(&mut self, elements: &[Element]) -> Result<(), SketchError> {
        self.0.add(elements)
    }

    fn remove(&mut self, elements: &[Element]) -> Result<(), SketchError> {
        self.0.remove(elements)
    }

    fn merge(&mut self, other: &dyn Sketch) -> Result<(), SketchError> {
        let other = other.matching(self)?;
        self.0.merge(&*other.0)
    }

    fn subtract(&mut self, other: &dyn Sketch) -> Result<(), SketchError> {
        self.merge(other)
    }

    fn decode(&self) -> Result<Vec<Decoded>, SketchError> {
        let capacity = self.params().capacity;
        (self.1.clone()).ok_or(SketchError::TooManyDifferences { capacity })
    }

    fn to_bytes(&self) -> Vec<u8> {
        self.0.to_bytes()
    }

    fn boxed_clone(&self) -> Box<dyn Sketch> {
        Box::new(Self(self.0.clone(), self.1.clone()))
    }
}

#[test]
fn a_sketch_that_is_stuck_falsely_empty_or_wrong_still_gives_the_exact_answer() {
    let made_up = Decoded {
        element: Element::new(7).unwrap(),
        side: None,
    };
    for list in [None, Some(vec![]), Some(vec![made_up])] {
        let faulty = || {
            store_with(|config| {
                config.registry.register(Faulty(list.clone())).unwrap();
                config.scheme = "faulty".to_owned();
            })
        };
        let (left, right) = (faulty(), faulty());
        diverge(&left, &right, 5000, 7);
        assert!(assert_exact(&left, &right).sketch_bytes > 256);
    }
}

#[test]
fn families_are_compared_together_and_a_missing_one_is_empty() {
    let (left, right) = (store(), store());
    for family in 0..40 {
        for row in 0..100 {
            let name = format!("family-{family}");
            left.put(&name, key(row), "a").unwrap();
            right
                .put(&name, key(row), if row < family % 4 { "b" } else { "a" })
                .unwrap();
        }
    }
    left.put("only here", "", "").unwrap();
    right.put("only there", [0, 255], "x").unwrap();
    assert!(assert_exact(&left, &right).round_trips <= 5);

    let narrowed = DiffOptions::default().families(["only here"]);
    let (rows, report) = exchanged(&left, &right, &narrowed).unwrap();
    assert_eq!(
        rows,
        [("only here".to_owned(), vec![], DifferenceKind::OnlyLeft)]
    );
    assert_eq!(report.families, ["only here"]);
}

#[test]
fn long_keys_are_ordinary_and_one_over_the_limit_is_an_error() {
    let (left, right) = (store(), store());
    diverge(&left, &right, 3000, 5);
    for number in 0..90u8 {
        let side = if number % 2 == 0 { &left } else { &right };
        side.put(FAMILY, vec![number; 64 << 10], "v").unwrap();
    }
    right.put(FAMILY, vec![1; MAX_KEY_LEN], "v").unwrap();
    assert_exact(&left, &right);
    assert_exact(&store(), &right);

    right.put(FAMILY, vec![1; MAX_KEY_LEN + 1], "v").unwrap();
    for left in [left, store()] {
        let error = exchanged(&left, &right, &DiffOptions::default()).unwrap_err();
        assert!(
            matches!(error, Error::TooLarge { what: "a key", .. }),
            "{error}"
        );
    }
}

#[test]
fn putting_a_row_twice_or_deleting_a_missing_one_changes_nothing() {
    let (left, right) = (store(), store());
    diverge(&left, &right, 50, 0);
    right.put(FAMILY, key(3), "same").unwrap();
    right.delete(FAMILY, "never written").unwrap();
    let sketch = |store: &MemoryStore| {
        let view = store.view(&Default::default()).unwrap();
        view.families()[0].sketch.to_bytes()
    };
    assert_eq!(sketch(&left), sketch(&right));
}

#[test]
fn an_exchange_sees_one_view_while_writes_go_on() {
    let (left, right) = (store(), store());
    diverge(&left, &right, 2000, 30);
    let expected = scanned(&left, &right);
    let busy = relayed(&right, |call, request, peer| {
        let response = peer(&request);
        fill(&right, call * 10..call * 10 + 10, "later");
        Ok(response)
    });
    assert_eq!(
        exchanged(&left, &busy, &DiffOptions::default()).unwrap().0,
        expected
    );
}

#[test]
fn held_views_are_compared_as_they_were() {
    let (left, right) = (store(), store());
    diverge(&left, &right, 200, 4);
    let expected = scanned(&left, &right);
    left.hold("index 7");
    right.hold("index 7");
    fill(&left, 0..200, "later");
    let held = |name| exchanged(&left, &remote(&right), &DiffOptions::default().held(name));
    assert_eq!(held("index 7").unwrap().0, expected);
    assert_eq!(held("index 8").unwrap_err().kind(), ErrorKind::NotFound);
}

#[test]
fn a_second_look_passes_over_rows_in_flight() {
    let (left, right) = (store(), store());
    diverge(&left, &right, 200, 1);
    left.put(FAMILY, "arriving", "v").unwrap();
    left.put(FAMILY, "hot", "1").unwrap();
    let replicating = relayed(&right, |_, request, peer| {
        if tag::of(&request) == tag::LOOK {
            right.put(FAMILY, "arriving", "v")?;
            right.put(FAMILY, "hot", "0")?;
        }
        Ok(peer(&request))
    });
    let options = DiffOptions::default().confirm_after(Duration::from_millis(1));
    let (rows, report) = exchanged(&left, &replicating, &options).unwrap();
    assert_eq!(rows, [(FAMILY.to_owned(), key(0), DifferenceKind::Changed)]);
    assert_eq!(report.in_flight, 2);
}

#[test]
fn settings_that_must_match_are_named_in_the_first_round_trip() {
    let calls = AtomicUsize::new(0);
    let other_key = relayed(&store_with(|c| c.hash_key = [1; 32]), |_, request, peer| {
        calls.fetch_add(1, Ordering::Relaxed);
        Ok(peer(&request))
    });
    let error = exchanged(&store(), &other_key, &DiffOptions::default()).unwrap_err();
    assert!(error.to_string().contains("differ in hash key"), "{error}");
    assert_eq!(calls.load(Ordering::Relaxed), 1);

    let newer_client = relayed(&store(), |_, request, peer| {
        Ok(peer(&[&[3], &request[1..]].concat()))
    });
    let newer_server = relayed(&store(), |_, _, _| Ok(vec![3, 0xff]));
    for error in [
        status(&newer_client).unwrap_err(),
        status(&newer_server).unwrap_err(),
    ] {
        assert_eq!(error.kind(), ErrorKind::Mismatch);
        assert!(
            error.to_string().contains("protocol version (2 and 3)"),
            "{error}"
        );
    }
}

#[test]
fn an_unknown_family_or_scheme_is_named_with_the_choices() {
    let error = |options| {
        exchanged(&store(), &store(), &options)
            .unwrap_err()
            .to_string()
    };
    let family = error(DiffOptions::default().families(["user"]));
    assert_eq!(family, "unknown family \"user\"; choose one of users");
    assert!(error(DiffOptions::default().scheme("bhc")).contains("choose one of iblt, xor"));
}

#[test]
fn progress_rises_to_the_whole() {
    let (left, right) = (store(), store());
    fill(&left, 0..40_000, "v");
    let seen = Arc::new(parking_lot::Mutex::new(Vec::new()));
    let log = Arc::clone(&seen);
    let options = DiffOptions::default().on_progress(move |p| log.lock().push(*p));
    exchanged(&left, &right, &options).unwrap();
    let seen = seen.lock();
    assert!(seen.is_sorted_by(|a, b| a.compared <= b.compared && a.differences <= b.differences));
    assert!(seen.iter().any(|p| (1..40_000).contains(&p.differences)));
    assert_eq!(
        seen.last().map(|p| (p.compared, p.differences)),
        Some((1.0, 40_000))
    );
}

#[test]
fn status_crosses_a_transport_unchanged() {
    let store = store();
    fill(&store, 0..5, "v");
    let status = status(&remote(&store)).unwrap();
    assert_eq!(status.families[0].digest.rows, 5);
    assert_eq!(status, store.status().unwrap());
}

#[test]
fn exchanges_finish_when_they_occupy_all_of_rayons_threads() {
    let (left, right) = (store(), store());
    diverge(&left, &right, 100, 3);
    left.put("second", "k", "v").unwrap();
    let reports = rayon::broadcast(|_| assert_exact(&left, &right));
    assert!(reports.iter().all(|report| report.differences() == 4));
}
