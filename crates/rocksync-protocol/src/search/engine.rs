//! The search itself, for two sides or many: estimate each family's difference, then find it.

use std::sync::Arc;
use std::time::Duration;

use super::estimate::{Estimate, Estimated};
use super::route::Route;
use super::windows::Windows;
use super::{Agreement, Found, Pairing, Round, Terms, Votes};
use crate::Error;
use crate::wire::MAX_QUERIES;
use crate::wire::link::Answers;

/// The most families estimated in one round. Each takes two queries.
const TALLIES_PER_ROUND: usize = MAX_QUERIES / 2;

pub(crate) struct Search {
    terms: Terms,
    sides: usize,
    /// Families whose difference is still to be estimated, and those in the round under way.
    estimates: Vec<Estimate>,
    asked: Vec<Estimate>,
    routes: Vec<(Arc<Pairing>, Route)>,
    /// They begin once every family has its route.
    windows: Option<Windows>,
    /// The count so far, if that is the goal.
    pub(crate) votes: Votes,
}

impl Search {
    pub(crate) fn new(agreement: &Agreement, terms: Terms) -> Result<Self, Error> {
        let mut routes = Vec::new();
        let mut estimates = Vec::new();
        for family in agreement.families.iter().filter(|family| family.differs()) {
            match Route::without_estimate(family, terms.goal) {
                Some(route) => routes.push((Arc::clone(family), route)),
                None => estimates.push(Estimate::new(Arc::clone(family), &terms)?),
            }
        }
        Ok(Self {
            terms,
            sides: agreement.sides,
            estimates,
            asked: Vec::new(),
            routes,
            windows: None,
            votes: Votes::new(agreement.sides),
        })
    }

    /// Before it begins, has it scan the left side of each family that is empty on the right.
    pub(super) fn copy_into_empty_families(&mut self) {
        for (family, route) in &mut self.routes {
            if let Some(copy) = Route::copy(family) {
                *route = copy;
            }
        }
    }

    pub(super) fn is_estimating(&self) -> bool {
        !self.estimates.is_empty()
    }

    /// The share of the work that is done.
    pub(crate) fn compared(&self) -> f64 {
        self.windows.as_ref().map_or(0.0, Windows::compared)
    }

    pub(super) fn decode_time(&self) -> Duration {
        (self.windows.as_ref()).map_or(Duration::ZERO, |windows| windows.decode_time)
    }

    /// Once it is done, makes it find the same rows again.
    pub(super) fn restart(&mut self) {
        self.windows.iter_mut().for_each(Windows::restart);
    }

    /// The next round's queries, or `None` once it is done. A scan takes `page_len` bytes at a time.
    pub(crate) fn ask(&mut self, page_len: usize) -> Result<Option<Round>, Error> {
        if self.is_estimating() {
            let rest = self.estimates.len().saturating_sub(TALLIES_PER_ROUND);
            self.asked = self.estimates.split_off(rest);
            let rounds = self.asked.iter().map(Estimate::ask);
            return Ok(Some(rounds.fold(Round::new(self.sides), Round::and)));
        }
        let windows = self.windows.get_or_insert_with(|| {
            self.routes.sort_by_key(|(family, _)| family.number);
            let routes = std::mem::take(&mut self.routes);
            Windows::new(routes, self.terms.goal, self.sides)
        });
        windows.ask(page_len)
    }

    /// Takes each side's answers. It gives or counts the rows that they prove to differ.
    pub(crate) fn advance(
        &mut self,
        replies: &mut [Answers],
        page_len: usize,
    ) -> Result<Vec<Found>, Error> {
        if let Some(windows) = &mut self.windows {
            return windows.advance(replies, page_len, &mut self.votes);
        }
        for estimate in std::mem::take(&mut self.asked) {
            let family = Arc::clone(&estimate.family);
            match estimate.advance(replies, &self.terms)? {
                Estimated::Routed(route) => self.routes.push((family, route)),
                Estimated::Again(estimate) => self.estimates.push(estimate),
            }
        }
        Ok(Vec::new())
    }
}
