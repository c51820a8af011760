//! Sizes a family's difference from its tallies, and decodes a small one at once.

use std::sync::Arc;

use rocksync_sketch::{Part, Precision};

use super::route::{Route, Size};
use super::sketching::Sketching;
use super::{Goal, Pairing, Round, Terms};
use crate::Error;
use crate::wire::link::{Answers, next_answer, of_len};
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
    pub(super) fn new(family: Arc<Pairing>, terms: &Terms) -> Result<Self, Error> {
        let (precision, first) = match terms.goal {
            Goal::Rows { .. } => (Precision::Coarse, Sketching::first(&family, terms)),
            // Every side is sketched to fit the farthest, so a poor estimate costs many times over.
            Goal::Votes => (Precision::Fine, None),
        };
        let len = |first: &Sketching| {
            (first.scheme).encoded_len(first.params.with_capacity(first.first_capacity()))
        };
        Ok(Self {
            family,
            precision,
            sketch_len: first.as_ref().map_or(Ok(0), len)?,
            first,
        })
    }

    /// What a member sent with its answer to Open, if that spares asking it.
    fn offer(&self, member: usize) -> Option<&Offer> {
        self.family.offer(member).filter(|offer| {
            self.precision == Precision::Coarse && offer.sketch.len() >= self.sketch_len
        })
    }

    pub(super) fn ask(&self) -> Round {
        self.family
            .members
            .ask(|member, family| self.queries(member, family))
    }

    fn queries(&self, member: usize, family: usize) -> Vec<Query> {
        if self.offer(member).is_some() {
            return Vec::new();
        }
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

    /// A member's tally, and its first sketch if there is one.
    fn read(&self, member: usize, answers: &mut Answers) -> Result<(Vec<u8>, Vec<u8>), Error> {
        let (tally, sketch) = match self.offer(member) {
            Some(offer) => (
                offer.tally.clone(),
                offer.sketch[..self.sketch_len].to_vec(),
            ),
            None if self.first.is_none() => (next_answer!(answers, Tally)?, Vec::new()),
            None => (
                next_answer!(answers, Tally)?,
                of_len(next_answer!(answers, Sketches)?, self.sketch_len)?,
            ),
        };
        Ok((of_len(tally, self.precision.encoded_len())?, sketch))
    }

    pub(super) fn advance(
        mut self,
        replies: &mut [Answers],
        terms: &Terms,
    ) -> Result<Estimated, Error> {
        let members = &self.family.members;
        let heard = members.read(replies, |member, answers| self.read(member, answers))?;
        let (tallies, sketches): (Vec<_>, Vec<_>) = heard.into_iter().unzip();
        let estimates = tallies[1..]
            .iter()
            .map(|tally| self.precision.estimate(&tallies[0], tally));
        let size = Size::new(&Vec::from_iter(estimates));
        let estimate = size.largest;
        if let Some(first) = self.first.take() {
            let differences = first.differences(members, first.first_capacity(), &sketches)?;
            if let [difference] = &differences[..]
                && let Some(route) = Route::at_once(first, &**difference, estimate)
            {
                return Ok(Estimated::Routed(route));
            }
        }
        let route = Route::new(&self.family, size, terms)?;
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
