//! Runs the windows of all families together, as many at a time as memory allows.

use std::sync::Arc;
use std::time::Duration;

use rocksync_sketch::{Digest, Part};

use super::route::{Route, share};
use super::window::{Span, Window, digests_do_not_add_up};
use super::{Found, Goal, Pairing, Round, Votes, blame};
use crate::Error;
use crate::parallel::try_map;
use crate::wire::link::Answers;

/// No window begins once those under way may hold this much from each side.
const MEMORY_BUDGET: usize = 32 << 20;
/// How many rows may be crowded into later windows, by chance or by choice of keys.
const UNEVEN_ROWS: f64 = 16e6;

pub(super) struct Windows {
    goal: Goal,
    sides: usize,
    routes: Vec<(Arc<Pairing>, Route)>,
    /// The route, and the index in it, of the next window to begin.
    next: (usize, u32),
    /// The pieces of windows that were split. They go first, so they stay few.
    pieces: Vec<Span>,
    active: Vec<Active>,
    /// For each route, how many windows have digests, and each member's digest less theirs.
    unaccounted: Vec<(u64, Vec<Digest>)>,
    /// How many families' worth of hashes is done.
    compared: f64,
    pub(super) decode_time: Duration,
}

struct Active {
    window: Window,
    /// Its route, unless it is a piece or its digests are counted already.
    uncounted: Option<usize>,
    /// The queries that wait to be sent.
    queries: Round,
    /// How many answers are due to it from each side, if it is in the round under way.
    due: Option<Vec<usize>>,
}

impl Windows {
    pub(super) fn new(routes: Vec<(Arc<Pairing>, Route)>, goal: Goal, sides: usize) -> Self {
        Self {
            goal,
            sides,
            unaccounted: routes
                .iter()
                .map(|(family, _)| (0, family.members.digests()))
                .collect(),
            routes,
            next: (0, 0),
            pieces: Vec::new(),
            active: Vec::new(),
            compared: 0.0,
            decode_time: Duration::ZERO,
        }
    }

    /// Goes back to the beginning, to find the same rows again.
    pub(super) fn restart(&mut self) {
        *self = Self::new(std::mem::take(&mut self.routes), self.goal, self.sides);
    }

    /// The share of the work that is done.
    pub(super) fn compared(&self) -> f64 {
        let under_way: f64 = self.active.iter().map(|a| a.window.share_done()).sum();
        match self.routes.len() {
            0 => 1.0,
            families => ((self.compared + under_way) / families as f64).min(1.0),
        }
    }

    /// The next round's queries, or `None` once every window is done.
    pub(super) fn ask(&mut self, page_len: usize) -> Result<Option<Round>, Error> {
        self.begin_windows(page_len)?;
        if self.active.is_empty() {
            for ((family, _), (_, rests)) in self.routes.iter().zip(&self.unaccounted) {
                if let Some(member) = rests.iter().position(|rest| *rest != Digest::default()) {
                    let side = family.members.get(member).side;
                    return Err(blame(side)(digests_do_not_add_up()));
                }
            }
            return Ok(None);
        }
        // Windows that need only the near side go ahead, so that all share the next far round.
        let far = self.goal.far();
        let is_near_only =
            |active: &Active| far.is_some_and(|far| active.queries.0[far].is_empty());
        let near_only = self.active.iter().any(is_near_only);
        let mut round = Round::new(self.sides);
        for active in &mut self.active {
            if !near_only || is_near_only(active) {
                let queries = std::mem::replace(&mut active.queries, Round::new(self.sides));
                active.due = Some(queries.0.iter().map(Vec::len).collect());
                round = round.and(queries);
            }
        }
        Ok(Some(round))
    }

    /// Takes a round's answers, and gives or counts the rows that they prove to differ.
    pub(super) fn advance(
        &mut self,
        replies: &mut [Answers],
        page_len: usize,
        votes: &mut Votes,
    ) -> Result<Vec<Found>, Error> {
        let dealt = self.active.iter_mut().map(|Active { window, due, .. }| {
            let due = due.take().map(|due| {
                let sides = replies.iter_mut().zip(due);
                Vec::from_iter(sides.map(|(answers, due)| answers.split_front(due)))
            });
            (window, due)
        });
        let advances = try_map(dealt.collect(), |(window, replies)| {
            replies
                .map(|mut replies| window.advance(&mut replies))
                .transpose()
        })?;
        let mut found = Vec::new();
        for (mut active, advance) in std::mem::take(&mut self.active).into_iter().zip(advances) {
            let Some(advance) = advance else {
                self.active.push(active);
                continue;
            };
            self.account(&mut active)?;
            found.extend(advance.found);
            votes.add(advance.votes);
            if let Some(pieces) = advance.remains {
                let width = |span: &Span| share(1.0, span.part.depth());
                self.compared += width(&active.window.span) - pieces.iter().map(width).sum::<f64>();
                self.decode_time += active.window.decode_time;
                self.pieces.extend(pieces);
            } else {
                active.queries = active.window.ask(page_len)?;
                self.active.push(active);
            }
        }
        Ok(found)
    }

    /// The windows of a family must add up to the digest that the exchange began with.
    fn account(&mut self, active: &mut Active) -> Result<(), Error> {
        let digests = active.window.span.digests.as_ref();
        let Some((route, digests)) = active.uncounted.take().zip(digests) else {
            return Ok(());
        };
        let (windows, rest) = &mut self.unaccounted[route];
        let (family, Route { depth, .. }) = &self.routes[route];
        *windows += 1;
        family.members.each(|member| {
            // Hashes are even, so a peer that claims countless rows must keep showing some.
            let claimed = family.members.get(member).digest.rows;
            let due = share(claimed as f64, *depth) * *windows as f64;
            let shown = (claimed - rest[member].rows) as f64 + digests[member].rows as f64;
            if digests[member].rows > rest[member].rows || 2.0 * shown + UNEVEN_ROWS < due {
                return Err(digests_do_not_add_up());
            }
            rest[member] -= digests[member];
            Ok(())
        })?;
        Ok(())
    }

    fn begin_windows(&mut self, page_len: usize) -> Result<(), Error> {
        let mut held: usize = self.active.iter().map(|a| a.window.allowance).sum();
        // The budget is for each side, and a poll may have 64, so it takes one window at a time.
        while held == 0 || (held < MEMORY_BUDGET && self.goal != Goal::Votes) {
            let piece = self.pieces.pop().map(|span| (span, None));
            let Some((span, uncounted)) = piece.or_else(|| self.next_span()) else {
                break;
            };
            let window = Window::new(span, self.goal)?;
            held += window.allowance;
            self.active.push(Active {
                queries: window.ask(page_len)?,
                window,
                uncounted,
                due: None,
            });
        }
        Ok(())
    }

    fn next_span(&mut self) -> Option<(Span, Option<usize>)> {
        let (at, index) = self.next;
        let (family, route) = self.routes.get(at)?;
        let part = Part::new(route.depth, index)?;
        self.next = match part.last() == Part::WHOLE.last() {
            true => (at + 1, 0),
            false => (at, index + 1),
        };
        let span = Span {
            family: Arc::clone(family),
            part,
            elements: share(route.elements, route.depth),
            sketching: route.sketching.clone(),
            start: route.start.clone(),
            digests: (part == Part::WHOLE).then(|| family.members.digests()),
            long_keys: false,
            from: Arc::default(),
        };
        Some((span, Some(at)))
    }
}
