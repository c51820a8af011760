//! A checked decode is exact or an error, and checked bytes name what is wrong with them.

use rand::Rng;
use rocksync_sketch::{
    Bch, Checked, Decoded, ElementDigest, Error, Iblt, Params, Registry, Side, Signed, Xor,
};

use crate::sample::{Sample, elements, rng};

fn example() -> Checked {
    let mut sketch = Checked::new(&Iblt, Params::new(2)).unwrap();
    sketch.add(&elements([5, 9])).unwrap();
    sketch
}

/// Changes bytes as a faulty or hostile writer would, with a checksum that fits.
fn forged(change: impl FnOnce(&mut Vec<u8>)) -> Vec<u8> {
    let mut bytes = example().to_bytes();
    bytes.truncate(bytes.len() - 4);
    change(&mut bytes);
    let hash = blake3::hash(&bytes);
    [&bytes[..], &hash.as_bytes()[..4]].concat()
}

#[test]
fn two_elements_in_a_bch_sketch_for_one_are_refused() {
    let mut sketch = Checked::new(&Bch, Params::new(1)).unwrap();
    sketch.add(&elements([1, 2])).unwrap();
    assert_eq!(sketch.sketch().decode().unwrap()[0].element.get(), 3);
    assert_eq!(
        sketch.decode(),
        Err(Error::TooManyDifferences { capacity: 1 })
    );
}

#[test]
fn a_difference_sent_as_bytes_is_exact_or_refused_under_every_scheme() {
    let (registry, rng) = (Registry::default(), &mut rng(1));
    for scheme in registry.iter() {
        let (mut exact, mut refused) = (0, 0);
        for _ in 0..2000 {
            let params = Params::new(2)
                .with_bits(6)
                .with_failure_bits(0)
                .with_seed(rng.random());
            let len = rng.random_range(0..12);
            let sample = Sample::new(rng, len, 6);
            let [mut left, right] = [Side::Left, Side::Right].map(|side| {
                let mut sketch = Checked::new(&**scheme, params).unwrap();
                sketch.add(&sample.on(side)).unwrap();
                Checked::read(&registry, &sketch.to_bytes()).unwrap()
            });
            let before = left.to_bytes();
            left.subtract(&right).unwrap();
            match left.decode() {
                Ok(list) => {
                    assert_eq!(list, sample.listed_by(scheme.name()));
                    exact += 1;
                }
                Err(error) => {
                    assert_eq!(error, Error::TooManyDifferences { capacity: 2 });
                    refused += 1;
                }
            }
            left.merge(&right).unwrap();
            assert_eq!(left.to_bytes(), before);
        }
        assert!(
            exact > 100 && refused > 100,
            "{scheme:?}: {exact}, {refused}"
        );
    }
}

#[test]
fn a_count_that_wraps_does_not_pass_for_the_other_side() {
    let mut sketch = Checked::new(&Iblt, Params::new(1)).unwrap();
    sketch.add(&elements([7; 255])).unwrap();
    assert_eq!(sketch.sketch().decode().unwrap()[0].side, Some(Side::Right));
    assert!(sketch.decode().is_err());

    let mut sketch = Checked::new(&Signed, Params::new(1)).unwrap();
    sketch.add(&elements([7; 2])).unwrap();
    assert!(sketch.decode().is_err());
}

#[test]
fn a_digest_confirms_only_its_own_list() {
    let confirms = |values: &[u64]| {
        let list = elements(values.iter().copied()).into_iter();
        let list: Vec<_> = list
            .map(|element| Decoded {
                element,
                side: None,
            })
            .collect();
        let mut digest = ElementDigest::of(elements([1, 2, 8]));
        digest.subtract(&ElementDigest::of(elements([8, 4])));
        ElementDigest::from_bytes(digest.to_bytes()).confirms(&list)
    };
    assert!(confirms(&[1, 2, 4]));
    for wrong in [
        &[][..],
        &[7],
        &[3, 4],
        &[1, 2],
        &[2, 1, 4],
        &[1, 2, 4, 9, 9],
    ] {
        assert!(!confirms(wrong), "{wrong:?}");
    }
}

#[test]
fn each_mismatched_setting_is_named() {
    let (bytes, params) = (example().to_bytes(), Params::new(2));
    assert!(Checked::read_as(&Iblt, params, &bytes).is_ok());
    for (result, name) in [
        (Checked::read_as(&Xor, params, &bytes), "scheme"),
        (
            Checked::read_as(&Iblt, params.with_capacity(3), &bytes),
            "capacity",
        ),
        (
            Checked::read_as(&Iblt, params.with_bits(63), &bytes),
            "bits",
        ),
        (
            Checked::read_as(&Iblt, params.with_failure_bits(9), &bytes),
            "failure probability",
        ),
        (Checked::read_as(&Iblt, params.with_seed(1), &bytes), "seed"),
    ] {
        assert!(matches!(result, Err(Error::Mismatch { setting, .. }) if setting == name));
    }
}

#[test]
fn every_cut_and_every_flipped_bit_is_noticed() {
    let (registry, bytes) = (Registry::default(), example().to_bytes());
    for len in 0..bytes.len() {
        assert!(matches!(
            Checked::read(&registry, &bytes[..len]),
            Err(Error::Malformed(_))
        ));
    }
    for bit in 0..8 * bytes.len() {
        let mut damaged = bytes.clone();
        damaged[bit / 8] ^= 1 << (bit % 8);
        let error = Checked::read(&registry, &damaged).unwrap_err();
        assert!(matches!(
            error,
            Error::Malformed(_) | Error::UnknownVersion { .. }
        ));
    }
}

#[test]
fn the_claims_of_a_header_are_not_believed() {
    let read = |bytes: Vec<u8>| Checked::read(&Registry::default(), &bytes).unwrap_err();
    let with_capacity =
        |claim: u64| forged(|bytes| bytes[10..18].copy_from_slice(&claim.to_le_bytes()));
    assert!(matches!(
        read(with_capacity(60_000_000)),
        Error::Malformed(_)
    ));
    assert!(matches!(
        read(with_capacity(u64::MAX)),
        Error::Unsupported { .. }
    ));
    assert_eq!(
        read(forged(|bytes| bytes[4] = 2)),
        Error::UnknownVersion { found: 2, known: 1 }
    );
    assert!(matches!(
        read(forged(|bytes| bytes[6] = b'x')),
        Error::UnknownScheme { .. }
    ));
    assert!(matches!(
        read(forged(|bytes| bytes[6] = 0x1b)),
        Error::Malformed(_)
    ));
}
