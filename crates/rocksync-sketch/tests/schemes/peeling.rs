//! The promises of `iblt`, `xor`, `stash` and `signed`.

use rand::Rng;
use rocksync_sketch::{Error, Iblt, Params, Scheme, Signed, Stash, Xor};

use crate::sample::{Sample, elements, rng};

const SCHEMES: [&dyn Scheme; 4] = [&Iblt, &Xor, &Stash, &Signed];

/// In how many of `trials` seeds the sample does not come back, sides and all.
fn failures(scheme: &dyn Scheme, params: Params, sample: &Sample, trials: u64) -> usize {
    let expected = Ok(sample.listed_by(scheme.name()));
    let fails = |&seed: &u64| {
        let mut sketch = scheme.empty(params.with_seed(seed)).unwrap();
        sample.add_to(&mut *sketch);
        sketch.decode() != expected
    };
    (0..trials).filter(fails).count()
}

#[test]
fn a_full_sketch_fails_no_more_often_than_asked() {
    let rng = &mut rng(1);
    for scheme in SCHEMES {
        for (capacity, bits) in [(2, 64), (5, 64), (15, 4), (32, 64), (120, 64), (200, 8)] {
            let params = Params::new(capacity).with_bits(bits).with_failure_bits(5);
            let failures = failures(scheme, params, &Sample::new(rng, capacity, bits), 1280);
            assert!(failures <= 40, "{scheme:?} at {params:?}: {failures}");
        }
    }
}

#[test]
fn large_sketches_decode_from_near_the_papers_sizes() {
    let params = Params::new(50_000);
    let sample = Sample::new(&mut rng(2), params.capacity, 64);
    for (scheme, cell_len) in SCHEMES.into_iter().zip([13.0, 8.0, 8.0, 8.4]) {
        let cells = scheme.encoded_len(params).unwrap() as f64 / cell_len;
        assert!(cells < 1.25 * params.capacity as f64, "{scheme:?}");
        assert_eq!(failures(scheme, params, &sample, 2), 0, "{scheme:?}");
    }
}

#[test]
fn a_stash_recovers_elements_and_sides_that_peeling_cannot() {
    let (params, sample) = (Params::new(8), Sample::new(&mut rng(3), 8, 64));
    assert!(failures(&Stash::with_shape(11, 0), params, &sample, 200) > 100);
    assert!(failures(&Signed::with_shape(11, 0), params, &sample, 200) > 100);
    assert_eq!(failures(&Stash::with_shape(11, 8), params, &sample, 200), 0);
    assert_eq!(
        failures(&Signed::with_shape(11, 8), params, &sample, 200),
        0
    );
}

#[test]
fn a_stash_mends_a_large_peel_that_it_could_not_hold() {
    let (params, sample) = (Params::new(30), Sample::new(&mut rng(4), 30, 64));
    let pairs: [[&dyn Scheme; 2]; 2] = [
        [&Stash::with_shape(64, 0), &Stash::with_shape(64, 6)],
        [&Signed::with_shape(64, 0), &Signed::with_shape(64, 6)],
    ];
    for pair in pairs {
        let [without, with] = pair.map(|scheme| failures(scheme, params, &sample, 3000));
        assert!(without > 30 && with * 8 < without, "{without}, then {with}");
    }
}

#[test]
fn the_largest_stashes_decode() {
    let (params, sample) = (Params::new(64), Sample::new(&mut rng(5), 64, 64));
    assert_eq!(failures(&Stash::with_shape(3, 64), params, &sample, 1), 0);
    assert_eq!(failures(&Signed::with_shape(3, 64), params, &sample, 1), 0);
}

#[test]
fn an_element_in_only_some_of_its_cells_is_refused() {
    let schemes: [&dyn Scheme; 2] = [&Iblt, &Xor];
    // The last is peeled in rounds.
    for (scheme, capacity) in schemes
        .into_iter()
        .flat_map(|s| [(s, 1), (s, 40), (s, 110_000)])
    {
        let params = Params::new(capacity);
        let mut sketch = scheme.empty(params).unwrap();
        sketch.add(&elements([u64::MAX])).unwrap();
        let mut bytes = sketch.to_bytes();
        let cell_len = if scheme.name() == "iblt" { 13 } else { 8 };
        let mut cells = bytes.chunks_mut(cell_len);
        cells.find(|cell| cell.contains(&0xff)).unwrap().fill(0);
        let decoded = scheme.read(params, &bytes).unwrap().decode();
        assert_eq!(decoded, Err(Error::TooManyDifferences { capacity }));
    }
}

#[test]
fn random_bytes_never_decode() {
    let rng = &mut rng(6);
    for scheme in SCHEMES {
        for capacity in [1, 4, 100] {
            let params = Params::new(capacity);
            let mut bytes = vec![0; scheme.encoded_len(params).unwrap()];
            // Bytes this small are well formed under every scheme, so they reach the decoder.
            bytes.fill_with(|| rng.random_range(0..3));
            let decoded = scheme.read(params, &bytes).unwrap().decode();
            assert!(decoded.is_err(), "{scheme:?} at {capacity}");
        }
    }
}

#[test]
fn the_seed_chooses_the_cells() {
    for scheme in SCHEMES {
        let [first, second] = [1, 2].map(|seed| {
            let mut sketch = scheme.empty(Params::new(50).with_seed(seed)).unwrap();
            sketch.add(&elements([7])).unwrap();
            sketch.to_bytes().split_off(8)
        });
        assert_ne!(first, second, "{scheme:?}");
    }
}

#[test]
fn settings_out_of_range_are_named() {
    let named = |scheme: &dyn Scheme, params| match scheme.empty(params) {
        Err(Error::Unsupported { setting, .. }) => setting,
        other => panic!("{other:?}"),
    };
    let params = Params::new(10);
    for scheme in SCHEMES {
        assert_eq!(named(scheme, params.with_capacity(0)), "capacity");
        assert_eq!(named(scheme, params.with_capacity(1 << 27)), "capacity");
        assert_eq!(named(scheme, params.with_bits(65)), "bits");
        assert_eq!(named(scheme, params.with_failure_bits(49)), "failure bits");
    }
    assert_eq!(
        named(&Xor, Params::new(1_000_000).with_failure_bits(48)),
        "capacity"
    );
    assert_eq!(named(&Xor::with_cells(2), params), "cells");
    assert_eq!(named(&Signed::with_shape(9, 65), params), "stash size");
}

#[test]
fn sketches_of_different_shapes_do_not_combine() {
    let empty = |cells, stash| {
        Stash::with_shape(cells, stash)
            .empty(Params::new(5))
            .unwrap()
    };
    for (other, name) in [(empty(21, 4), "cells"), (empty(20, 5), "stash size")] {
        let result = empty(20, 4).merge(&*other);
        assert!(matches!(result, Err(Error::Mismatch { setting, .. }) if setting == name));
    }
}
