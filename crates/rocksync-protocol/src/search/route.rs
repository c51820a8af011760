//! Chooses the cheapest way to find a family's difference.

use rocksync_sketch::{Digest, Element, Part, Sketch};

use super::schedule::{Schedule, Task};
use super::sketching::Sketching;
use super::{Goal, Pairing, Terms};
use crate::Error;

/// About what it costs to list a row, to ask after an element, and to be told its key, if short.
pub(super) const LISTED_ROW_BYTES: f64 = 36.0;
const SOUGHT_BYTES: f64 = 7.0;
const KEY_BYTES: f64 = 18.0;
/// And what a poll adds for each element: its key both ways, and a fingerprint.
const POLLED_BYTES: f64 = 36.0;
/// Listing is the fastest route, so it is taken whenever a differing row costs no more than this.
const AFFORDABLE_ROW_BYTES: f64 = 38.0;
/// The share of an estimate that can be counted on.
const SURE_SHARE: f64 = 0.7;
/// This few rows cost about as much to list as to estimate and sketch.
pub(crate) const FEW_ROWS: u64 = 16;
/// A smaller family is listed in one round trip, where a scan can take two to be refused.
const MIN_COPIED_ROWS: u64 = 4096;
/// Up to 100 rows, and the error of their estimate, a round trip is worth more than the bytes of a
/// second try.
const ONE_TRY_ROWS: f64 = 140.0;

/// The most elements expected in a window, and the most rows in one that is listed or re-sketched.
pub(super) const WINDOW_ELEMENTS: f64 = 8192.0;
const LISTED_WINDOW_ROWS: f64 = 16_384.0;
const RESKETCHED_WINDOW_ROWS: f64 = 1_048_576.0;

/// How a family is compared.
#[derive(Clone)]
pub(super) struct Route {
    /// The depth of its windows.
    pub(super) depth: u32,
    /// About how many elements of the whole family lie between the first member and the farthest.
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

/// About how many elements lie between the first member and the others.
#[derive(Clone, Copy)]
pub(super) struct Size {
    pub(super) largest: u64,
    /// Their sum over the largest, which is 1 for two sides.
    spread: f64,
}

impl Size {
    pub(super) fn new(estimates: &[u64]) -> Self {
        let largest = estimates.iter().copied().max().unwrap_or(0);
        let sum: f64 = estimates.iter().map(|&estimate| estimate as f64).sum();
        Self {
            largest,
            spread: (sum / largest.max(1) as f64).max(1.0),
        }
    }
}

/// The members' counts of rows.
#[derive(Clone, Copy)]
pub(super) struct Rows {
    pub(super) fewest: u64,
    most: u64,
    /// Those that a listing is priced by: the far side's, or else the most.
    pub(super) far: u64,
}

impl Rows {
    pub(super) fn new(digests: &[Digest], goal: Goal) -> Self {
        let counts = || digests.iter().map(|digest| digest.rows);
        let most = counts().max().unwrap_or(0);
        Self {
            fewest: counts().min().unwrap_or(0),
            most,
            far: goal.far().map_or(most, |far| digests[far].rows),
        }
    }

    fn gap(self) -> f64 {
        (self.most - self.fewest) as f64
    }
}

impl Route {
    /// The route of a family whose row counts alone show that listing it is best.
    pub(super) fn without_estimate(family: &Pairing, goal: Goal) -> Option<Self> {
        let rows = Rows::new(&family.members.digests(), goal);
        (rows.fewest == 0 || rows.far <= FEW_ROWS || is_affordable(rows.far, rows.gap()))
            .then(|| Self::listing(rows.most, rows.gap()))
    }

    /// The route of a family whose difference has about this size.
    pub(super) fn new(family: &Pairing, size: Size, terms: &Terms) -> Result<Self, Error> {
        let rows = Rows::new(&family.members.digests(), terms.goal);
        let far_rows = rows.far as f64;
        let all_rows = rows.fewest as f64 + rows.most as f64;
        let gap = rows.gap();
        let elements = (size.largest as f64).min(all_rows).max(gap).max(1.0);
        // Each element beyond the gap may be half of a changed row.
        let changed = (elements - gap) / 2.0;
        let kept = Sketching::kept(family, elements, terms);
        // Past the kept sketch, the other route reads as much and is slower.
        let sure = if kept.is_some() { SURE_SHARE } else { 1.0 };
        if is_affordable(rows.far, gap + sure * changed) {
            return Ok(Self::listing(rows.most, elements));
        }
        let mut depth = halvings(elements * size.spread, WINDOW_ELEMENTS);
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
                if terms.far_decodes && kept.scheme.nests() {
                    schedule = task.schedule();
                }
                kept
            }
            None => {
                depth = depth.max(halvings(all_rows / 2.0, RESKETCHED_WINDOW_ROWS));
                Sketching::from_ledger(share(elements, depth), terms)?
            }
        };
        let far_surplus = 2.0 * far_rows - all_rows;
        let mut naming =
            (elements + far_surplus) / 2.0 * SOUGHT_BYTES + far_surplus.max(0.0) * KEY_BYTES;
        if terms.goal == Goal::Votes {
            naming += elements * POLLED_BYTES;
        }
        let window_bytes = sketching.expected_bytes(depth, share(elements, depth))?;
        let bytes = window_bytes / share(1.0, depth) + naming;
        if far_rows * LISTED_ROW_BYTES <= bytes {
            return Ok(Self::listing(rows.most, elements));
        }
        Ok(Self {
            depth,
            elements,
            sketching: Some(sketching),
            start: schedule.map_or(Start::Open, Start::Scheduled),
        })
    }

    /// The route of a family of two members, if the difference of their first sketches decodes.
    pub(super) fn at_once(
        sketching: Sketching,
        difference: &dyn Sketch,
        estimate: u64,
    ) -> Option<Self> {
        // A small sketch that is overfull often decodes, as some other set.
        let list = (difference.decode().ok()).filter(|list| estimate <= 2 * list.len() as u64 + 8);
        list.map(|list| {
            let mut elements = Vec::from_iter(list.into_iter().map(|decoded| decoded.element));
            elements.sort_unstable();
            elements.dedup();
            Self {
                depth: 0,
                elements: elements.len().max(1) as f64,
                sketching: Some(sketching),
                start: Start::Decoded(elements),
            }
        })
    }

    /// The route of a repair into an empty family, if it is large enough to gain by one.
    pub(super) fn copy(family: &Pairing) -> Option<Self> {
        let digests = family.digests();
        (digests.right.rows == 0 && digests.left.rows >= MIN_COPIED_ROWS).then_some(Self {
            depth: 0,
            elements: digests.left.rows as f64,
            sketching: None,
            start: Start::Copy,
        })
    }

    fn listing(rows: u64, elements: f64) -> Self {
        Self {
            depth: halvings(rows as f64, LISTED_WINDOW_ROWS),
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

fn is_affordable(far_rows: u64, differing_rows: f64) -> bool {
    far_rows as f64 * LISTED_ROW_BYTES <= differing_rows * AFFORDABLE_ROW_BYTES
}

/// How often `amount` must be halved to be at most `most`.
pub(super) fn halvings(amount: f64, most: f64) -> u32 {
    ((amount / most).log2().ceil() as u32).min(Part::MAX_DEPTH)
}

/// What is left of `amount` after halving it so often.
pub(super) fn share(amount: f64, halvings: u32) -> f64 {
    amount / f64::from(halvings).exp2()
}

/// How far a part's count of elements strays from its mean. Changed rows bring them in pairs.
pub(super) fn deviation(load: f64) -> f64 {
    (2.0 * load).sqrt()
}
