//! The side that asks, in a comparison of many replicas: a state machine with no I/O.

use std::collections::BTreeSet;
use std::time::Instant;

use rocksync_sketch::Error::Unsupported;
use rocksync_sketch::many::minimum_spanning_tree;

use crate::search::{Agreement, Goal, Round, Search, Terms, Votes, blame};
use crate::wire::link::{Answers, Link, next_answer};
use crate::wire::{FULL_LEN, Opened, Query, broken};
use crate::{CompareReport, DiffOptions, Error, Progress, ViewRequest};

/// Each takes a few megabytes, and a thread if it is called by blocking.
const MAX_REPLICAS: usize = 64;

/// What a [`Census`] needs of its caller, or has for it.
#[derive(Debug)]
#[non_exhaustive]
pub enum CensusStep {
    /// Send each request to the [`Responder`](crate::Responder) of the replica at that position,
    /// all at once if you can, and give every response to [`Census::receive`].
    Send(Vec<(usize, Vec<u8>)>),
    /// It is over.
    Done(CompareReport),
}

/// One comparison of many replicas, driven by hand as an [`Exchange`](crate::Exchange) of two is.
///
/// [`compare`](crate::compare()) drives one over blocking connections.
///
/// ```
/// use std::time::Instant;
///
/// use rocksync_protocol::{
///     Access, Census, CensusStep, DiffOptions, MemoryConfig, MemoryStore, Responder,
/// };
///
/// let mut replicas = Vec::new();
/// for year in ["1815", "1851", "1815"] {
///     let store = MemoryStore::new(MemoryConfig::default())?;
///     store.put("users", "ada", year)?;
///     replicas.push(Responder::new(store, Access::ReadOnly));
/// }
///
/// let mut census = Census::new(replicas.len(), DiffOptions::default())?;
/// let report = loop {
///     match census.step_at(Instant::now())? {
///         CensusStep::Send(requests) => {
///             for (position, request) in requests {
///                 census.receive(position, &replicas[position].respond(&request)?)?;
///             }
///         }
///         CensusStep::Done(report) => break report,
///         _ => {}
///     }
/// };
/// assert_eq!(report.dissenters(), [1]);
/// # Ok::<(), rocksync_protocol::Error>(())
/// ```
pub struct Census {
    options: DiffOptions,
    links: Vec<Link>,
    /// The time of the first step.
    started: Option<Instant>,
    stage: Stage,
    report: CompareReport,
}

enum Stage {
    Opening(Terms),
    Searching(Box<Search>),
    Over,
}

impl Census {
    /// A comparison of 2 to 64 replicas. [`DiffOptions::confirm_after`] is refused.
    pub fn new(replicas: usize, options: DiffOptions) -> Result<Self, Error> {
        check(replicas, &options)?;
        let terms = Terms::new(Goal::Votes, &options)?;
        let request = options.view_request()?;
        let protocol = options.protocol()?;
        let opening = |_| {
            let mut link = Link::new(protocol);
            link.queue(vec![Query::Open(request.clone().into())]);
            link
        };
        Ok(Self {
            options,
            links: (0..replicas).map(opening).collect(),
            started: None,
            stage: Stage::Opening(terms),
            report: CompareReport::default(),
        })
    }

    /// Runs until it needs responses or is done. The time limit goes by no clock but `now`.
    /// After an error or [`CensusStep::Done`] it is over.
    pub fn step_at(&mut self, now: Instant) -> Result<CensusStep, Error> {
        let step = self.run(now);
        if !matches!(step, Ok(CensusStep::Send(_))) {
            self.stage = Stage::Over;
        }
        step
    }

    /// Takes the response of the replica at `position` to its last request.
    pub fn receive(&mut self, position: usize, response: &[u8]) -> Result<(), Error> {
        let received = match self.links.get_mut(position) {
            Some(link) => link.receive(response),
            None => Err(broken("an answer has no query")),
        };
        (received.map_err(blame(position))).inspect_err(|_| self.stage = Stage::Over)
    }

    fn run(&mut self, now: Instant) -> Result<CensusStep, Error> {
        let elapsed = now.saturating_duration_since(*self.started.get_or_insert(now));
        if matches!(self.stage, Stage::Over) {
            return Err(broken("the comparison is over"));
        }
        loop {
            let mut requests = Vec::new();
            for (position, link) in self.links.iter_mut().enumerate() {
                let request = link.request().map_err(blame(position))?;
                requests.extend(request.map(|request| (position, request)));
            }
            if !requests.is_empty() {
                self.options.check_interrupted(elapsed)?;
                self.report.round_trips += 1;
                return Ok(CensusStep::Send(requests));
            }
            match self.advance()? {
                Some(round) => self.queue(round),
                None => return Ok(CensusStep::Done(std::mem::take(&mut self.report))),
            }
        }
    }

    /// Takes a round's answers, and gives the next round, or `None` once the report is complete.
    fn advance(&mut self) -> Result<Option<Round>, Error> {
        let mut replies = Vec::from_iter(self.links.iter_mut().map(Link::take_answers));
        self.report.bytes = self.links.iter().map(|link| link.bytes).sum();
        let mut search = match std::mem::replace(&mut self.stage, Stage::Over) {
            Stage::Opening(terms) => Box::new(self.agree(replies, terms)?),
            Stage::Searching(mut search) => {
                let before = search.compared();
                search.advance(&mut replies, FULL_LEN)?;
                if search.compared() > before {
                    self.show_progress(&search);
                }
                search
            }
            Stage::Over => return Ok(None),
        };
        let round = search.ask(FULL_LEN)?;
        match round {
            Some(_) => self.stage = Stage::Searching(search),
            None => conclude(&mut self.report, search.votes),
        }
        Ok(round)
    }

    fn agree(&mut self, replies: Vec<Answers>, terms: Terms) -> Result<Search, Error> {
        let opened: Vec<Opened> = (replies.into_iter().enumerate())
            .map(|(position, mut answers)| next_answer!(answers, Open).map_err(blame(position)))
            .collect::<Result<_, _>>()?;
        let request = self.options.view_request()?;
        let agreement = Agreement::new(&opened, &request)?;
        self.report.left_out.clone_from(&agreement.left_out);
        self.report.absent = absent(&opened, &request);
        Search::new(&agreement, terms)
    }

    fn show_progress(&self, search: &Search) {
        if let Some(on_progress) = &self.options.on_progress {
            on_progress.0(&Progress {
                compared: search.compared(),
                differences: search.votes.differing_rows,
                repaired: 0,
                bytes: self.report.bytes,
            });
        }
    }

    fn queue(&mut self, round: Round) {
        let is_fetch = |query: &&Query| matches!(query, Query::Sketches { .. });
        let fetches = round.0.iter().flatten().filter(is_fetch).count();
        // A round has the queries of one window, and so of one capacity.
        self.report.capacities_tried += u64::from(fetches > 0);
        self.report.sketch_fetches += fetches as u64;
        for (link, queries) in self.links.iter_mut().zip(round.0) {
            link.queue(queries);
        }
    }
}

impl std::fmt::Debug for Census {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Census")
            .field("replicas", &self.links.len())
            .finish_non_exhaustive()
    }
}

fn check(replicas: usize, options: &DiffOptions) -> Result<(), Error> {
    let refuse = |setting, reason| Err(Unsupported { setting, reason }.into());
    if !(2..=MAX_REPLICAS).contains(&replicas) {
        let reason = format!("it is {replicas}; compare 2 to {MAX_REPLICAS} at a time");
        return refuse("the number of replicas", reason);
    }
    if options.confirm_after.is_some() {
        let reason = "compare takes one look; leave it out, or diff the pairs that differ";
        return refuse("confirm_after", reason.to_owned());
    }
    Ok(())
}

/// Each family that some replica has, covered or left out, with each replica that lacks it.
fn absent(opened: &[Opened], request: &ViewRequest) -> Vec<(String, usize)> {
    let has = Vec::from_iter(opened.iter().map(|view| {
        let covered = view.families.iter().map(|summary| &summary.name);
        BTreeSet::from_iter(covered.chain(&view.left_out))
    }));
    let mut absent = Vec::new();
    for name in BTreeSet::from_iter(has.iter().flatten().filter(|name| request.wants(name))) {
        let lacking = (0..has.len()).filter(|&replica| !has[replica].contains(name));
        absent.extend(lacking.map(|replica| (name.to_string(), replica)));
    }
    absent
}

/// Fills in the counts, and their tree.
fn conclude(report: &mut CompareReport, votes: Votes) {
    let replicas = votes.outvoted.len();
    let distances = |replica: usize| &votes.differences[replica];
    let remoteness = |&r: &usize| (votes.outvoted[r], distances(r).iter().sum::<u64>());
    let root = (0..replicas).min_by_key(remoteness).unwrap_or(0);
    report.tree = minimum_spanning_tree(replicas, root, |from| distances(from).clone());
    report.differences = votes.differences;
    report.outvoted = votes.outvoted;
    report.undecided = votes.undecided;
    report.differing_rows = votes.differing_rows;
}
