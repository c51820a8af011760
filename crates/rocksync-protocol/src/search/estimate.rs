//! Sizes a family's difference from its tallies, and decodes a small one at once.

use std::sync::Arc;

use rocksync_sketch::{Part, Precision, Side};

use super::route::{Route, Schemes, Sketching};
use super::{Pair, Pairing, Replies, SIDES};
use crate::Error;
use crate::wire::link::{next_answer, of_len};
use crate::wire::{Offer, Parts, Query};

pub(super) struct Estimate {
    pub(super) family: Arc<Pairing>,
    precision: Precision,
    /// How to sketch the whole family, if that comes with the tally.
    first: Option<Sketching>,
    sketch_len: usize,
}

pub(super) enum Estimated {
    Routed(Route),
    Again(Estimate),
}

impl Estimate {
    pub(super) fn new(family: Arc<Pairing>, schemes: &Schemes) -> Result<Self, Error> {
        let first = Sketching::first(&family, schemes);
        let len = |first: &Sketching| {
            (first.scheme).encoded_len(first.params.with_capacity(first.first_capacity()))
        };
        Ok(Self {
            family,
            precision: Precision::Coarse,
            sketch_len: first.as_ref().map_or(Ok(0), len)?,
            first,
        })
    }

    /// What `side` sent with its answer to Open, if that spares asking it.
    fn offer(&self, side: Side) -> Option<&Offer> {
        (self.family.offers[side].as_ref()).filter(|offer| {
            self.precision == Precision::Coarse && offer.sketch.len() >= self.sketch_len
        })
    }

    pub(super) fn ask(&self, side: Side) -> Vec<Query> {
        let position = self.family.position(side);
        let Some(family) = position.filter(|_| self.offer(side).is_none()) else {
            return Vec::new();
        };
        let tally = Query::Tally {
            family,
            precision: self.precision,
        };
        let sketch = self.first.as_ref().map(|first| Query::Sketches {
            family,
            shape: first.shape(first.first_capacity()),
            skip: 0,
            parts: Parts(vec![Part::WHOLE]),
        });
        [tally].into_iter().chain(sketch).collect()
    }

    pub(super) fn advance(
        mut self,
        replies: &mut Replies,
        far: Side,
        schemes: &Schemes,
    ) -> Result<Estimated, Error> {
        let mut tallies = Pair::<Vec<u8>>::default();
        let mut sketches = Pair::<Vec<u8>>::default();
        for side in SIDES {
            let tally = match self.offer(side) {
                Some(offer) => {
                    sketches[side] = offer.sketch[..self.sketch_len].to_vec();
                    offer.tally.clone()
                }
                None => {
                    let tally = next_answer!(replies[side], Tally)?;
                    if self.first.is_some() {
                        let sketch = next_answer!(replies[side], Sketches)?;
                        sketches[side] = of_len(sketch, self.sketch_len)?;
                    }
                    tally
                }
            };
            tallies[side] = of_len(tally, self.precision.encoded_len())?;
        }
        let estimate = self.precision.estimate(&tallies.left, &tallies.right);
        if let Some(first) = self.first.take()
            && let Some(route) = Route::at_once(first, &sketches, estimate)?
        {
            return Ok(Estimated::Routed(route));
        }
        let route = Route::new(&self.family, far, estimate, schemes)?;
        if self.precision == Precision::Coarse && route.needs_fine_estimate() {
            self.precision = Precision::Fine;
            return Ok(Estimated::Again(self));
        }
        let scheme = route.sketching.as_ref().map(|s| s.scheme.name());
        let family = &*self.family.name;
        tracing::debug!(family, estimate, scheme, "chose a route");
        Ok(Estimated::Routed(route))
    }
}
