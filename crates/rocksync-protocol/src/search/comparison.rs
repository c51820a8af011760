//! A search of two sides, whose rows are confirmed by a second look and passed on in batches.

use std::time::Duration;

use rocksync_sketch::Side;

use super::{
    Agreement, Flow, Found, Goal, Pair, Replies, SIDES, Search, Terms, ask_about, take_batch,
};
use crate::wire::link::{next_answer, of_len};
use crate::wire::{FULL_LEN, Protocol, Query};
use crate::{DiffOptions, DiffReport, Error};

pub(crate) struct Comparison {
    search: Search,
    looks_twice: bool,
    /// The wait before the second look, until it has begun.
    delay: Option<Duration>,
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
    Waiting,
    Searching,
    Recheck(Vec<Found>),
}

impl Comparison {
    pub(crate) fn new(
        agreement: &Agreement,
        options: &DiffOptions,
        near: Side,
        far_protocol: Protocol,
    ) -> Result<Self, Error> {
        let terms = Terms {
            far_decodes: far_protocol != Protocol::V1,
            ..Terms::new(Goal::Rows { near }, options)?
        };
        let differs = agreement.families.iter().any(|family| family.differs());
        let delay = options.confirm_after.filter(|_| differs);
        Ok(Self {
            search: Search::new(agreement, terms)?,
            looks_twice: delay.is_some(),
            delay,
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
        self.search.copy_into_empty_families();
    }

    pub(crate) fn compared(&self) -> f64 {
        self.search.compared()
    }

    /// Once it is done, makes it find the same rows again.
    pub(crate) fn restart(&mut self) {
        self.search.restart();
        let report = &mut self.report;
        (report.only_left, report.only_right) = (0, 0);
        (report.changed, report.in_flight) = (0, 0);
    }

    pub(crate) fn advance(&mut self, replies: &mut Replies) -> Result<Flow<Vec<Found>>, Error> {
        match std::mem::replace(&mut self.state, State::Idle) {
            State::Idle => {}
            State::Waiting => return Ok(Flow::Ask(Pair::from_fn(|_| vec![Query::Look]))),
            State::Searching => {
                let mut sides = std::mem::take(replies).into_array();
                self.found = self.search.advance(&mut sides, self.page_len)?.into_iter();
                *replies = Pair::take(&mut sides);
                self.report.decode_time = self.search.decode_time();
            }
            State::Recheck(rows) => {
                let confirmed = self.confirm(rows, replies)?;
                return Ok(self.pass_on(confirmed));
            }
        }
        if let Some(delay) = self.delay.take_if(|_| !self.search.is_estimating()) {
            self.state = State::Waiting;
            return Ok(Flow::Wait(delay));
        }
        let rows = take_batch(&mut self.found);
        if rows.is_empty() {
            self.state = State::Searching;
            let round = self.search.ask(self.page_len)?;
            return Ok(round.map_or(Flow::Done, |mut round| Flow::Ask(Pair::take(&mut round.0))));
        }
        if !self.looks_twice {
            return Ok(self.pass_on(rows));
        }
        let queries = ask_about(rows.iter(), Query::Recheck);
        self.state = State::Recheck(rows);
        Ok(Flow::Ask(queries))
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
