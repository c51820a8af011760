//! The kept sketch is the sum of its rows, however they came and went.

use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use rocksync_sketch::{
    Digest, ElementDigest, Fingerprint, HashedRow, KeyHash, Params, Part, Precision, Registry,
    ShardedSketch,
};

fn sketch_of(scheme: &str, shard_bits: u32, rows: &[HashedRow]) -> ShardedSketch {
    let scheme = Registry::default().get(scheme).unwrap();
    let mut sketch = ShardedSketch::new(scheme, Params::new(8), shard_bits).unwrap();
    sketch.apply(rows, &[]).unwrap();
    sketch
}

fn row(hash: u32, fingerprint: u128) -> HashedRow {
    HashedRow {
        hash: KeyHash(hash),
        fingerprint: Fingerprint(fingerprint),
    }
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 64,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn any_part_is_the_sketch_of_its_rows_and_a_clone_stays_as_it_was(
        rows in prop::collection::vec((any::<u32>(), any::<u128>()).prop_map(|(h, f)| row(h, f)), 0..200),
        removed in 0..200usize,
        scheme in prop::sample::select(vec!["bch", "iblt", "xor", "stash", "signed"]),
        shard_bits in 0..10u32,
        depth in 0..4u32,
    ) {
        let mut sketch = sketch_of(scheme, shard_bits, &rows);
        let before = sketch.clone();
        let (gone, kept) = rows.split_at(removed.min(rows.len()));
        sketch.apply(&[], gone).unwrap();
        prop_assert_eq!(before, sketch_of(scheme, shard_bits, &rows));
        prop_assert_eq!(&sketch, &sketch_of(scheme, shard_bits, kept));
        prop_assert_eq!(&ShardedSketch::from_bytes(&Registry::default(), &sketch.to_bytes())?, &sketch);
        prop_assert_eq!(sketch.element_digest(), ElementDigest::of(kept.iter().map(|r| r.element())));

        for part in Part::WHOLE.split(depth) {
            let mut plain = sketch.scheme().empty(sketch.params())?;
            let mut digest = Digest::default();
            for row in kept.iter().filter(|row| part.contains(row.hash)) {
                plain.add(&[row.element()])?;
                digest += row.fingerprint.into();
            }
            let is_kept = depth <= shard_bits;
            prop_assert_eq!(sketch.digest_of(part), is_kept.then_some(digest));
            let sum = sketch.sketch_of(part)?.map(|sum| sum.to_bytes());
            prop_assert_eq!(sum, is_kept.then(|| plain.to_bytes()));
        }
    }
}

#[test]
fn a_row_that_hashes_to_zero_is_the_element_one_and_decodes() {
    for scheme in Registry::default().iter() {
        let sketch = sketch_of(scheme.name(), 4, &[row(0, 0)]);
        let list = sketch
            .sketch_of(Part::WHOLE)
            .unwrap()
            .unwrap()
            .decode()
            .unwrap();
        assert_eq!(Vec::from_iter(list.iter().map(|d| d.element.get())), [1]);
    }
}

#[test]
fn tallies_estimate_a_difference_whatever_is_shared() {
    let rows: Vec<HashedRow> = (0..60_000u32)
        .map(|n| blake3::hash(&n.to_le_bytes()))
        .map(|hash| {
            row(
                0,
                u128::from_le_bytes(*hash.as_bytes().first_chunk().unwrap()),
            )
        })
        .collect();
    let all = sketch_of("bch", 0, &rows);
    for missing in [0, 1, 100, 5000, 50_000] {
        let most = sketch_of("bch", 0, &rows[missing..]);
        for (precision, error) in [(Precision::Coarse, 0.3), (Precision::Fine, 0.1)] {
            let estimate = precision.estimate(&all.tally(precision), &most.tally(precision));
            assert!(estimate.abs_diff(missing as u64) as f64 <= error * missing as f64);
        }
    }
}

#[test]
fn absurd_sizes_and_cut_bytes_are_refused() {
    let bch = Registry::default().get("bch").unwrap();
    for (params, shard_bits) in [
        (Params::new(32), 17),
        (Params::new(1024), 16),
        (Params::new(32).with_bits(32), 4),
    ] {
        assert!(ShardedSketch::new(bch.clone(), params, shard_bits).is_err());
    }
    let bytes = sketch_of("bch", 4, &[row(5, 5), row(u32::MAX, 9)]).to_bytes();
    for len in 0..bytes.len() {
        assert!(ShardedSketch::from_bytes(&Registry::default(), &bytes[..len]).is_err());
    }
}
