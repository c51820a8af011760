//! A million decodes that cannot succeed, none of which may give a wrong list.

use anyhow::Result;
use rand::Rng;
use rand_chacha::ChaCha8Rng;
use rocksync_sketch::{Checked, Params, Registry, Scheme};

use super::sample::Sample;
use crate::claim::Claim;

const SCHEMES: [&str; 5] = ["iblt", "xor", "stash", "signed", "bch"];
const FAILING_EACH: usize = 200_000;

/// Tiny sketches and narrow elements, since those are the likeliest to pass for another set.
fn measure(rng: &mut ChaCha8Rng, scheme: &dyn Scheme) -> Result<Claim> {
    let (mut failing, mut wrong, mut wrong_when_bare) = (0, 0, 0);
    while failing < FAILING_EACH {
        let capacity = rng.random_range(1..=4);
        let bits = [5, 8, 16, 64][rng.random_range(0..4)];
        let len = capacity + rng.random_range(1..=16);
        let sample = Sample::new(rng, len, bits);
        let params = Params::new(capacity).with_bits(bits).with_failure_bits(0);
        let mut checked = Checked::new(scheme, params.with_seed(rng.random()))?;
        checked.add(&sample.left)?;
        checked.remove(&sample.right)?;
        let bare = checked.sketch().decode();
        wrong_when_bare += usize::from(bare.is_ok_and(|list| !sample.is(&list)));
        match checked.decode() {
            Ok(list) if sample.is(&list) => continue,
            Ok(_) => wrong += 1,
            Err(_) => {}
        }
        failing += 1;
    }
    Ok(Claim {
        statement: format!(
            "wrong lists in {failing} overfull `{}` decodes that fail",
            scheme.name()
        ),
        paper: "none, with a checksum".to_owned(),
        ours: format!("{wrong}; without the digest, {wrong_when_bare}"),
        holds: wrong == 0,
    })
}

pub(crate) fn claims(rng: &mut ChaCha8Rng) -> Result<Vec<Claim>> {
    let registry = Registry::default();
    SCHEMES
        .iter()
        .map(|name| measure(rng, &*registry.get(name)?))
        .collect()
}
