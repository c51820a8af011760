//! Finds the difference in one range of a family's key hashes.
//!
//! A window is sketched, decoded and named. If its digests are equal once those rows are taken out,
//! all other rows are equal, so those rows are the whole difference. If any of that fails it is
//! split, and the pieces whose digests differ become windows. Pieces shrink, and a small one is
//! listed, so every window ends with its exact difference.

use std::sync::Arc;
use std::time::Duration;

use rocksync_sketch::{Digest, Element, Part, Side};

use super::copying::{Copied, Copying};
use super::decoder::{Decoder, Decoding};
use super::listing::Listing;
use super::naming::{Naming, Sides, Suspects, Verdict};
use super::route::{LISTED_ROW_BYTES, Sketching, Start, share};
use super::stragglers::Stragglers;
use super::stream::PAGE_LEN;
use super::{Found, Pair, Pairing, Queries, Replies, SIDES, other};
use crate::wire::link::{next_answer, of_len};
use crate::wire::{FULL_LEN, Parts, Query, Shape, broken};
use crate::{Error, MAX_KEY_LEN, MAX_VALUE_LEN};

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
    /// `None` if they must be asked for.
    pub(super) digests: Option<Pair<Digest>>,
    pub(super) long_keys: bool,
    /// The rows before this key have been found already, by a scan.
    pub(super) from: Arc<[u8]>,
}

impl Span {
    fn sides(&self, near: Side, limit: usize) -> Sides {
        Sides {
            family: Arc::clone(&self.family),
            near,
            limit,
        }
    }
}

pub(super) struct Window {
    pub(super) span: Span,
    near: Side,
    /// The bytes that it may hold from each side.
    pub(super) allowance: usize,
    state: State,
    pub(super) decode_time: Duration,
}

enum State {
    Decoding(Decoder),
    Naming(Box<Names>),
    Splitting,
    Listing(Box<Listing>),
    Copying(Copying),
}

/// The decoded elements and the stragglers, side by side. Each is `None` once it is named.
struct Names {
    naming: Option<Naming>,
    stragglers: Option<Stragglers>,
    suspects: Suspects,
}

impl Names {
    fn new(sides: Sides, elements: Vec<Element>, stragglers: Option<(Shape, Parts)>) -> Box<Self> {
        Box::new(Self {
            naming: Some(Naming::new(sides.clone(), elements)),
            stragglers: stragglers.map(|(shape, parts)| Stragglers::new(sides, shape, parts)),
            suspects: Suspects::default(),
        })
    }

    fn ask(&self) -> Queries {
        let first = self.naming.as_ref().map(Naming::ask);
        let second = self.stragglers.as_ref().map(Stragglers::ask);
        joined(first.unwrap_or_default(), second.unwrap_or_default())
    }

    fn advance(&mut self, replies: &mut Replies) -> Result<Verdict, Error> {
        if let Some(naming) = &mut self.naming {
            match naming.advance(replies)? {
                Verdict::More => {}
                Verdict::Named(suspects) => {
                    self.add(suspects);
                    self.naming = None;
                }
                failure => return Ok(failure),
            }
        }
        if let Some(stragglers) = &mut self.stragglers {
            match stragglers.advance(replies)? {
                Verdict::More => {}
                Verdict::Named(suspects) => {
                    self.add(suspects);
                    self.stragglers = None;
                }
                failure => return Ok(failure),
            }
        }
        if self.naming.is_some() || self.stragglers.is_some() {
            return Ok(Verdict::More);
        }
        // A store looks rows up fastest in the order of its ledger.
        self.suspects.rows.sort_by_key(|row| row.hash);
        Ok(Verdict::Named(std::mem::take(&mut self.suspects)))
    }

    fn add(&mut self, suspects: Suspects) {
        self.suspects.rows.extend(suspects.rows);
        for side in SIDES {
            self.suspects.digests[side] += suspects.digests[side];
        }
    }
}

/// What came of a round.
#[derive(Default)]
pub(super) struct Advance {
    pub(super) found: Vec<Found>,
    /// `Some` once the window is over: the pieces of it that remain.
    pub(super) remains: Option<Vec<Span>>,
}

impl Window {
    pub(super) fn new(mut span: Span, near: Side) -> Result<Self, Error> {
        let mut allowance = MAX_ALLOWANCE;
        let state = match &span.sketching {
            None if matches!(span.start, Start::Copy) => {
                allowance = FULL_LEN + MAX_VALUE_LEN;
                State::Copying(Copying::new(Arc::clone(&span.family)))
            }
            None => State::Listing(Box::new(Listing::new(Arc::clone(&span.family), span.part))),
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
                        State::Naming(Names::new(span.sides(near, allowance), elements, None))
                    }
                }
            }
        };
        Ok(Self {
            span,
            near,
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

    pub(super) fn ask(&self, page_len: usize) -> Result<Queries, Error> {
        let queries = match &self.state {
            State::Decoding(decoder) => decoder.ask(&self.span.family)?,
            State::Naming(naming) => naming.ask(),
            State::Splitting => self.ask_digests(self.pieces()),
            State::Listing(listing) => listing.ask(),
            State::Copying(copying) => copying.ask(page_len),
        };
        Ok(match self.span.digests {
            Some(_) => queries,
            None => joined(self.ask_digests(vec![self.span.part]), queries),
        })
    }

    pub(super) fn advance(&mut self, replies: &mut Replies) -> Result<Advance, Error> {
        let digests = match self.span.digests {
            Some(digests) => digests,
            None => *self.span.digests.insert(self.read_digests(replies, 1)?[0]),
        };
        let mut advance = Advance::default();
        match &mut self.state {
            _ if digests.left == digests.right => advance.remains = Some(Vec::new()),
            State::Decoding(decoder) => {
                let decoding = decoder.advance(replies)?;
                self.decode_time = decoder.time;
                match decoding {
                    Decoding::More => {}
                    Decoding::Listed(elements, stragglers) => {
                        let sides = self.span.sides(self.near, self.allowance);
                        self.state = State::Naming(Names::new(sides, elements, stragglers));
                    }
                    Decoding::GaveUp => {
                        self.span.elements *= 4.0;
                        self.state = State::Splitting;
                    }
                }
            }
            State::Naming(naming) => match naming.advance(replies)? {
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
            State::Splitting => advance.remains = Some(self.split(replies, digests)?),
            State::Listing(listing) => {
                advance.found = listing.advance(replies, digests)?;
                advance.found.retain(|row| *row.key >= *self.span.from);
                advance.remains = listing.is_done().then(Vec::new);
            }
            State::Copying(copying) => match copying.advance(replies)? {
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

    fn split(&self, replies: &mut Replies, whole: Pair<Digest>) -> Result<Vec<Span>, Error> {
        tracing::debug!(depth = self.span.part.depth(), "splitting a window");
        let parts = self.pieces();
        let pieces = self.read_digests(replies, parts.len())?;
        for side in SIDES {
            check_adds_up(whole[side], pieces.iter().map(|piece| piece[side]))?;
        }
        let elements = share(self.span.elements, SPLIT_LEVELS).max(2.0);
        let mut spans = Vec::new();
        for (part, digests) in parts.into_iter().zip(pieces) {
            let far_bytes = digests[other(self.near)].rows as f64 * LISTED_ROW_BYTES;
            let sketch = |sketching: &Sketching| {
                part.depth() < Part::MAX_DEPTH
                    && digests.left.rows.min(digests.right.rows) > SMALL_PIECE_ROWS
                    && (sketching.expected_bytes(part.depth(), elements))
                        .is_ok_and(|b| b < far_bytes)
            };
            spans.extend((digests.left != digests.right).then(|| Span {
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

    fn ask_digests(&self, parts: Vec<Part>) -> Queries {
        Pair::from_fn(|side| {
            Vec::from_iter(
                self.span
                    .family
                    .position(side)
                    .map(|family| Query::Digests {
                        family,
                        parts: Parts(parts.clone()),
                    }),
            )
        })
    }

    fn read_digests(&self, replies: &mut Replies, len: usize) -> Result<Vec<Pair<Digest>>, Error> {
        let lists = Pair::try_from_fn(|side| match self.span.family.position(side) {
            Some(_) => of_len(next_answer!(replies[side], Digests)?, len),
            None => Ok(vec![Digest::default(); len]),
        })?;
        Ok((0..len)
            .map(|at| Pair::from_fn(|side| lists[side][at]))
            .collect())
    }
}

/// Whether all rows but the suspects are equal.
fn explains(suspects: &Suspects, mut rest: Pair<Digest>) -> bool {
    for side in SIDES {
        rest[side] -= suspects.digests[side];
    }
    rest.left == rest.right
}

fn joined(mut first: Queries, mut second: Queries) -> Queries {
    for side in SIDES {
        first[side].append(&mut second[side]);
    }
    first
}

pub(crate) fn check_adds_up(
    whole: Digest,
    pieces: impl Iterator<Item = Digest>,
) -> Result<(), Error> {
    let mut rest = whole;
    for piece in pieces {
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
