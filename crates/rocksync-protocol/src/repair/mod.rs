//! Repairs the rows that a comparison finds.
//!
//! No row changes until the guards have seen the whole difference. A small difference waits in
//! memory meanwhile. A large one is counted, and then found again in the same views.

mod apply;
mod guards;
mod pace;
mod plan;

use std::time::Duration;

use crate::search::{Agreement, Comparison, Flow, Found, Pair, Queries, Replies, SIDES};
use crate::wire::{FULL_LEN, MAX_LIST_LEN, Protocol, Query};
use crate::{Action, Error, Policy, RowReport, Stamp, SyncOptions, SyncReport};
use apply::Applier;
use guards::Guards;
pub(crate) use guards::check_mass_delete;
use plan::{Planned, Planner};

/// The most memory that waiting rows may take.
const MAX_WAITING_BYTES: usize = 32 << 20;
/// Where no guard needs every row, writing begins once they take as much as this many batches.
const WAITING_BATCHES: usize = MAX_WAITING_BYTES / FULL_LEN;

pub(crate) struct Repairer {
    pub(crate) comparison: Comparison,
    agreement: Agreement,
    options: SyncOptions,
    planner: Planner,
    guards: Guards,
    applier: Applier,
    /// Whether rows are repaired in order of key. A side of version 1 looks them up slowly then.
    sorts: bool,
    pass: Pass,
    state: State,
    report: SyncReport,
}

enum Pass {
    /// Rows wait in the applier's queue, and take this many bytes.
    Collecting(usize),
    /// They were too many, and are only counted.
    Counting,
    /// The guards have passed.
    Writing,
}

/// Whose turn it is.
enum State {
    Comparing,
    Planning(Vec<Found>),
    Applying,
}

impl Repairer {
    pub(crate) fn new(
        mut comparison: Comparison,
        agreement: Agreement,
        options: SyncOptions,
        protocols: Pair<Protocol>,
    ) -> Result<Self, Error> {
        let guards = Guards::new(&agreement, &options)?;
        let writes_all =
            !options.dry_run && matches!(options.policy, Policy::Mirror | Policy::AddOnly);
        // A guard that needs every row may have them found twice, and a second look makes them stale.
        let finds_once = !guards.need_every_row && options.diff.confirm_after.is_none();
        if writes_all && finds_once && protocols.left != Protocol::V1 {
            comparison.copy_into_empty_families();
        }
        let skew = u64::try_from(options.max_clock_skew.as_micros()).unwrap_or(u64::MAX);
        let latest = Pair::from_fn(|side| Stamp(agreement.clocks[side].0.saturating_add(skew)));
        let positions = (agreement.families.iter())
            .map(|family| Pair::from_fn(|side| family.position(side)))
            .collect();
        let sorts = SIDES.iter().all(|&side| protocols[side] != Protocol::V1);
        let mut applier = Applier::new(&options, agreement.clocks, latest, positions);
        if sorts {
            // Keys in order are all over the ledger, so each query costs a side a pass over it.
            applier.pace.most_fetched = MAX_LIST_LEN;
        }
        Ok(Self {
            comparison,
            planner: Planner {
                policy: options.policy.clone(),
                latest,
            },
            guards,
            sorts,
            applier,
            agreement,
            options,
            pass: Pass::Collecting(0),
            state: State::Comparing,
            report: SyncReport::default(),
        })
    }

    pub(crate) fn limit_batches(&mut self, bytes: usize) {
        self.applier.pace.link_bytes = bytes.clamp(1, FULL_LEN);
        self.comparison.page_len = self.applier.pace.link_bytes;
    }

    pub(crate) fn is_writing(&self) -> bool {
        self.applier.is_writing()
    }

    pub(crate) fn rows_done(&self) -> u64 {
        self.report.written + self.report.deleted + self.report.skipped
    }

    pub(crate) fn into_report(self) -> SyncReport {
        SyncReport {
            diff: self.comparison.report,
            ..self.report
        }
    }

    pub(crate) fn advance(
        &mut self,
        replies: &mut Replies,
        elapsed: Duration,
    ) -> Result<Flow<Vec<RowReport>>, Error> {
        loop {
            match std::mem::replace(&mut self.state, State::Comparing) {
                State::Comparing => match self.comparison.advance(replies)? {
                    Flow::Ask(queries) => return Ok(Flow::Ask(queries)),
                    Flow::Wait(delay) => return Ok(Flow::Wait(delay)),
                    Flow::Yield(rows) => {
                        let queries = self.planner.ask(&rows);
                        self.state = State::Planning(rows);
                        return Ok(Flow::Ask(queries));
                    }
                    Flow::Done => {
                        match self.pass {
                            Pass::Writing => return Ok(Flow::Done),
                            Pass::Counting => self.comparison.restart(),
                            Pass::Collecting(_) => {}
                        }
                        self.guards.check(&self.agreement)?;
                        return Ok(Flow::Ask(self.begin_writing()));
                    }
                },
                State::Planning(rows) => {
                    let planned = self.planner.plan(rows, replies)?;
                    if let Some(queries) = self.take(planned) {
                        return Ok(Flow::Ask(queries));
                    }
                }
                State::Applying => match self.applier.advance(replies, elapsed)? {
                    Flow::Done => {}
                    flow => {
                        if let Flow::Yield(rows) = &flow {
                            rows.iter().for_each(|row| self.count(row));
                        }
                        self.state = State::Applying;
                        return Ok(flow);
                    }
                },
            }
        }
    }

    /// Takes planned rows. If writing begins with them, it gives the queries that must come first.
    fn take(&mut self, planned: Vec<Planned>) -> Option<Queries> {
        planned.iter().for_each(|row| self.guards.count(row));
        match &mut self.pass {
            Pass::Counting => {}
            Pass::Writing => {
                self.applier.queue.extend(planned);
                self.begin_applying();
            }
            Pass::Collecting(bytes) => {
                let size = |planned: &Planned| size_of::<Planned>() + planned.row.heap_bytes();
                *bytes += planned.iter().map(size).sum::<usize>();
                self.applier.queue.extend(planned);
                let enough = WAITING_BATCHES * self.applier.pace.link_bytes;
                if *bytes > enough && !self.guards.need_every_row {
                    return Some(self.begin_writing());
                }
                if *bytes > MAX_WAITING_BYTES {
                    self.applier.queue = Default::default();
                    self.pass = Pass::Counting;
                }
            }
        }
        None
    }

    /// A store reads and writes neighbouring keys fastest. No value has been asked for yet.
    fn begin_applying(&mut self) {
        self.state = State::Applying;
        if self.sorts {
            (self.applier.queue.make_contiguous()).sort_by(|a, b| {
                (a.row.family.number, &a.row.key).cmp(&(b.row.family.number, &b.row.key))
            });
        }
    }

    /// Gives the queries that create the families which a side to be repaired lacks.
    fn begin_writing(&mut self) -> Queries {
        self.pass = Pass::Writing;
        self.begin_applying();
        let mut queries = Queries::default();
        for side in SIDES {
            if !self.options.create_families || !self.options.policy.writes(side) {
                continue;
            }
            let mut names = Vec::new();
            for (family, positions) in self
                .agreement
                .families
                .iter()
                .zip(&mut self.applier.positions)
            {
                if positions[side].is_none() {
                    positions[side] = Some(self.agreement.view_lens[side] + names.len());
                    names.push(family.name.to_string());
                }
            }
            self.report.created.extend(names.iter().cloned());
            if !names.is_empty() && !self.options.dry_run {
                queries[side].push(Query::Create(names));
            }
        }
        queries
    }

    fn count(&mut self, row: &RowReport) {
        self.report.ties += u64::from(row.tie);
        match row.action {
            Action::Written(_) => self.report.written += 1,
            Action::Deleted(_) => self.report.deleted += 1,
            Action::Skipped(_) => self.report.skipped += 1,
        }
    }
}
