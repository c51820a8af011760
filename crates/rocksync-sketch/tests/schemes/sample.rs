use std::collections::BTreeMap;

use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;
use rocksync_sketch::{Decoded, Element, Side, Sketch};

pub(crate) fn rng(seed: u64) -> ChaCha8Rng {
    ChaCha8Rng::seed_from_u64(seed)
}

pub(crate) fn elements(values: impl IntoIterator<Item = u64>) -> Vec<Element> {
    values
        .into_iter()
        .map(|value| Element::new(value).unwrap())
        .collect()
}

/// The plain model of a difference between two sets.
pub(crate) struct Sample(BTreeMap<Element, Side>);

impl Sample {
    pub(crate) fn new(rng: &mut ChaCha8Rng, len: usize, bits: u32) -> Self {
        let mut sides = BTreeMap::new();
        while sides.len() < len {
            let element = Element::new(rng.random_range(1..=u64::MAX >> (64 - bits))).unwrap();
            sides.insert(
                element,
                if rng.random() {
                    Side::Left
                } else {
                    Side::Right
                },
            );
        }
        Self(sides)
    }

    pub(crate) fn on(&self, side: Side) -> Vec<Element> {
        self.0
            .iter()
            .filter(|term| *term.1 == side)
            .map(|term| *term.0)
            .collect()
    }

    pub(crate) fn add_to(&self, sketch: &mut dyn Sketch) {
        sketch.add(&self.on(Side::Left)).unwrap();
        sketch.remove(&self.on(Side::Right)).unwrap();
    }

    /// The list that a decode under `scheme` must give.
    pub(crate) fn listed_by(&self, scheme: &str) -> Vec<Decoded> {
        let sided = ["iblt", "signed"].contains(&scheme);
        let decoded = |(&element, &side)| Decoded {
            element,
            side: sided.then_some(side),
        };
        self.0.iter().map(decoded).collect()
    }
}
