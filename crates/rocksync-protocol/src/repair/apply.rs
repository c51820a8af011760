//! Carries out decisions in batches: fetch values from one side, and write them to the other.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use rocksync_sketch::Side;

use super::pace::Pace;
use super::plan::{Decision, Planned};
use crate::model::options::BeforeWrite;
use crate::search::{BATCH_KEY_BYTES, Flow, Pair, Queries, Replies, SIDES, other};
use crate::wire::link::{next_answer, of_len};
use crate::wire::{Fetched, Query, Repair, broken, printable};
use crate::{
    Action, Change, Error, MAX_VALUE_LEN, Outcome, Policy, RowRepair, RowReport, Skip, Stamp,
    SyncOptions, Version,
};

pub(super) struct Applier {
    policy: Policy,
    dry_run: bool,
    reports_values: bool,
    before_write: Option<BeforeWrite>,
    /// When each side's view was taken.
    clocks: Pair<Stamp>,
    latest: Pair<Stamp>,
    pub(super) pace: Pace,
    /// For each family, its position on each side, created ones included.
    pub(super) positions: Vec<Pair<Option<usize>>>,
    pub(super) queue: VecDeque<Planned>,
    /// For the first rows of the queue that read a side, what that side has.
    fetched: Pair<VecDeque<Fetched>>,
    /// How many rows to ask a side for. Large values come few at a time, so it follows the answers.
    appetite: Pair<usize>,
    state: State,
}

enum State {
    Idle,
    /// How many rows each side was asked for.
    Fetching(Pair<usize>),
    Pacing(Batch),
    Writing(Batch),
}

#[derive(Default)]
struct Batch {
    reports: Vec<RowReport>,
    repairs: Pair<Vec<Repair>>,
    /// For each repair, its place among the reports.
    places: Pair<Vec<usize>>,
    bytes: usize,
}

impl Applier {
    pub(super) fn new(
        options: &SyncOptions,
        clocks: Pair<Stamp>,
        latest: Pair<Stamp>,
        positions: Vec<Pair<Option<usize>>>,
    ) -> Self {
        Self {
            policy: options.policy.clone(),
            dry_run: options.dry_run,
            reports_values: options.reports_values || options.before_write.is_some(),
            before_write: options.before_write.clone(),
            clocks,
            latest,
            pace: Pace::new(options),
            positions,
            queue: VecDeque::new(),
            fetched: Pair::default(),
            appetite: Pair::from_fn(|_| usize::MAX),
            state: State::Idle,
        }
    }

    pub(super) fn is_writing(&self) -> bool {
        matches!(self.state, State::Writing(_))
    }

    /// It is done whenever its queue is empty.
    pub(super) fn advance(
        &mut self,
        replies: &mut Replies,
        elapsed: Duration,
    ) -> Result<Flow<Vec<RowReport>>, Error> {
        match std::mem::replace(&mut self.state, State::Idle) {
            State::Idle if self.queue.is_empty() => Ok(Flow::Done),
            State::Idle => Ok(Flow::Ask(self.ask_values())),
            State::Fetching(asked) => {
                self.read_values(asked, replies)?;
                let batch = self.next_batch();
                let rows = batch.places.left.len() + batch.places.right.len();
                if rows == 0 {
                    return Ok(Flow::Yield(batch.reports));
                }
                let delay = self.pace.delay(rows, batch.bytes, elapsed);
                if delay.is_zero() {
                    return self.write(batch);
                }
                self.state = State::Pacing(batch);
                Ok(Flow::Wait(delay))
            }
            State::Pacing(batch) => self.write(batch),
            State::Writing(batch) => read_outcomes(batch, replies).map(Flow::Yield),
        }
    }

    /// Whether `side` must be asked for a row. A delete reads its source too, to see it is still absent.
    fn reads(&self, planned: &Planned, side: Side) -> bool {
        match planned.decision {
            _ if side == Side::Left && planned.row.left.is_some() => false,
            Decision::CopyFrom(source) => {
                let is_copied = source == side && !self.dry_run;
                (is_copied || self.reports_values) && planned.row.family.position(side).is_some()
            }
            Decision::Merge => true,
            Decision::Skip(_) => false,
        }
    }

    fn ask_values(&mut self) -> Queries {
        let (mut queries, mut asked) = (Queries::default(), Pair::default());
        for side in SIDES
            .into_iter()
            .filter(|&side| self.fetched[side].is_empty())
        {
            let mut key_bytes = 0;
            let rows: Vec<_> = (self.queue.iter().take(self.pace.fetched_rows()))
                .filter(|planned| self.reads(planned, side))
                .take(self.appetite[side])
                .take_while(|planned| {
                    let room = key_bytes < BATCH_KEY_BYTES.min(self.pace.link_bytes);
                    key_bytes += planned.row.key.len();
                    room
                })
                .filter_map(|planned| planned.row.reference(side))
                .collect();
            asked[side] = rows.len();
            let limit = self.pace.batch_bytes();
            queries[side].extend((!rows.is_empty()).then_some(Query::Values { limit, rows }));
        }
        self.state = State::Fetching(asked);
        queries
    }

    fn read_values(&mut self, asked: Pair<usize>, replies: &mut Replies) -> Result<(), Error> {
        for side in SIDES.into_iter().filter(|&side| asked[side] > 0) {
            let values = next_answer!(replies[side], Values)?;
            if !(1..=asked[side]).contains(&values.len()) {
                return Err(broken("an answer has the wrong number of values"));
            }
            self.appetite[side] = match values.len() < asked[side] {
                true => values.len() + values.len().div_ceil(8),
                false => self.appetite[side].saturating_mul(2),
            };
            self.fetched[side] = values.into();
        }
        Ok(())
    }

    /// Takes rows from the queue for as long as their values are here.
    fn next_batch(&mut self) -> Batch {
        let mut batch = Batch::default();
        while batch.reports.len() < self.pace.batch_rows() && batch.bytes < self.pace.batch_bytes()
        {
            let Some(front) = self.queue.front() else {
                break;
            };
            let reads = Pair::from_fn(|side| self.reads(front, side));
            if SIDES
                .iter()
                .any(|&side| reads[side] && self.fetched[side].is_empty())
            {
                break;
            }
            let mut fetched =
                Pair::from_fn(|side| reads[side].then(|| self.fetched[side].pop_front())?);
            if let Some(mut planned) = self.queue.pop_front() {
                if let Some(scanned) = planned.row.left.take() {
                    fetched.left = Some(*scanned);
                }
                self.carry_out(&planned, fetched, &mut batch);
            }
        }
        batch
    }

    fn carry_out(&self, planned: &Planned, mut fetched: Pair<Option<Fetched>>, batch: &mut Batch) {
        let mut read = |side: Side| match fetched[side].take() {
            None => Ok((None, None)),
            Some(Fetched::Row { value, .. }) if value.as_ref().is_some_and(|v| too_large(v)) => {
                Err(Skip::TooLarge)
            }
            Some(Fetched::Row { value, version }) if value.is_some() == planned.row.is_on(side) => {
                Ok((value, version))
            }
            Some(Fetched::TooLarge) => Err(Skip::TooLarge),
            Some(_) => Err(Skip::SourceChanged),
        };
        let done = match (&planned.decision, &self.policy) {
            (&Decision::CopyFrom(source), _) => read(source).and_then(|(value, version)| {
                let (old, _) = read(other(source)).map_err(|skip| match skip {
                    Skip::SourceChanged => Skip::Newer,
                    skip => skip,
                })?;
                // A row that the source never had was absent as of its view, and may have been written since.
                let version = version.unwrap_or(Version::At(self.clocks[source]));
                let version = self.version_to_keep(planned, source, version);
                self.push(
                    batch,
                    planned,
                    other(source),
                    Change::new(old, value),
                    version,
                );
                Ok(())
            }),
            (Decision::Merge, Policy::Merge(merge)) => {
                Pair::try_from_fn(|side| {
                    read(side).map(|(value, version)| {
                        (value.unwrap_or_default(), version.unwrap_or_default())
                    })
                })
                .and_then(|rows| {
                    // It is no newer than what it was made from, or it would undo a delete made since.
                    let version =
                        std::cmp::max_by_key(rows.left.1, rows.right.1, |version| version.stamp());
                    let values = Pair::from_fn(|side| &rows[side].0);
                    let row = &planned.row;
                    let merged = merge.0(&row.family.name, &row.key, values.left, values.right);
                    if too_large(&merged) {
                        return Err(Skip::TooLarge);
                    }
                    for side in SIDES.into_iter().filter(|&side| *values[side] != merged) {
                        let version = self.version_to_keep(planned, other(side), version);
                        let old = self.reports_values.then(|| values[side].clone());
                        self.push(
                            batch,
                            planned,
                            side,
                            Change::new(old, Some(merged.clone())),
                            version,
                        );
                    }
                    Ok(())
                })
            }
            (Decision::Merge, _) => Err(Skip::Policy),
            (Decision::Skip(skip), _) => Err(skip.clone()),
        };
        if let Err(skip) = done {
            batch.reports.push(report(planned, Action::Skipped(skip)));
        }
    }

    /// A row keeps its source's version. With none to trust, it is stamped as a new write.
    fn version_to_keep(
        &self,
        planned: &Planned,
        source: Side,
        version: Version,
    ) -> Option<Version> {
        Some(version).filter(|version| {
            planned.row.family.keeps_versions(source)
                && version.stamp() <= Some(self.latest[other(source)])
        })
    }

    fn push(
        &self,
        batch: &mut Batch,
        planned: &Planned,
        target: Side,
        change: Change,
        version: Option<Version>,
    ) {
        let reported = self.reports_values.then(|| change.clone());
        let value = change.new;
        batch.bytes += planned.row.key.len() + value.as_ref().map_or(0, Vec::len);
        let position = self.positions[planned.row.family.number][target];
        if let Some(family) = position.filter(|_| !self.dry_run) {
            let key = planned.row.key.clone();
            let row = RowRepair {
                key,
                value,
                version,
            };
            batch.repairs[target].push(Repair { family, row });
            batch.places[target].push(batch.reports.len());
        }
        let action = planned
            .deletes_on()
            .map_or(Action::Written(target), Action::Deleted);
        batch.reports.push(RowReport {
            change: reported,
            ..report(planned, action)
        });
    }

    fn write(&mut self, mut batch: Batch) -> Result<Flow<Vec<RowReport>>, Error> {
        if let Some(before_write) = &self.before_write {
            before_write.0(&batch.reports).map_err(Error::Store)?;
        }
        let queries = Pair::from_fn(|side| {
            let repairs = std::mem::take(&mut batch.repairs[side]);
            Vec::from_iter((!repairs.is_empty()).then_some(Query::Repair(repairs)))
        });
        self.state = State::Writing(batch);
        Ok(Flow::Ask(queries))
    }
}

fn read_outcomes(mut batch: Batch, replies: &mut Replies) -> Result<Vec<RowReport>, Error> {
    for side in SIDES
        .into_iter()
        .filter(|&side| !batch.places[side].is_empty())
    {
        let places = &batch.places[side];
        let outcomes = of_len(next_answer!(replies[side], Repair)?, places.len())?;
        for (&place, outcome) in places.iter().zip(outcomes) {
            batch.reports[place].action = Action::Skipped(match outcome {
                Outcome::Applied => continue,
                Outcome::Newer => Skip::Newer,
                Outcome::Failed(reason) => Skip::Failed(printable(&reason)),
            });
            batch.reports[place].change = None;
        }
    }
    Ok(batch.reports)
}

fn too_large(value: &[u8]) -> bool {
    value.len() > MAX_VALUE_LEN
}

fn report(planned: &Planned, action: Action) -> RowReport {
    RowReport {
        family: Arc::clone(&planned.row.family.name),
        key: planned.row.key.clone(),
        kind: planned.row.kind,
        action,
        tie: planned.tie,
        change: None,
    }
}
