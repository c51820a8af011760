//! From open views to the rows that differ: estimate, search, and confirm by a second look.

use std::sync::Arc;
use std::time::Duration;

use rocksync_sketch::Side;

use super::estimate::{Estimate, Estimated};
use super::route::{Route, Schemes};
use super::windows::Search;
use super::{
    Agreement, Flow, Found, Pair, Pairing, Queries, Replies, SIDES, ask_about, other, take_batch,
};
use crate::wire::link::{next_answer, of_len};
use crate::wire::{FULL_LEN, MAX_QUERIES, Protocol, Query};
use crate::{DiffOptions, DiffReport, Error};

/// The most families estimated in one round. Each takes two queries.
const TALLIES_PER_ROUND: usize = MAX_QUERIES / 2;

pub(crate) struct Comparison {
    near: Side,
    schemes: Schemes,
    confirm_after: Option<Duration>,
    /// Families whose difference is still to be estimated.
    estimates: Vec<Estimate>,
    routes: Vec<(Arc<Pairing>, Route)>,
    search: Option<Search>,
    /// Rows that the search has found, and that are not yet passed on.
    found: std::vec::IntoIter<Found>,
    state: State,
    /// How many bytes of rows to scan at a time.
    pub(crate) page_len: usize,
    /// Its counts of rows. The rest is for the caller to fill in.
    pub(crate) report: DiffReport,
}

/// What the next answers are for.
enum State {
    Idle,
    Tallies(Vec<Estimate>),
    Waiting,
    Windows,
    Recheck(Vec<Found>),
}

impl Comparison {
    pub(crate) fn new(
        agreement: &Agreement,
        options: &DiffOptions,
        near: Side,
        far_protocol: Protocol,
    ) -> Result<Self, Error> {
        let registry = options.registry.clone().unwrap_or_default();
        let forced = options.scheme.as_ref().map(|name| registry.get(name));
        let schemes = Schemes {
            forced: forced.transpose()?,
            registry,
            far_decodes: far_protocol != Protocol::V1,
        };
        let mut routes = Vec::new();
        let mut estimates = Vec::new();
        for family in agreement.families.iter().filter(|family| family.differs()) {
            match Route::without_estimate(family, other(near)) {
                Some(route) => routes.push((Arc::clone(family), route)),
                None => estimates.push(Estimate::new(Arc::clone(family), &schemes)?),
            }
        }
        let differs = !routes.is_empty() || !estimates.is_empty();
        Ok(Self {
            near,
            schemes,
            confirm_after: options.confirm_after.filter(|_| differs),
            estimates,
            routes,
            search: None,
            found: Vec::new().into_iter(),
            state: State::Idle,
            page_len: FULL_LEN,
            report: DiffReport {
                families: agreement
                    .families
                    .iter()
                    .map(|f| f.name.to_string())
                    .collect(),
                left_out: agreement.left_out.clone(),
                absent: agreement.absent(),
                ..DiffReport::default()
            },
        })
    }

    /// Before it begins, has it scan the left side of each family that is empty on the right.
    pub(crate) fn copy_into_empty_families(&mut self) {
        for (family, route) in &mut self.routes {
            if let Some(copy) = Route::copy(family) {
                *route = copy;
            }
        }
    }

    pub(crate) fn compared(&self) -> f64 {
        self.search.as_ref().map_or(0.0, Search::compared)
    }

    /// Once it is done, makes it find the same rows again.
    pub(crate) fn restart(&mut self) {
        self.search.iter_mut().for_each(Search::restart);
        let report = &mut self.report;
        (report.only_left, report.only_right) = (0, 0);
        (report.changed, report.in_flight) = (0, 0);
    }

    pub(crate) fn advance(&mut self, replies: &mut Replies) -> Result<Flow<Vec<Found>>, Error> {
        match std::mem::replace(&mut self.state, State::Idle) {
            State::Idle => {}
            State::Tallies(estimates) => self.choose_routes(estimates, replies)?,
            State::Waiting => return Ok(Flow::Ask(Pair::from_fn(|_| vec![Query::Look]))),
            State::Windows => {
                if let Some(search) = &mut self.search {
                    self.found = search.advance(replies, self.page_len)?.into_iter();
                    self.report.decode_time = search.decode_time;
                }
            }
            State::Recheck(rows) => {
                let confirmed = self.confirm(rows, replies)?;
                return Ok(self.pass_on(confirmed));
            }
        }
        if !self.estimates.is_empty() {
            return Ok(Flow::Ask(self.ask_tallies()));
        }
        let Some(search) = &mut self.search else {
            self.routes.sort_by_key(|(family, _)| family.number);
            self.search = Some(Search::new(std::mem::take(&mut self.routes), self.near));
            if let Some(delay) = self.confirm_after {
                self.state = State::Waiting;
                return Ok(Flow::Wait(delay));
            }
            return self.advance(replies);
        };
        let rows = take_batch(&mut self.found);
        if rows.is_empty() {
            self.state = State::Windows;
            return Ok(search.ask(self.page_len)?.map_or(Flow::Done, Flow::Ask));
        }
        if self.confirm_after.is_none() {
            return Ok(self.pass_on(rows));
        }
        let queries = ask_about(rows.iter(), Query::Recheck);
        self.state = State::Recheck(rows);
        Ok(Flow::Ask(queries))
    }

    fn ask_tallies(&mut self) -> Queries {
        let rest = self.estimates.len().saturating_sub(TALLIES_PER_ROUND);
        let estimates = self.estimates.split_off(rest);
        let queries = Pair::from_fn(|side| estimates.iter().flat_map(|e| e.ask(side)).collect());
        self.state = State::Tallies(estimates);
        queries
    }

    fn choose_routes(
        &mut self,
        estimates: Vec<Estimate>,
        replies: &mut Replies,
    ) -> Result<(), Error> {
        for estimate in estimates {
            let family = Arc::clone(&estimate.family);
            match estimate.advance(replies, other(self.near), &self.schemes)? {
                Estimated::Routed(route) => self.routes.push((family, route)),
                Estimated::Again(estimate) => self.estimates.push(estimate),
            }
        }
        Ok(())
    }

    /// Keeps the rows that neither side has written since the first look.
    fn confirm(
        &mut self,
        mut rows: Vec<Found>,
        replies: &mut Replies,
    ) -> Result<Vec<Found>, Error> {
        let mut still = vec![true; rows.len()];
        for side in SIDES {
            let asked: Vec<usize> = (0..rows.len())
                .filter(|&at| rows[at].family.position(side).is_some())
                .collect();
            if !asked.is_empty() {
                let same = of_len(next_answer!(replies[side], Recheck)?, asked.len())?;
                asked
                    .into_iter()
                    .zip(same)
                    .for_each(|(at, same)| still[at] &= same);
            }
        }
        self.report.in_flight += still.iter().filter(|still| !**still).count() as u64;
        let mut still = still.into_iter();
        rows.retain(|_| still.next() == Some(true));
        Ok(rows)
    }

    fn pass_on(&mut self, rows: Vec<Found>) -> Flow<Vec<Found>> {
        rows.iter().for_each(|row| self.report.count(row.kind));
        Flow::Yield(rows)
    }
}
