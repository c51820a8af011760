//! Chooses the cheapest way to find a family's difference.

use std::sync::Arc;

use rocksync_sketch::{Element, Params, Part, Registry, Scheme, Side, Sketch};

use super::schedule::{Schedule, Task};
use super::{Pair, Pairing};
use crate::Error;
use crate::wire::{FamilySummary, Shape, broken};

/// About what it costs to list a row, to ask after an element, and to be told its key, if short.
pub(super) const LISTED_ROW_BYTES: f64 = 36.0;
const SOUGHT_BYTES: f64 = 7.0;
const KEY_BYTES: f64 = 18.0;
/// Listing is the fastest route, so it is taken whenever a differing row costs no more than this.
const AFFORDABLE_ROW_BYTES: f64 = 38.0;
/// The share of an estimate that can be counted on.
const SURE_SHARE: f64 = 0.7;
/// This few rows cost about as much to list as to estimate and sketch.
pub(crate) const FEW_ROWS: u64 = 16;
/// No sketch has more shards than this many bits tell apart, whatever a peer says.
const MAX_KEPT_DEPTH: u32 = 16;
/// A smaller family is listed in one round trip, where a scan can take two to be refused.
const MIN_COPIED_ROWS: u64 = 4096;
/// The capacity that comes with a tally: that of 10 changed rows.
pub(crate) const FIRST_CAPACITY: usize = 20;
/// Up to 100 rows, and the error of their estimate, a round trip is worth more than the bytes of a
/// second try.
const ONE_TRY_ROWS: f64 = 140.0;

/// The most elements expected in a window, and the most rows in one that is listed or re-sketched.
const WINDOW_ELEMENTS: f64 = 8192.0;
const LISTED_WINDOW_ROWS: f64 = 16_384.0;
const RESKETCHED_WINDOW_ROWS: f64 = 1_048_576.0;

/// A nesting scheme decodes in quadratic time, so a part is given at most this many elements.
const NESTED_LOAD: f64 = 20.0;
/// The share of a fixed capacity that a part is expected to fill, at most.
const FILL: f64 = 0.625;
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

/// How a family is compared.
#[derive(Clone)]
pub(super) struct Route {
    /// The depth of its windows.
    pub(super) depth: u32,
    /// About how many elements differ in the whole family.
    pub(super) elements: f64,
    /// `None` to list the rows.
    pub(super) sketching: Option<Sketching>,
    pub(super) start: Start,
}

/// How a window begins.
#[derive(Clone, Default)]
pub(super) enum Start {
    /// It asks for more until every part has decoded.
    #[default]
    Open,
    Scheduled(Schedule),
    /// The sketch that came with the tally was enough.
    Decoded(Vec<Element>),
    /// It scans the left side instead.
    Copy,
}

#[derive(Clone)]
pub(super) struct Sketching {
    pub(super) scheme: Arc<dyn Scheme>,
    /// The kept sketch's, if it is used.
    pub(super) params: Params,
    /// The depth down to which both sides keep such a sketch, if they do.
    pub(super) kept_depth: Option<u32>,
}

/// The schemes to choose among.
pub(super) struct Schemes {
    pub(super) registry: Registry,
    pub(super) forced: Option<Arc<dyn Scheme>>,
    /// Whether the far side can be asked to decode.
    pub(super) far_decodes: bool,
}

impl Route {
    /// The route of a family whose row counts alone show that listing it is best.
    pub(super) fn without_estimate(family: &Pairing, far: Side) -> Option<Self> {
        let rows = row_counts(family);
        let gap = rows.left.abs_diff(rows.right) as f64;
        let one_sided = rows.left == 0 || rows.right == 0;
        (one_sided || rows[far] <= FEW_ROWS || is_affordable(rows[far], gap))
            .then(|| Self::listing(rows, gap))
    }

    /// The route of a family that differs in about `estimate` elements.
    pub(super) fn new(
        family: &Pairing,
        far: Side,
        estimate: u64,
        schemes: &Schemes,
    ) -> Result<Self, Error> {
        let rows = row_counts(family);
        let (far_rows, all_rows) = (rows[far] as f64, rows.left as f64 + rows.right as f64);
        let gap = rows.left.abs_diff(rows.right) as f64;
        let elements = (estimate as f64).min(all_rows).max(gap).max(1.0);
        // Each element beyond the gap may be half of a changed row.
        let changed = (elements - gap) / 2.0;
        let kept = Sketching::kept(family, elements, schemes);
        // Past the kept sketch, the other route reads as much and is slower.
        let sure = if kept.is_some() { SURE_SHARE } else { 1.0 };
        if is_affordable(rows[far], gap + sure * changed) {
            return Ok(Self::listing(rows, elements));
        }
        let mut depth = halvings(elements, WINDOW_ELEMENTS);
        let mut schedule = None;
        let sketching = match kept {
            Some(kept) => {
                let kept_depth = kept.kept_depth.unwrap_or(0);
                depth = depth.min(kept_depth);
                let task = Task {
                    elements,
                    tries_twice: gap + changed > ONE_TRY_ROWS,
                    window_depth: depth,
                    kept_depth,
                    kept_capacity: kept.params.capacity,
                };
                if schemes.far_decodes && kept.scheme.nests() {
                    schedule = task.schedule();
                }
                kept
            }
            None => {
                depth = depth.max(halvings(all_rows / 2.0, RESKETCHED_WINDOW_ROWS));
                Sketching::from_ledger(share(elements, depth), schemes)?
            }
        };
        let far_surplus = 2.0 * far_rows - all_rows;
        let naming =
            (elements + far_surplus) / 2.0 * SOUGHT_BYTES + far_surplus.max(0.0) * KEY_BYTES;
        let window_bytes = sketching.expected_bytes(depth, share(elements, depth))?;
        let bytes = window_bytes / share(1.0, depth) + naming;
        if far_rows * LISTED_ROW_BYTES <= bytes {
            return Ok(Self::listing(rows, elements));
        }
        Ok(Self {
            depth,
            elements,
            sketching: Some(sketching),
            start: schedule.map_or(Start::Open, Start::Scheduled),
        })
    }

    /// The route of a family whose difference has decoded from these first sketches, if it has.
    pub(super) fn at_once(
        sketching: Sketching,
        sketches: &Pair<Vec<u8>>,
        estimate: u64,
    ) -> Result<Option<Self>, Error> {
        let difference = sketching.difference(sketching.first_capacity(), sketches)?;
        // A small sketch that is overfull often decodes, as some other set.
        let list = (difference.decode().ok()).filter(|list| estimate <= 2 * list.len() as u64 + 8);
        Ok(list.map(|list| {
            let mut elements = Vec::from_iter(list.into_iter().map(|decoded| decoded.element));
            elements.sort_unstable();
            elements.dedup();
            Self {
                depth: 0,
                elements: elements.len().max(1) as f64,
                sketching: Some(sketching),
                start: Start::Decoded(elements),
            }
        }))
    }

    /// The route of a repair into an empty family, if it is large enough to gain by one.
    pub(super) fn copy(family: &Pairing) -> Option<Self> {
        let rows = row_counts(family);
        (rows.right == 0 && rows.left >= MIN_COPIED_ROWS).then_some(Self {
            depth: 0,
            elements: rows.left as f64,
            sketching: None,
            start: Start::Copy,
        })
    }

    fn listing(rows: Pair<u64>, elements: f64) -> Self {
        Self {
            depth: halvings(rows.left.max(rows.right) as f64, LISTED_WINDOW_ROWS),
            elements,
            sketching: None,
            start: Start::Open,
        }
    }

    /// Whether a closer estimate would repay its bytes and its round trip.
    pub(super) fn needs_fine_estimate(&self) -> bool {
        let grows = (self.sketching.as_ref()).is_some_and(|s| s.kept_depth.is_some());
        self.elements > if grows { 100_000.0 } else { 4_000.0 }
    }
}

impl Sketching {
    /// What both sides keep, if the start of it can come with the tally.
    pub(super) fn first(family: &Pairing, schemes: &Schemes) -> Option<Self> {
        Self::kept(family, 0.0, schemes).filter(|kept| {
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

    /// The left sketch less the right.
    pub(super) fn difference(
        &self,
        capacity: usize,
        sketches: &Pair<Vec<u8>>,
    ) -> Result<Box<dyn Sketch>, Error> {
        let read = |bytes: &[u8]| {
            (self.scheme.read(self.params.with_capacity(capacity), bytes))
                .map_err(|_| broken("a sketch cannot be read"))
        };
        let mut difference = read(&sketches.left)?;
        difference.subtract(&*read(&sketches.right)?)?;
        Ok(difference)
    }

    /// What both sides keep, if it is alike and large enough.
    fn kept(family: &Pairing, elements: f64, schemes: &Schemes) -> Option<Self> {
        let (left, right) = (family.summary(Side::Left)?, family.summary(Side::Right)?);
        let scheme = schemes.registry.get(&left.kept.scheme).ok()?;
        let capacity = left.kept.params.capacity.min(right.kept.params.capacity);
        let params = left.kept.params.with_capacity(capacity);
        let serves = |FamilySummary { kept, .. }: &FamilySummary| {
            kept.scheme == scheme.name()
                && kept.params.with_capacity(capacity) == params
                && (scheme.nests() || kept.params == params)
        };
        let depth = left.shard_bits.min(right.shard_bits).min(MAX_KEPT_DEPTH);
        let fill = if scheme.nests() { KEPT_OVERLOAD } else { FILL };
        let usable = serves(left)
            && serves(right)
            && (schemes.forced.as_ref()).is_none_or(|forced| forced.name() == scheme.name())
            && (1..=MAX_SHARD_BYTES).contains(&scheme.encoded_len(params).ok()?)
            && share(elements, depth) <= (fill * capacity as f64).min(WINDOW_ELEMENTS);
        usable.then_some(Self {
            scheme,
            params,
            kept_depth: Some(depth),
        })
    }

    fn from_ledger(window_elements: f64, schemes: &Schemes) -> Result<Self, Error> {
        let scheme = match &schemes.forced {
            Some(forced) => Arc::clone(forced),
            None if window_elements >= LARGE_SKETCH => schemes.registry.get(LARGE_SCHEME)?,
            None => schemes.registry.get(SMALL_SCHEME)?,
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
        })
    }

    /// How many times to halve a window at `depth` into parts, and the capacity to ask for first.
    pub(super) fn first_request(&self, depth: u32, elements: f64) -> (u32, usize) {
        let capacity = self.params.capacity;
        let deepest = self.kept_depth.filter(|&kept| kept >= depth);
        let levels =
            |load| halvings(elements, load).min(deepest.unwrap_or(Part::MAX_DEPTH) - depth);
        if self.scheme.nests() {
            let levels = levels(NESTED_LOAD.min(FILL * capacity as f64));
            let load = share(elements, levels);
            // A few hundred spare bytes, shared by all parts, save a small difference a round trip.
            let spare = share(32.0, depth + levels).min(load + 4.0);
            let first = ((0.9 * load + spare).round().max(1.0) as usize).next_multiple_of(2);
            let nearly_full = first as f64 + deviation(load) > capacity as f64;
            (levels, if nearly_full { capacity } else { first })
        } else if self.kept_depth.is_some() {
            (levels(FILL * capacity as f64), capacity)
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

fn row_counts(family: &Pairing) -> Pair<u64> {
    Pair::from_fn(|side| family.digests()[side].rows)
}

fn is_affordable(far_rows: u64, differing_rows: f64) -> bool {
    far_rows as f64 * LISTED_ROW_BYTES <= differing_rows * AFFORDABLE_ROW_BYTES
}

/// How often `amount` must be halved to be at most `most`.
pub(crate) fn halvings(amount: f64, most: f64) -> u32 {
    ((amount / most).log2().ceil() as u32).min(Part::MAX_DEPTH)
}

/// What is left of `amount` after halving it so often.
pub(crate) fn share(amount: f64, halvings: u32) -> f64 {
    amount / f64::from(halvings).exp2()
}

/// How far a part's count of elements strays from its mean. Changed rows bring them in pairs.
pub(super) fn deviation(load: f64) -> f64 {
    (2.0 * load).sqrt()
}
