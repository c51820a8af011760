//! Lists the elements that differ in a window, asking for more only where a part does not decode.
//!
//! A part that fails first grows, if its scheme nests, so that no byte already sent is wasted.
//! At its ceiling it splits: one half is asked for, and the other is what remains. A [`Schedule`]
//! ends this early, and leaves the last few parts to the far side.
//!
//! Of many members, each is asked for the same sketches once, and a part has decoded when it has
//! between the first member and every other.

use std::time::{Duration, Instant};

use rocksync_sketch::{Element, KeyHash, Params, Part, Sketch};

use super::Round;
use super::members::Members;
use super::route::{deviation, share};
use super::schedule::{Room, Schedule};
use super::sketching::Sketching;
use crate::Error;
use crate::parallel::try_map;
use crate::wire::link::{Answers, next_answer, of_len};
use crate::wire::{MAX_DECODED, MAX_LIST_LEN, Parts, Query, Shape};

const MAX_ROUNDS: usize = 10;
/// By how many deviations a part grows each time. Most parts need little more; the last few are
/// given plenty, which costs few bytes and saves round trips.
const GROWTH: [f64; 4] = [1.0, 1.6, 3.5, 8.0];
/// The most that a part grows to beyond what is kept.
const MAX_GROWN: usize = 4096;
/// This much capacity decodes sooner than other threads would wake.
const QUICK_DECODE: usize = 512;

/// One of something for each member but the first: what lies between it and the first.
type Between<T> = Vec<T>;

pub(super) struct Decoder {
    sketching: Sketching,
    /// `None` once it has run out.
    schedule: Option<Schedule>,
    /// The most parts that may be left as stragglers. More show that the estimate was far too low.
    max_stragglers: usize,
    /// Parts that have not decoded. They fail in step, so they have one depth and one capacity.
    open: Vec<OpenPart>,
    capacity: usize,
    /// The elements expected in a part at first.
    load: f64,
    rounds: usize,
    /// How many more bytes are worth asking for.
    budget: usize,
    elements: Between<Vec<Element>>,
    pub(super) time: Duration,
}

struct OpenPart {
    part: Part,
    /// What each member has sent of its sketch. It is empty until they have.
    bytes: Vec<Vec<u8>>,
    /// If the part is a lower half: the upper half, and the difference over both.
    sibling: Option<(Part, Between<Box<dyn Sketch>>)>,
}

impl OpenPart {
    fn new(part: Part) -> Self {
        Self {
            part,
            bytes: Vec::new(),
            sibling: None,
        }
    }
}

enum Attempt {
    Decoded(Between<Vec<Element>>),
    Failed(OpenPart, Between<Box<dyn Sketch>>),
}

pub(super) enum Decoding {
    More,
    /// Elements that ascend and are not verified yet, and the sketches that the stragglers need.
    Listed(Between<Vec<Element>>, Option<(Shape, Parts)>),
    GaveUp,
}

impl Decoder {
    pub(super) fn new(
        sketching: Sketching,
        schedule: Option<Schedule>,
        window: Part,
        elements: f64,
        budget: usize,
    ) -> Self {
        let (levels, capacity) = match schedule {
            Some(schedule) => (schedule.depth - window.depth(), schedule.first),
            None => sketching.first_request(window.depth(), elements),
        };
        let open = Vec::from_iter(window.split(levels).map(OpenPart::new));
        Self {
            sketching,
            schedule,
            max_stragglers: 4 + open.len() / 3,
            open,
            capacity,
            load: share(elements, levels),
            rounds: 0,
            budget,
            elements: Vec::new(),
            time: Duration::ZERO,
        }
    }

    fn params(&self) -> Params {
        self.sketching.params.with_capacity(self.capacity)
    }

    /// How many bytes of each part's sketch are here already, and how many are missing.
    fn held_and_missing(&self) -> Result<(usize, usize), Error> {
        let held = (self.open.first().and_then(|open| open.bytes.first())).map_or(0, Vec::len);
        let len = self.sketching.scheme.encoded_len(self.params())?;
        Ok((held, len.saturating_sub(held)))
    }

    pub(super) fn ask(&self, members: &Members) -> Result<Round, Error> {
        let (skip, _) = self.held_and_missing()?;
        let query = |family| Query::Sketches {
            family,
            shape: self.sketching.shape(self.capacity),
            skip,
            parts: Parts(self.open.iter().map(|open| open.part).collect()),
        };
        Ok(members.ask(|_, family| [query(family)]))
    }

    pub(super) fn advance(
        &mut self,
        members: &Members,
        replies: &mut [Answers],
    ) -> Result<Decoding, Error> {
        let (_, missing) = self.held_and_missing()?;
        let total = missing * self.open.len();
        for open in &mut self.open {
            open.bytes.resize(members.len(), Vec::new());
        }
        members.read(replies, |member, answers| {
            let bytes = of_len(next_answer!(answers, Sketches)?, total)?;
            for (open, more) in self.open.iter_mut().zip(bytes.chunks(missing.max(1))) {
                open.bytes[member].extend_from_slice(more);
            }
            Ok(())
        })?;
        self.elements.resize(members.len() - 1, Vec::new());
        self.budget = self.budget.saturating_sub(total);
        self.rounds += 1;

        let open = std::mem::take(&mut self.open);
        let parts = open.len();
        let attempt = |open| {
            let started = Instant::now();
            Ok((self.attempt(members, open)?, started.elapsed()))
        };
        let attempts = if open.len() * self.capacity * self.elements.len() <= QUICK_DECODE {
            open.into_iter().map(attempt).collect()
        } else {
            try_map(open, attempt)
        }?;
        let mut failed = Vec::new();
        for (attempts, time) in attempts {
            self.time += time;
            for attempt in attempts {
                match attempt {
                    Attempt::Decoded(lists) => {
                        for (elements, list) in self.elements.iter_mut().zip(lists) {
                            elements.extend(list);
                        }
                    }
                    Attempt::Failed(open, difference) => failed.push((open, difference)),
                }
            }
        }
        let decoded = self.elements.iter().map(Vec::len).sum();
        if decoded > MAX_LIST_LEN {
            return Ok(Decoding::GaveUp);
        }
        if failed.is_empty() {
            return Ok(self.list(None));
        }
        if self.rounds == 1 {
            self.schedule = (self.schedule).map(|first| first.refit(parts, failed.len(), decoded));
        }
        if let Some(schedule) = self.schedule {
            if self.capacity < schedule.second {
                self.capacity = schedule.second;
                self.open = failed.into_iter().map(|(open, _)| open).collect();
                return Ok(Decoding::More);
            }
            self.schedule = None;
            let Room { levels, capacity } = schedule.last;
            let pieces = failed.iter().flat_map(|(open, _)| open.part.split(levels));
            let parts = Parts(pieces.collect());
            if failed.len() <= self.max_stragglers && parts.0.len() * capacity <= MAX_DECODED {
                return Ok(self.list(Some((self.sketching.shape(capacity), parts))));
            }
        }
        self.retry(failed)
    }

    fn list(&mut self, stragglers: Option<(Shape, Parts)>) -> Decoding {
        for elements in &mut self.elements {
            elements.sort_unstable();
            elements.dedup();
        }
        Decoding::Listed(std::mem::take(&mut self.elements), stragglers)
    }

    fn attempt(&self, members: &Members, mut open: OpenPart) -> Result<Vec<Attempt>, Error> {
        let differences = self
            .sketching
            .differences(members, self.capacity, &open.bytes)?;
        let mut upper = None;
        if let Some((part, mut rest)) = open.sibling.take() {
            for (rest, lower) in rest.iter_mut().zip(&differences) {
                rest.subtract(&**lower)?;
            }
            upper = Some(decode(OpenPart::new(part), rest));
        }
        Ok([decode(open, differences)]
            .into_iter()
            .chain(upper)
            .collect())
    }

    fn retry(
        &mut self,
        failed: Vec<(OpenPart, Between<Box<dyn Sketch>>)>,
    ) -> Result<Decoding, Error> {
        let (first, _) = &failed[0];
        let depth = first.part.depth();
        // An upper half has no bytes of its own to build on.
        let whole = failed.iter().all(|(open, _)| !open.bytes.is_empty());
        if let Some(capacity) = self.grown(depth).filter(|_| whole) {
            self.capacity = capacity;
            self.open = failed.into_iter().map(|(open, _)| open).collect();
        } else {
            for (open, difference) in failed {
                let mut halves = open.part.split(1);
                let (Some(lower), Some(upper)) = (halves.next(), halves.next()) else {
                    return Ok(Decoding::GaveUp);
                };
                self.open.push(OpenPart {
                    sibling: Some((upper, difference)),
                    ..OpenPart::new(lower)
                });
            }
        }
        let (_, missing) = self.held_and_missing()?;
        let worthwhile = self.rounds < MAX_ROUNDS
            && self.open.len() <= MAX_LIST_LEN
            && missing * self.open.len() <= self.budget;
        Ok(if worthwhile {
            Decoding::More
        } else {
            Decoding::GaveUp
        })
    }

    /// The next capacity of parts at `depth`, or `None` if they should split instead.
    fn grown(&self, depth: u32) -> Option<usize> {
        let Sketching {
            scheme,
            params,
            kept_depth,
            ..
        } = &self.sketching;
        // Growing past the kept capacity reads the ledger, so a part that spans shards splits.
        let spans_shards = kept_depth.is_some_and(|kept| depth < kept);
        let ceiling = if spans_shards || self.capacity < params.capacity {
            params.capacity
        } else {
            (3 * self.load as usize + 64).min(MAX_GROWN)
        };
        if !scheme.nests() || self.capacity >= ceiling {
            return None;
        }
        // The second term is for the error of the estimate.
        let deviation = deviation(self.load).max(0.1 * self.load).max(2.0);
        let step = GROWTH
            .get(self.rounds - 1)
            .map_or(self.capacity as f64, |g| g * deviation);
        let next = (self.capacity + step as usize).next_multiple_of(2);
        let next = if next + deviation as usize > ceiling {
            ceiling
        } else {
            next
        };
        (scheme.encoded_len(params.with_capacity(next)).is_ok()).then_some(next)
    }
}

/// An element outside the part shows at no cost that an overfull sketch decoded wrongly.
fn decode(open: OpenPart, differences: Between<Box<dyn Sketch>>) -> Attempt {
    let inside = |element: &Element| open.part.contains(KeyHash::of(*element));
    let lists = differences.iter().map(|difference| {
        let list = Vec::from_iter(difference.decode().ok()?.into_iter().map(|d| d.element));
        list.iter().all(inside).then_some(list)
    });
    match lists.collect() {
        Some(lists) => Attempt::Decoded(lists),
        None => Attempt::Failed(open, differences),
    }
}
