//! Sizes each request for kept sketches, so that a search ends in a set number of round trips.
//!
//! Parts are tried once or twice, at the capacities that cost the fewest bytes on average. Those
//! that still fail are stragglers, and get so much room that all of them decode. A first try of
//! many parts measures the difference better than the tally did, so the rest is sized again by it.

use super::route::{deviation, share};
use crate::wire::MAX_DECODED_PART;

/// The least and the most elements expected in a part. Fewer are uneven, and more decode slowly.
const MIN_LOAD: f64 = 5.0;
const MAX_LOAD: f64 = 24.0;
/// The share of the kept capacity that a part is expected to fill, at most.
const MAX_FILL: f64 = 0.75;
/// The most capacity of a try.
const MAX_TRIED: usize = 64;
/// The chance that some straggler of a family does not decode, if the estimate is this much too low.
const RISK: f64 = 1e-4;
const UNDERESTIMATE: f64 = 1.2;
/// By how many deviations a count of elements from a first try may be too low.
const COUNT_DEVIATIONS: f64 = 4.0;
/// How much more a straggler counts than its bytes: if it is sketched from the ledger, and if there
/// are too few parts for their luck to even out.
const LEDGER_WEIGHT: f64 = 2.0;
const LUCK_WEIGHT: f64 = 4.0;

#[derive(Clone, Copy)]
pub(super) struct Schedule {
    /// The depth of the parts.
    pub(super) depth: u32,
    pub(super) first: usize,
    /// It equals `first` if there is one try.
    pub(super) second: usize,
    pub(super) last: Room,
    task: Task,
}

/// How often a straggler is halved, and the capacity of each piece.
#[derive(Clone, Copy)]
pub(super) struct Room {
    pub(super) levels: u32,
    pub(super) capacity: usize,
}

/// A difference, and the sketches that both sides keep.
#[derive(Clone, Copy)]
pub(super) struct Task {
    pub(super) elements: f64,
    pub(super) tries_twice: bool,
    pub(super) window_depth: u32,
    pub(super) kept_depth: u32,
    pub(super) kept_capacity: usize,
}

impl Schedule {
    /// Sizes what follows a first try, in which `failed` of `parts` did not decode and the others
    /// had `decoded` elements. It is unchanged if those are too few to go by.
    pub(super) fn refit(self, parts: usize, failed: usize, decoded: usize) -> Self {
        let mut load = share(self.task.elements, self.depth);
        // What a failed part holds depends a little on the load, so a few passes settle both.
        for _ in 0..4 {
            let unseen = failed as f64 * mean_overflowing(load, self.first);
            load = (decoded as f64 + unseen) / parts as f64;
        }
        let count = load * parts as f64;
        let margin = 1.0 + COUNT_DEVIATIONS * deviation(count) / count;
        let task = Task {
            elements: load / share(1.0, self.depth),
            ..self.task
        };
        let is_better = margin < UNDERESTIMATE && failed < parts;
        let refitted = is_better.then(|| task.cheapest_at(self.depth, margin, Some(self.first)));
        refitted.flatten().map_or(self, |(_, schedule)| schedule)
    }
}

impl Task {
    /// `None` if the kept shards are too full.
    pub(super) fn schedule(&self) -> Option<Schedule> {
        let most = MAX_LOAD.min(MAX_FILL * self.kept_capacity as f64);
        let mut options = Vec::new();
        for depth in self.window_depth..=self.kept_depth {
            let load = share(self.elements, depth);
            if load <= most && (load >= MIN_LOAD || options.is_empty()) {
                options.extend(self.cheapest_at(depth, UNDERESTIMATE, None));
            }
        }
        cheapest(options).map(|(_, schedule)| schedule)
    }

    /// With its cost, in units of capacity. There may be `margin` times as many elements as expected.
    fn cheapest_at(
        &self,
        depth: u32,
        margin: f64,
        tried: Option<usize>,
    ) -> Option<(f64, Schedule)> {
        let load = share(self.elements, depth);
        let (straggler_cost, last) = self.room_at(depth, margin)?;
        let weight = if self.tries_twice { 1.0 } else { LUCK_WEIGHT };
        let mut most = self.kept_capacity.min(MAX_TRIED);
        if last.levels == 0 {
            most = most.min(last.capacity - 1);
        }
        let tries = Vec::from_iter(overflows(load).take_while(|(capacity, _)| *capacity <= most));
        let mut options = Vec::new();
        for (at, &(first, first_fails)) in tries.iter().enumerate() {
            if tried.is_some_and(|tried| tried != first) {
                continue;
            }
            let seconds = if self.tries_twice { tries.len() } else { 1 };
            for &(second, second_fails) in tries[at..].iter().take(seconds) {
                let cost = first as f64
                    + first_fails * (second - first) as f64
                    + second_fails * straggler_cost * weight;
                let schedule = Schedule {
                    depth,
                    first,
                    second,
                    last,
                    task: *self,
                };
                options.push((cost / share(1.0, depth), schedule));
            }
        }
        cheapest(options)
    }

    /// The room for a straggler at `depth`, with its cost.
    fn room_at(&self, depth: u32, margin: f64) -> Option<(f64, Room)> {
        let room = |levels: u32| {
            let depth = depth + levels;
            let load = margin * share(self.elements, depth);
            let (capacity, _) = (overflows(load))
                .take_while(|(capacity, _)| *capacity <= MAX_DECODED_PART)
                .find(|(_, chance)| *chance <= share(RISK, depth))?;
            let cost = capacity as f64 / share(1.0, levels);
            let room = Room { levels, capacity };
            match capacity <= self.kept_capacity {
                true => Some((cost, room)),
                // More than is kept reads the ledger, which is short only for a single shard.
                false => (depth == self.kept_depth).then_some((LEDGER_WEIGHT * cost, room)),
            }
        };
        cheapest((0..=(self.kept_depth - depth).min(3)).filter_map(room))
    }
}

fn cheapest<T>(options: impl IntoIterator<Item = (f64, T)>) -> Option<(f64, T)> {
    options.into_iter().min_by(|a, b| a.0.total_cmp(&b.0))
}

/// The elements expected in a part with this load, given that they exceed an even `capacity`.
fn mean_overflowing(load: f64, capacity: usize) -> f64 {
    let mut chances = (overflows(load).take(MAX_DECODED_PART / 2))
        .skip_while(|(at, _)| *at < capacity)
        .map(|(_, chance)| chance);
    let overflows = chances.next().unwrap_or(0.0).max(f64::EPSILON);
    capacity as f64 + 2.0 * (1.0 + chances.sum::<f64>() / overflows)
}

/// Each even capacity, and the chance that a part with this load exceeds it. Rows fall into parts
/// by Poisson's law, and at worst each brings two elements.
fn overflows(load: f64) -> impl Iterator<Item = (usize, f64)> {
    let mean = load / 2.0;
    let mut exactly = (-mean).exp();
    let mut more = 1.0 - exactly;
    (1..).map(move |rows: usize| {
        exactly *= mean / rows as f64;
        more -= exactly;
        (2 * rows, more.max(0.0))
    })
}
