//! The side of an exchange that asks: a state machine with no I/O.

use std::time::{Duration, Instant};

use rocksync_sketch::Side;

use crate::repair::Repairer;
use crate::search::{
    Agreement, Comparison, FEW_ROWS, FIRST_CAPACITY, Flow, Pair, Queries, Replies, SIDES, other,
};
use crate::wire::link::{Link, next_answer};
use crate::wire::{
    MAX_OFFERS, OffersWanted, Opened, Opening, Protocol, Query, broken, short_digest,
};
use crate::{
    DiffOptions, Difference, Error, Progress, RowReport, SyncOptions, SyncReport, ViewRequest,
};

/// What an [`Exchange`] needs of its caller, or has for it.
#[derive(Debug)]
pub enum Step {
    /// Send each request to that side's [`Responder`](crate::Responder), both at once if you can,
    /// and give each response to [`Exchange::receive`].
    Send {
        /// The request for the left side, if there is one.
        left: Option<Vec<u8>>,
        /// The request for the right side, if there is one.
        right: Option<Vec<u8>>,
    },
    /// Let this much time pass, for a rate limit or a second look.
    Wait(Duration),
    /// Rows that a comparison has verified to differ.
    Differences(Vec<Difference>),
    /// Rows that a repair has dealt with.
    Repairs(Vec<RowReport>),
    /// It is over. Of a comparison, only [`SyncReport::diff`] is filled in.
    Done(SyncReport),
}

/// One comparison or repair, driven by hand: bytes in, bytes out.
///
/// [`diff`](crate::diff) and [`sync`](crate::sync) drive one over blocking connections.
///
/// ```
/// use rocksync_protocol::{
///     Access, DiffOptions, Exchange, MemoryConfig, MemoryStore, Responder, Side, Step,
/// };
///
/// let ours = MemoryStore::new(MemoryConfig::default())?;
/// let theirs = MemoryStore::new(MemoryConfig::default())?;
/// theirs.put("users", "ada", "1815")?;
/// let mut ours = Responder::new(ours, Access::ReadOnly);
/// let mut theirs = Responder::new(theirs, Access::ReadOnly);
///
/// let mut exchange = Exchange::diff(DiffOptions::default());
/// let report = loop {
///     match exchange.step()? {
///         Step::Send { left, right } => {
///             if let Some(request) = left {
///                 exchange.receive(Side::Left, &ours.respond(&request)?)?;
///             }
///             if let Some(request) = right {
///                 exchange.receive(Side::Right, &theirs.respond(&request)?)?;
///             }
///         }
///         Step::Wait(delay) => std::thread::sleep(delay),
///         Step::Differences(rows) => println!("{rows:?}"),
///         Step::Repairs(_) => {}
///         Step::Done(report) => break report.diff,
///     }
/// };
/// assert_eq!(report.only_right, 1);
/// # Ok::<(), rocksync_protocol::Error>(())
/// ```
pub struct Exchange {
    options: SyncOptions,
    repairs: bool,
    local: Option<Side>,
    links: Pair<Link>,
    round_trips: u64,
    /// The time of the first step.
    started: Option<Instant>,
    stage: Stage,
}

enum Stage {
    New,
    /// The local side opens first, so that the other can be told its digests.
    OpeningLocal(Side),
    /// With the answer of a side that has opened already.
    Opening(Box<Pair<Option<Opened>>>),
    Comparing(Box<Comparison>),
    Repairing(Box<Repairer>),
    Over,
}

impl Exchange {
    /// An exchange that lists the rows which differ.
    pub fn diff(options: DiffOptions) -> Self {
        Self {
            repairs: false,
            ..Self::sync(SyncOptions::default().diff(options))
        }
    }

    /// An exchange that repairs them.
    pub fn sync(options: SyncOptions) -> Self {
        Self {
            options,
            repairs: true,
            local: Some(Side::Left),
            links: Pair::from_fn(|_| Link::new(Protocol::V1)),
            round_trips: 0,
            started: None,
            stage: Stage::New,
        }
    }

    /// Says which side is in this process, if either is. That side is asked more so that the other
    /// is asked less, and its messages are not counted. The default is the left.
    #[must_use]
    pub fn local(self, local: Option<Side>) -> Self {
        Self { local, ..self }
    }

    /// Runs until it needs something or has something. After an error or [`Step::Done`] it is over.
    pub fn step(&mut self) -> Result<Step, Error> {
        self.step_at(Instant::now())
    }

    /// The same, with the time given, as by a simulated clock. The time limit and the rate limits
    /// go by no other.
    pub fn step_at(&mut self, now: Instant) -> Result<Step, Error> {
        let step = self.run(now);
        if matches!(step, Err(_) | Ok(Step::Done(_))) {
            self.stage = Stage::Over;
        }
        // The errors of two sides name no position.
        step.map_err(|error| match error {
            Error::AtReplica { cause, .. } => *cause,
            other => other,
        })
    }

    /// Takes a side's response to its last request.
    pub fn receive(&mut self, side: Side, response: &[u8]) -> Result<(), Error> {
        (self.links[side].receive(response)).inspect_err(|_| self.stage = Stage::Over)
    }

    /// How far it has come.
    pub fn progress(&self) -> Progress {
        let (comparison, repaired) = match &self.stage {
            Stage::Comparing(comparison) => (Some(&**comparison), 0),
            Stage::Repairing(repairer) => (Some(&repairer.comparison), repairer.rows_done()),
            _ => (None, 0),
        };
        Progress {
            compared: comparison.map_or(0.0, Comparison::compared),
            differences: comparison.map_or(0, |c| c.report.differences()),
            repaired,
            bytes: self.counted().map(|link| link.bytes).sum(),
        }
    }

    /// Has a repair send about this many bytes of rows at a time.
    pub(crate) fn limit_batches(&mut self, bytes: usize) {
        if let Stage::Repairing(repairer) = &mut self.stage {
            repairer.limit_batches(bytes);
        }
    }

    /// Whether the requests under way write rows.
    pub(crate) fn is_writing(&self) -> bool {
        matches!(&self.stage, Stage::Repairing(repairer) if repairer.is_writing())
    }

    fn counted(&self) -> impl Iterator<Item = &Link> {
        (SIDES.into_iter().filter(|&side| Some(side) != self.local)).map(|side| &self.links[side])
    }

    fn run(&mut self, now: Instant) -> Result<Step, Error> {
        let elapsed = now.saturating_duration_since(*self.started.get_or_insert(now));
        if matches!(self.stage, Stage::Over) {
            return Err(broken("the exchange is over"));
        }
        loop {
            let requests = Pair::try_from_fn(|side| self.links[side].request())?;
            if requests.left.is_some() || requests.right.is_some() {
                // Only here, so that rows which are repaired already are still reported.
                self.options.diff.check_interrupted(elapsed)?;
                let is_counted =
                    |&side: &Side| requests[side].is_some() && Some(side) != self.local;
                self.round_trips += u64::from(SIDES.iter().any(is_counted));
                let Pair { left, right } = requests;
                return Ok(Step::Send { left, right });
            }
            let mut replies = Pair::from_fn(|side| self.links[side].take_answers());
            let flow = self.advance(&mut replies, elapsed)?;
            if let Some(on_progress) = &self.options.diff.on_progress {
                on_progress.0(&self.progress());
            }
            match flow {
                Flow::Ask(Pair { left, right }) => {
                    self.links.left.queue(left);
                    self.links.right.queue(right);
                }
                Flow::Wait(delay) => return Ok(Step::Wait(delay)),
                Flow::Yield(step) => return Ok(step),
                Flow::Done => return Ok(Step::Done(self.report())),
            }
        }
    }

    fn advance(&mut self, replies: &mut Replies, elapsed: Duration) -> Result<Flow<Step>, Error> {
        match &mut self.stage {
            Stage::New => self.begin().map(Flow::Ask),
            &mut Stage::OpeningLocal(local) => {
                let opened = next_answer!(replies[local], Open)?;
                let digests = opened.families.iter().map(|f| short_digest(f.digest));
                let wanted = offers_wanted(MAX_OFFERS, digests.collect());
                let mut queries = Queries::default();
                queries[other(local)].push(self.open(other(local), Some(wanted))?);
                let mut heard = Box::<Pair<Option<Opened>>>::default();
                heard[local] = Some(opened);
                self.stage = Stage::Opening(heard);
                Ok(Flow::Ask(queries))
            }
            Stage::Opening(heard) => {
                let opened = Pair::try_from_fn(|side| match heard[side].take() {
                    Some(opened) => Ok(opened),
                    None => next_answer!(replies[side], Open),
                })?;
                let request = self.options.diff.view_request()?;
                let agreement = Agreement::new(&opened.into_array(), &request)?;
                let near = self.local.unwrap_or(Side::Left);
                let far_protocol = self.links[other(near)].protocol();
                let comparison =
                    Comparison::new(&agreement, &self.options.diff, near, far_protocol)?;
                self.stage = if self.repairs {
                    let options = self.options.clone();
                    let protocols = Pair::from_fn(|side| self.links[side].protocol());
                    let repairer = Repairer::new(comparison, agreement, options, protocols)?;
                    Stage::Repairing(Box::new(repairer))
                } else {
                    Stage::Comparing(Box::new(comparison))
                };
                self.advance(replies, elapsed)
            }
            Stage::Comparing(comparison) => Ok(comparison
                .advance(replies)?
                .map(|rows| Step::Differences(rows.into_iter().map(Difference::from).collect()))),
            Stage::Repairing(repairer) => {
                Ok(repairer.advance(replies, elapsed)?.map(Step::Repairs))
            }
            Stage::Over => Ok(Flow::Done),
        }
    }

    fn begin(&mut self) -> Result<Queries, Error> {
        let protocol = self.options.diff.protocol()?;
        self.links = Pair::from_fn(|_| Link::new(protocol));
        let takes_whole_families = self.options.diff.selection.takes_whole_families();
        // A repair takes its views together, so that fewer writes fall between them. So does an
        // exchange that may scan a range, which would take twice as long in turn.
        let in_turn = protocol != Protocol::V1 && !self.repairs && takes_whole_families;
        if let Some(local) = self.local.filter(|_| in_turn) {
            self.stage = Stage::OpeningLocal(local);
            let mut queries = Queries::default();
            queries[local].push(self.open(local, None)?);
            return Ok(queries);
        }
        self.stage = Stage::Opening(Box::default());
        Pair::try_from_fn(|side| {
            // An offer that may not be needed costs little beside a scan.
            let wanted = (!takes_whole_families).then(|| offers_wanted(1, Vec::new()));
            Ok(vec![self.open(side, wanted)?])
        })
    }

    fn open(&self, side: Side, wanted: Option<OffersWanted>) -> Result<Query, Error> {
        let view = ViewRequest {
            for_repair: self.repairs && !self.options.dry_run && self.options.policy.writes(side),
            ..self.options.diff.view_request()?
        };
        Ok(Query::Open(Opening { view, wanted }))
    }

    fn report(&mut self) -> SyncReport {
        let mut report = match std::mem::replace(&mut self.stage, Stage::Over) {
            Stage::Comparing(comparison) => SyncReport {
                diff: comparison.report,
                ..SyncReport::default()
            },
            Stage::Repairing(repairer) => repairer.into_report(),
            _ => SyncReport::default(),
        };
        report.diff.bytes = self.counted().map(|link| link.bytes).sum();
        report.diff.sketch_bytes = self.counted().map(|link| link.sketch_bytes).sum();
        report.diff.round_trips = self.round_trips;
        report
    }
}

fn offers_wanted(families: usize, digests: Vec<[u8; 4]>) -> OffersWanted {
    OffersWanted {
        families,
        few_rows: FEW_ROWS,
        capacity: FIRST_CAPACITY,
        digests,
    }
}

impl std::fmt::Debug for Exchange {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Exchange")
            .field("progress", &self.progress())
            .finish_non_exhaustive()
    }
}
