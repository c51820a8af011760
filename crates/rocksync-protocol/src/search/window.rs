//! Finds the difference in one range of a family's key hashes.
//!
//! A window is sketched, decoded, and named or polled. If its digests are equal once those rows are
//! taken out, all other rows are equal, so those rows are the whole difference. If any of that fails
//! it is split, and the pieces whose digests differ become windows. Pieces shrink, and a small one
//! is listed, so every window ends with its exact difference.

use std::sync::Arc;
use std::time::Duration;

use rocksync_sketch::{Digest, Element, Fingerprint, Part};

use super::copying::{Copied, Copying};
use super::decoder::{Decoder, Decoding};
use super::listing::Listing;
use super::members::all_equal;
use super::names::Names;
use super::naming::{Sides, Suspects, Verdict};
use super::poll::{Poll, Polled};
use super::route::{LISTED_ROW_BYTES, Rows, Start, share};
use super::sketching::Sketching;
use super::stream::PAGE_LEN;
use super::{Found, Goal, Pair, Pairing, Round, Votes};
use crate::wire::link::{Answers, next_answer, of_len};
use crate::wire::{FULL_LEN, Parts, Query, Shape, broken};
use crate::{DifferenceKind, Error, MAX_KEY_LEN, MAX_VALUE_LEN};

const SPLIT_LEVELS: u32 = 4;
/// A piece with no more rows than this on a side is listed.
const SMALL_PIECE_ROWS: u64 = 64;
/// A window may hold this much from a side for each element expected, within these bounds.
const BYTES_PER_ELEMENT: f64 = 160.0;
const MIN_ALLOWANCE: usize = 64 << 10;
const MAX_ALLOWANCE: usize = PAGE_LEN + MAX_KEY_LEN;

/// A window that has not begun.
pub(super) struct Span {
    pub(super) family: Arc<Pairing>,
    pub(super) part: Part,
    /// About how many elements differ in it.
    pub(super) elements: f64,
    /// `None` to list it.
    pub(super) sketching: Option<Sketching>,
    pub(super) start: Start,
    /// Each member's. `None` if they must be asked for.
    pub(super) digests: Option<Vec<Digest>>,
    pub(super) long_keys: bool,
    /// The rows before this key have been found already, by a scan.
    pub(super) from: Arc<[u8]>,
}

impl Span {
    /// What follows a decode. `limit` is the most bytes of keys to take from one of two sides.
    fn after_decoding(
        &self,
        goal: Goal,
        limit: usize,
        mut elements: Vec<Vec<Element>>,
        stragglers: Option<(Shape, Parts)>,
    ) -> State {
        let Goal::Rows { near } = goal else {
            return State::Polling(Poll::new(elements));
        };
        let sides = Sides {
            family: Arc::clone(&self.family),
            near,
            limit,
        };
        let elements = elements.pop().unwrap_or_default();
        State::Naming(Names::new(sides, elements, stragglers))
    }
}

pub(super) struct Window {
    pub(super) span: Span,
    goal: Goal,
    /// The bytes that it may hold from each side.
    pub(super) allowance: usize,
    state: State,
    pub(super) decode_time: Duration,
}

enum State {
    Decoding(Decoder),
    Naming(Box<Names>),
    Polling(Poll),
    Splitting,
    Listing(Listing),
    Copying(Copying),
}

/// What came of a round.
pub(super) struct Advance {
    pub(super) found: Vec<Found>,
    pub(super) votes: Votes,
    /// `Some` once the window is over: the pieces of it that remain.
    pub(super) remains: Option<Vec<Span>>,
}

impl Window {
    pub(super) fn new(mut span: Span, goal: Goal) -> Result<Self, Error> {
        let mut allowance = MAX_ALLOWANCE;
        let state = match &span.sketching {
            None if matches!(span.start, Start::Copy) => {
                allowance = FULL_LEN + MAX_VALUE_LEN;
                State::Copying(Copying::new(Arc::clone(&span.family)))
            }
            None => State::Listing(Listing::new(&span.family.members, span.part)),
            Some(sketching) => {
                if !span.long_keys {
                    let keys = (span.elements * BYTES_PER_ELEMENT) as usize;
                    allowance = keys.clamp(MIN_ALLOWANCE, MAX_ALLOWANCE);
                }
                let bytes = sketching.expected_bytes(span.part.depth(), span.elements)?;
                allowance = allowance.max((3.0 * bytes) as usize);
                let decoding = |schedule| {
                    let sketching = sketching.clone();
                    let decoder =
                        Decoder::new(sketching, schedule, span.part, span.elements, allowance);
                    State::Decoding(decoder)
                };
                match std::mem::take(&mut span.start) {
                    Start::Open | Start::Copy => decoding(None),
                    Start::Scheduled(schedule) => decoding(Some(schedule)),
                    Start::Decoded(elements) => {
                        span.after_decoding(goal, allowance, vec![elements], None)
                    }
                }
            }
        };
        Ok(Self {
            span,
            goal,
            allowance,
            state,
            decode_time: Duration::ZERO,
        })
    }

    /// The share of a whole family that it has done, where that is known before it is over.
    pub(super) fn share_done(&self) -> f64 {
        match &self.state {
            State::Copying(copying) => copying.share_done(),
            _ => 0.0,
        }
    }

    pub(super) fn ask(&self, page_len: usize) -> Result<Round, Error> {
        let members = &self.span.family.members;
        let round = match &self.state {
            State::Decoding(decoder) => decoder.ask(members)?,
            State::Naming(naming) => naming.ask(),
            State::Polling(poll) => poll.ask(members),
            State::Splitting => self.ask_digests(self.pieces()),
            State::Listing(listing) => listing.ask(members),
            State::Copying(copying) => copying.ask(page_len).into(),
        };
        Ok(match self.span.digests {
            Some(_) => round,
            None => self.ask_digests(vec![self.span.part]).and(round),
        })
    }

    pub(super) fn advance(&mut self, replies: &mut [Answers]) -> Result<Advance, Error> {
        if self.span.digests.is_none() {
            self.span.digests = Some(self.read_digests(replies, 1)?.concat());
        }
        let digests = self.span.digests.as_deref().unwrap_or_default();
        let family = &self.span.family;
        let members = &family.members;
        let mut advance = Advance {
            found: Vec::new(),
            votes: Votes::new(members.of_side.len()),
            remains: None,
        };
        match &mut self.state {
            _ if all_equal(digests) => advance.remains = Some(Vec::new()),
            State::Decoding(decoder) => {
                let decoding = decoder.advance(members, replies)?;
                self.decode_time = decoder.time;
                match decoding {
                    Decoding::More => {}
                    Decoding::Listed(elements, stragglers) => {
                        let limit = self.allowance;
                        self.state =
                            (self.span).after_decoding(self.goal, limit, elements, stragglers);
                    }
                    Decoding::GaveUp => {
                        self.span.elements *= 4.0;
                        self.state = State::Splitting;
                    }
                }
            }
            State::Naming(naming) => match naming.advance(&mut Pair::take(replies))? {
                Verdict::More => {}
                Verdict::Named(suspects) if explains(&suspects, digests) => {
                    advance.found = suspects.rows;
                    advance.remains = Some(Vec::new());
                }
                Verdict::Named(_) | Verdict::Wrong => self.state = State::Splitting,
                Verdict::KeysTooLong => {
                    self.span.long_keys = true;
                    self.state = State::Splitting;
                }
            },
            State::Polling(poll) => {
                match poll.advance(members, replies, digests, &mut advance.votes)? {
                    Polled::More => {}
                    Polled::Counted => advance.remains = Some(Vec::new()),
                    Polled::Failed => self.state = State::Splitting,
                }
            }
            State::Splitting => advance.remains = Some(self.split(replies, digests)?),
            State::Listing(listing) => {
                listing.advance(members, replies, digests, |row, fingerprints| {
                    match self.goal {
                        Goal::Votes => advance.votes.count(fingerprints, members),
                        Goal::Rows { .. } if *row.key < *self.span.from => {}
                        Goal::Rows { .. } => advance.found.push(Found {
                            family: Arc::clone(family),
                            hash: row.hash,
                            key: row.key.to_vec(),
                            kind: kind(fingerprints),
                            left: None,
                        }),
                    }
                })?;
                advance.remains = listing.is_done().then(Vec::new);
            }
            State::Copying(copying) => match copying.advance(&mut Pair::take(replies))? {
                Copied::More(found) => advance.found = found,
                Copied::Last(found) => {
                    advance.found = found;
                    advance.remains = Some(Vec::new());
                }
                Copied::Refused => {
                    self.span.from = copying.from.as_slice().into();
                    self.state = State::Splitting;
                }
            },
        }
        Ok(advance)
    }

    fn pieces(&self) -> Vec<Part> {
        self.span.part.split(SPLIT_LEVELS).collect()
    }

    fn split(&self, replies: &mut [Answers], whole: &[Digest]) -> Result<Vec<Span>, Error> {
        tracing::debug!(depth = self.span.part.depth(), "splitting a window");
        let parts = self.pieces();
        let pieces = self.read_digests(replies, parts.len())?;
        (self.span.family.members).each(|member| check_adds_up(whole[member], &pieces[member]))?;
        let elements = share(self.span.elements, SPLIT_LEVELS).max(2.0);
        let mut spans = Vec::new();
        for (at, part) in parts.into_iter().enumerate() {
            let digests = Vec::from_iter(pieces.iter().map(|pieces| pieces[at]));
            let rows = Rows::new(&digests, self.goal);
            let far_bytes = rows.far as f64 * LISTED_ROW_BYTES;
            let sketch = |sketching: &Sketching| {
                part.depth() < Part::MAX_DEPTH
                    && rows.fewest > SMALL_PIECE_ROWS
                    && (sketching.expected_bytes(part.depth(), elements))
                        .is_ok_and(|b| b < far_bytes)
            };
            spans.extend((!all_equal(&digests)).then(|| Span {
                family: Arc::clone(&self.span.family),
                part,
                elements,
                sketching: self.span.sketching.clone().filter(sketch),
                start: Start::Open,
                digests: Some(digests),
                long_keys: self.span.long_keys,
                from: Arc::clone(&self.span.from),
            }));
        }
        Ok(spans)
    }

    fn ask_digests(&self, parts: Vec<Part>) -> Round {
        self.span.family.members.ask(|_, family| {
            let parts = Parts(parts.clone());
            [Query::Digests { family, parts }]
        })
    }

    /// Each member's digests of `len` parts.
    fn read_digests(&self, replies: &mut [Answers], len: usize) -> Result<Vec<Vec<Digest>>, Error> {
        let members = &self.span.family.members;
        members.read(replies, |member, answers| {
            match members.get(member).position {
                Some(_) => of_len(next_answer!(answers, Digests)?, len),
                None => Ok(vec![Digest::default(); len]),
            }
        })
    }
}

/// How a row differs, from the fingerprints of two sides.
fn kind(fingerprints: &[Option<Fingerprint>]) -> DifferenceKind {
    match fingerprints {
        [_, None] => DifferenceKind::OnlyLeft,
        [None, _] => DifferenceKind::OnlyRight,
        _ => DifferenceKind::Changed,
    }
}

/// Whether all rows of two sides but the suspects are equal.
fn explains(suspects: &Suspects, digests: &[Digest]) -> bool {
    let mut rests = digests.to_vec();
    for (rest, named) in rests.iter_mut().zip(suspects.digests.into_array()) {
        *rest -= named;
    }
    all_equal(&rests)
}

fn check_adds_up(whole: Digest, pieces: &[Digest]) -> Result<(), Error> {
    let mut rest = whole;
    for &piece in pieces {
        if piece.rows > rest.rows {
            return Err(digests_do_not_add_up());
        }
        rest -= piece;
    }
    if rest != Digest::default() {
        return Err(digests_do_not_add_up());
    }
    Ok(())
}

pub(super) fn digests_do_not_add_up() -> Error {
    broken("the digests of parts do not add up to the whole")
}
