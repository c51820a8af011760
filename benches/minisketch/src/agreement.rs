//! `bch` and minisketch write the same bytes, and each decodes what the other wrote.

use anyhow::Result;
use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};
use rocksync_sketch::{Bch, Element, Params, Scheme};

use crate::peer::{Path, Peer};
use crate::workload::random_set;

fn our_list(params: Params, bytes: &[u8]) -> Result<Option<Vec<Element>>> {
    let decoded = Bch.read(params, bytes)?.decode().ok();
    Ok(decoded.map(|list| list.iter().map(|decoded| decoded.element).collect()))
}

/// What both list for the sketch of `set`, each from the bytes of the other.
fn agreed_list(params: Params, path: Path, set: &[Element]) -> Result<Option<Vec<Element>>> {
    let mut ours = Bch.empty(params)?;
    ours.add(set)?;
    let mut theirs = Peer::new(params, path)?;
    theirs.add(set);
    assert_eq!(ours.to_bytes(), theirs.to_bytes(params.bits)?, "{params:?}");

    let mut reader = Peer::new(params, path)?;
    reader.read(&ours.to_bytes());
    let list = our_list(params, &theirs.to_bytes(params.bits)?)?;
    assert_eq!(list, reader.decode(), "{params:?}, {set:?}");
    Ok(list)
}

#[test]
fn each_decodes_the_other_at_every_width() -> Result<()> {
    let mut rng = StdRng::seed_from_u64(1);
    for bits in 2..=64 {
        for capacity in 1..=40 {
            let len = rng.random_range(0..=capacity);
            let set = random_set(&mut rng, bits, len);
            let params = Params::new(capacity).with_bits(bits);
            assert_eq!(agreed_list(params, Path::Generic, &set)?, Some(set));
        }
    }
    Ok(())
}

#[test]
fn each_decodes_full_sketches_of_the_other_on_the_clmul_path() -> Result<()> {
    let mut rng = StdRng::seed_from_u64(2);
    for capacity in (1..=70).chain([128, 500, 1500]) {
        let set = random_set(&mut rng, 64, capacity);
        assert_eq!(
            agreed_list(Params::new(capacity), Path::Clmul, &set)?,
            Some(set)
        );
    }
    Ok(())
}

#[test]
fn both_refuse_the_same_overfull_sketches() -> Result<()> {
    let mut rng = StdRng::seed_from_u64(3);
    let mut refused = 0;
    for bits in 5..=64 {
        for capacity in 1..=12 {
            let set = random_set(&mut rng, bits, capacity + 3);
            let params = Params::new(capacity).with_bits(bits);
            refused += usize::from(agreed_list(params, Path::Generic, &set)?.is_none());
        }
    }
    assert!(refused > 500, "only {refused} of 720 were refused");
    Ok(())
}
