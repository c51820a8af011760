use std::collections::BTreeSet;

use crate::mix::{Hashes, Mixer};
use crate::{Element, Error, Params, Scheme, Sketch};

/// How a promise was broken, if it was.
pub(super) type Outcome<T = ()> = Result<T, Box<dyn std::error::Error>>;

pub(super) fn ensure(holds: bool, otherwise: &str) -> Outcome {
    if holds { Ok(()) } else { Err(otherwise.into()) }
}

/// A scheme under test, and a repeatable source of sets for it.
pub(super) struct Trial<'a> {
    pub(super) scheme: &'a dyn Scheme,
    pub(super) params: Params,
    stream: Hashes,
    drawn: usize,
}

impl<'a> Trial<'a> {
    pub(super) fn new(scheme: &'a dyn Scheme, params: Params) -> Self {
        Self {
            scheme,
            params,
            stream: Mixer::new(!params.seed).hash(params.capacity as u64),
            drawn: 0,
        }
    }

    pub(super) fn random(&mut self) -> u64 {
        self.drawn += 1;
        self.stream.word(self.drawn)
    }

    /// A number from 0 to `most`.
    pub(super) fn up_to(&mut self, most: usize) -> usize {
        (self.random() % (most as u64 + 1)) as usize
    }

    pub(super) fn shuffle(&mut self, elements: &mut [Element]) {
        for last in 1..elements.len() {
            elements.swap(last, self.up_to(last));
        }
    }

    /// `len` distinct elements in random order, or the whole universe if that is smaller.
    /// Most sets are random. The rest are runs at either end, which weak hashes handle badly.
    pub(super) fn set(&mut self, len: usize) -> Vec<Element> {
        let largest = u64::MAX >> (u64::BITS - self.params.bits.clamp(1, u64::BITS));
        let len = largest.min(len as u64);
        let mut values = BTreeSet::new();
        match self.up_to(7) {
            0 => values.extend(1..=len),
            1 => values.extend((0..len).map(|step| largest - step)),
            _ => {
                while (values.len() as u64) < len {
                    values.insert(self.random() % largest + 1);
                }
            }
        }
        let mut set: Vec<Element> = values.into_iter().flat_map(Element::new).collect();
        self.shuffle(&mut set);
        set
    }

    /// A set well beyond the capacity, where the universe has one.
    pub(super) fn large_set(&mut self) -> Vec<Element> {
        self.set(3 * self.params.capacity + 70)
    }

    /// The sketch of `added` less `removed`.
    pub(super) fn sketch(
        &self,
        added: &[Element],
        removed: &[Element],
    ) -> Result<Box<dyn Sketch>, Error> {
        let mut sketch = self.scheme.empty(self.params)?;
        sketch.add(added)?;
        sketch.remove(removed)?;
        Ok(sketch)
    }
}
