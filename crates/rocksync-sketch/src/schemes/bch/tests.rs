use std::collections::{BTreeSet, HashMap};

use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

use super::*;

fn sketch_of(params: Params, set: &[Element]) -> BchSketch {
    let mut sketch = BchSketch::new(params).unwrap();
    sketch.add(set).unwrap();
    sketch
}

fn elements(values: impl IntoIterator<Item = u64>) -> Vec<Element> {
    values
        .into_iter()
        .map(|value| Element::new(value).unwrap())
        .collect()
}

fn random_set(rng: &mut ChaCha8Rng, bits: u32, len: usize) -> Vec<Element> {
    let largest = u64::MAX >> (64 - bits);
    let mut set = BTreeSet::new();
    while (set.len() as u64) < largest.min(len as u64) {
        set.insert(rng.random_range(1..=largest));
    }
    elements(set)
}

#[test]
fn the_bytes_are_those_of_minisketch_at_every_width() {
    let mut widths = BTreeSet::new();
    for line in include_str!("minisketch_vectors.txt").lines().skip(1) {
        let words: Vec<_> = line.split_whitespace().collect();
        let params = Params::new(words[1].parse().unwrap()).with_bits(words[0].parse().unwrap());
        let bytes = hex::decode(words[2]).unwrap();
        let mut set = elements(words[3..].iter().map(|word| word.parse().unwrap()));
        set.sort();
        assert_eq!(sketch_of(params, &set).to_bytes(), bytes, "{line}");
        assert_eq!(Bch.encoded_len(params), Ok(bytes.len()));
        assert_eq!(
            BchSketch::read(params, &bytes).unwrap().elements(),
            Ok(set),
            "{line}"
        );
        widths.insert(params.bits);
    }
    assert!(widths.into_iter().eq(2..=64));
}

/// Visits every sketch there is, so it also shows that nothing else decodes.
#[test]
fn in_small_fields_exactly_the_subsets_up_to_the_capacity_decode() {
    for (bits, most) in [(2, 5), (3, 5), (4, 4), (5, 3), (6, 2), (7, 2), (8, 2)] {
        for capacity in 1..=most {
            let params = Params::new(capacity).with_bits(bits);
            let mut subsets = vec![vec![]];
            for element in elements(1..1 << bits) {
                let with_room = subsets.iter().filter(|set| set.len() < capacity);
                let grown: Vec<_> = with_room
                    .map(|set| [set, &[element][..]].concat())
                    .collect();
                subsets.extend(grown);
            }
            let by_bytes: HashMap<_, _> = subsets
                .iter()
                .map(|set| (sketch_of(params, set).to_bytes(), set))
                .collect();
            assert_eq!(by_bytes.len(), subsets.len());
            for word in 0..1u32 << (bits * capacity as u32) {
                let bytes = &word.to_le_bytes()[..packed_len(params)];
                let decoded = BchSketch::read(params, bytes).unwrap().elements().ok();
                assert_eq!(decoded.as_ref(), by_bytes.get(bytes).copied());
            }
        }
    }
}

#[test]
fn every_subset_of_a_whole_small_field_decodes() {
    for members in 0..1u32 << 15 {
        let set = elements((1..16).filter(|value| members >> (value - 1) & 1 == 1));
        let params = Params::new(set.len().max(1)).with_bits(4);
        assert_eq!(sketch_of(params, &set).elements(), Ok(set));
    }
}

#[test]
fn random_sets_up_to_the_capacity_decode_at_every_width() {
    let mut rng = ChaCha8Rng::seed_from_u64(1);
    for bits in 2..=64 {
        for len in 0..=40 {
            let set = random_set(&mut rng, bits, len);
            let params = Params::new(len.max(1) + rng.random_range(0..3)).with_bits(bits);
            assert_eq!(sketch_of(params, &set).elements(), Ok(set), "{params:?}");
        }
    }
}

#[test]
fn large_sets_decode() {
    let mut rng = ChaCha8Rng::seed_from_u64(2);
    let mut cases = vec![(64, elements(1..=1000)), (10, elements(1..1024))];
    for (bits, len) in [
        (64, 255),
        (64, 512),
        (64, 513),
        (64, 1024),
        (64, 1201),
        (64, 2500),
        (33, 1300),
    ] {
        cases.push((bits, random_set(&mut rng, bits, len)));
    }
    for (bits, set) in cases {
        let params = Params::new(set.len()).with_bits(bits);
        assert!(sketch_of(params, &set).elements() == Ok(set), "{params:?}");
    }
}

#[test]
fn an_overfull_sketch_is_refused() {
    let mut rng = ChaCha8Rng::seed_from_u64(3);
    for capacity in (12..70).chain([1300]) {
        for extra in [1, 2, capacity] {
            let set = random_set(&mut rng, 64, capacity + extra);
            let decoded = sketch_of(Params::new(capacity), &set).decode();
            assert_eq!(decoded, Err(Error::TooManyDifferences { capacity }));
        }
    }
}

#[test]
fn a_prefix_is_the_sketch_of_a_smaller_capacity() {
    let set = random_set(&mut ChaCha8Rng::seed_from_u64(4), 64, 20);
    let bytes = sketch_of(Params::new(50), &set).to_bytes();
    for capacity in 1..50 {
        assert_eq!(
            sketch_of(Params::new(capacity), &set).to_bytes(),
            bytes[..8 * capacity]
        );
    }
}

#[test]
fn bad_settings_bytes_and_elements_are_refused_by_name() {
    let setting = |params| match Bch.read(params, &[]) {
        Err(Error::Unsupported { setting, .. }) => setting,
        other => panic!("{other:?}"),
    };
    for capacity in [0, Bch::MAX_CAPACITY + 1, usize::MAX] {
        assert_eq!(setting(Params::new(capacity)), "capacity");
    }
    for bits in [0, 1, 65, u32::MAX] {
        assert_eq!(setting(Params::new(1).with_bits(bits)), "bits");
    }

    let params = Params::new(3).with_bits(5);
    for bytes in [&[0][..], &[0, 0, 0], &[0, 0x80]] {
        assert!(matches!(Bch.read(params, bytes), Err(Error::Malformed(_))));
    }
    let mut sketch = BchSketch::new(params).unwrap();
    let refused = sketch.add(&elements([31, 32]));
    assert_eq!(
        refused,
        Err(Error::ElementTooWide {
            element: 32,
            bits: 5
        })
    );
    assert!(sketch.is_empty());
}
