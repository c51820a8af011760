//! Chooses the scheme that a family is sketched with, and the size of a window's first sketches.

use std::sync::Arc;

use rocksync_sketch::{Params, Part, Scheme, Sketch};

use super::members::Members;
use super::route::{WINDOW_ELEMENTS, deviation, halvings, share};
use super::{Goal, Pairing, Terms};
use crate::Error;
use crate::wire::{FamilySummary, Shape, broken};

/// The capacity that comes with a tally: that of 10 changed rows.
pub(crate) const FIRST_CAPACITY: usize = 20;
/// No sketch has more shards than this many bits tell apart, whatever a peer says.
const MAX_KEPT_DEPTH: u32 = 16;
/// A nesting scheme decodes in quadratic time, so a part is given at most this many elements.
const NESTED_LOAD: f64 = 20.0;
/// The share of a fixed capacity that a part is expected to fill, at most.
const FILL: f64 = 0.625;
/// The same for a roomy sketch, and the deviations that such a part is given to spare.
const ROOMY_FILL: f64 = 0.5;
const ROOMY_DEVIATIONS: f64 = 3.0;
/// The largest kept shard that an exchange will ask for.
const MAX_SHARD_BYTES: usize = 2 << 20;
/// Shards that overflow are topped up from the ledger, which pays until about here.
const KEPT_OVERLOAD: f64 = 1.1;

/// Past the kept sketch: `xor` decodes in linear time, but is compact only when large.
const LARGE_SCHEME: &str = "xor";
const SMALL_SCHEME: &str = "bch";
const LARGE_SKETCH: f64 = 2048.0;
/// A sketch from the ledger that fails is simply split, so it need not be very sure.
const RESKETCH_FAILURE_BITS: u32 = 6;

#[derive(Clone)]
pub(super) struct Sketching {
    pub(super) scheme: Arc<dyn Scheme>,
    /// The kept sketch's, if it is used.
    pub(super) params: Params,
    /// The depth down to which all members keep such a sketch, if they do.
    pub(super) kept_depth: Option<u32>,
    /// Whether to ask for plenty at once, since one pair's failure has every side asked again.
    is_roomy: bool,
}

impl Sketching {
    /// What all members keep, if the start of it can come with the tally.
    pub(super) fn first(family: &Pairing, terms: &Terms) -> Option<Self> {
        Self::kept(family, 0.0, terms).filter(|kept| {
            let first = kept.params.with_capacity(kept.first_capacity());
            kept.scheme.nests() && kept.scheme.encoded_len(first).is_ok()
        })
    }

    pub(super) fn first_capacity(&self) -> usize {
        FIRST_CAPACITY.min(self.params.capacity)
    }

    pub(super) fn shape(&self, capacity: usize) -> Shape {
        Shape {
            scheme: self.scheme.name().to_owned(),
            params: self.params.with_capacity(capacity),
        }
    }

    /// The first member's sketch less each other's.
    pub(super) fn differences(
        &self,
        members: &Members,
        capacity: usize,
        sketches: &[Vec<u8>],
    ) -> Result<Vec<Box<dyn Sketch>>, Error> {
        let params = self.params.with_capacity(capacity);
        let sketches = members.each(|member| {
            (self.scheme.read(params, &sketches[member]))
                .map_err(|_| broken("a sketch cannot be read"))
        })?;
        let differences = sketches[1..].iter().map(|other| {
            let mut difference = sketches[0].boxed_clone();
            difference.subtract(&**other)?;
            Ok(difference)
        });
        differences.collect()
    }

    /// What all members keep, if it is alike and large enough.
    pub(super) fn kept(family: &Pairing, elements: f64, terms: &Terms) -> Option<Self> {
        let summaries = family.summaries()?;
        let first = &summaries.first()?.kept;
        let scheme = terms.registry.get(&first.scheme).ok()?;
        let capacity = summaries.iter().map(|s| s.kept.params.capacity).min()?;
        let params = first.params.with_capacity(capacity);
        let serves = |FamilySummary { kept, .. }: &FamilySummary| {
            kept.scheme == scheme.name()
                && kept.params.with_capacity(capacity) == params
                && (scheme.nests() || kept.params == params)
        };
        let depth = (summaries.iter().map(|s| s.shard_bits)).fold(MAX_KEPT_DEPTH, u32::min);
        let fill = if scheme.nests() { KEPT_OVERLOAD } else { FILL };
        let usable = summaries.into_iter().all(serves)
            && (terms.forced.as_ref()).is_none_or(|forced| forced.name() == scheme.name())
            && (1..=MAX_SHARD_BYTES).contains(&scheme.encoded_len(params).ok()?)
            && share(elements, depth) <= (fill * capacity as f64).min(WINDOW_ELEMENTS);
        usable.then_some(Self {
            scheme,
            params,
            kept_depth: Some(depth),
            is_roomy: terms.goal == Goal::Votes,
        })
    }

    pub(super) fn from_ledger(window_elements: f64, terms: &Terms) -> Result<Self, Error> {
        let scheme = match &terms.forced {
            Some(forced) => Arc::clone(forced),
            None if window_elements >= LARGE_SKETCH => terms.registry.get(LARGE_SCHEME)?,
            None => terms.registry.get(SMALL_SCHEME)?,
        };
        // With the default settings, a side that keeps a nesting scheme need not read its ledger.
        let mut params = Params::new(32);
        if !scheme.nests() {
            params = params.with_failure_bits(RESKETCH_FAILURE_BITS);
        }
        Ok(Self {
            scheme,
            params,
            kept_depth: None,
            is_roomy: terms.goal == Goal::Votes,
        })
    }

    /// How many times to halve a window at `depth` into parts, and the capacity to ask for first.
    pub(super) fn first_request(&self, depth: u32, elements: f64) -> (u32, usize) {
        let capacity = self.params.capacity;
        let deepest = self.kept_depth.filter(|&kept| kept >= depth);
        let levels =
            |load| halvings(elements, load).min(deepest.unwrap_or(Part::MAX_DEPTH) - depth);
        let fill = if self.is_roomy { ROOMY_FILL } else { FILL };
        if self.scheme.nests() {
            let levels = levels(NESTED_LOAD.min(fill * capacity as f64));
            let load = share(elements, levels);
            // A few hundred spare bytes, shared by all parts, save a small difference a round trip.
            let mut spare = share(32.0, depth + levels).min(load + 4.0);
            if self.is_roomy {
                spare += ROOMY_DEVIATIONS * deviation(load);
            }
            let first = ((0.9 * load + spare).round().max(1.0) as usize).next_multiple_of(2);
            let nearly_full = first as f64 + deviation(load) > capacity as f64;
            (levels, if nearly_full { capacity } else { first })
        } else if self.kept_depth.is_some() {
            (levels(fill * capacity as f64), capacity)
        } else {
            (
                0,
                (1.08 * elements + 4.0 * deviation(elements)) as usize + 8,
            )
        }
    }

    /// About how many bytes of sketches a window takes.
    pub(super) fn expected_bytes(&self, depth: u32, elements: f64) -> Result<f64, Error> {
        let (levels, capacity) = self.first_request(depth, elements);
        let len = self
            .scheme
            .encoded_len(self.params.with_capacity(capacity))?;
        let growth = if self.scheme.nests() { 1.4 } else { 1.0 };
        Ok(growth * len as f64 / share(1.0, levels))
    }
}
