use std::collections::BTreeSet;

use anyhow::Result;
use rand::Rng;
use rand_chacha::ChaCha8Rng;
use rocksync_sketch::{Decoded, Element, Params, Scheme, Side, Sketch};

/// A random difference between two sets.
pub(super) struct Sample {
    /// In ascending order.
    terms: Vec<(Element, Side)>,
    pub(super) left: Vec<Element>,
    pub(super) right: Vec<Element>,
}

impl Sample {
    /// `len` distinct elements of `bits` bits, each on a random side.
    pub(super) fn new(rng: &mut ChaCha8Rng, len: usize, bits: u32) -> Self {
        let mut elements = BTreeSet::new();
        while elements.len() < len {
            elements.extend(Element::new(rng.random::<u64>() >> (64 - bits)));
        }
        let sided = |element| {
            (
                element,
                if rng.random() {
                    Side::Left
                } else {
                    Side::Right
                },
            )
        };
        let terms: Vec<_> = elements.into_iter().map(sided).collect();
        let on = |side| {
            terms
                .iter()
                .filter(move |term| term.1 == side)
                .map(|term| term.0)
        };
        let (left, right) = (on(Side::Left).collect(), on(Side::Right).collect());
        Self { terms, left, right }
    }

    pub(super) fn add_to(&self, sketch: &mut dyn Sketch) -> Result<()> {
        sketch.add(&self.left)?;
        Ok(sketch.remove(&self.right)?)
    }

    /// What `scheme` lists for it, or `None` if the decode is refused.
    pub(super) fn decode(
        &self,
        scheme: &dyn Scheme,
        params: Params,
    ) -> Result<Option<Vec<Decoded>>> {
        let mut sketch = scheme.empty(params)?;
        self.add_to(&mut *sketch)?;
        Ok(sketch.decode().ok())
    }

    /// Whether `list` has just its elements, and no wrong side.
    pub(super) fn is(&self, list: &[Decoded]) -> bool {
        list.len() == self.terms.len()
            && (list.iter().zip(&self.terms)).all(|(decoded, &(element, side))| {
                decoded.element == element && decoded.side.is_none_or(|told| told == side)
            })
    }
}
