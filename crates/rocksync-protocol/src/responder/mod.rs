//! The side of an exchange that answers.

mod chosen;
mod decode;
mod ledger;
mod lookups;
mod read_ahead;
mod recent;
mod scan;
mod session;
mod sketches;

use std::sync::Arc;
use std::time::{Duration, Instant};

use crate::parallel::{MAX_THREADS, try_map};
use crate::wire::{self, Answer, Encoded, FULL_LEN, Query, broken};
use crate::{Cancel, Error, Selection, Status, Store};
use session::Session;

/// A response takes no further answer after this long, so that a slow one is not taken for silence.
const SLOW_RESPONSE: Duration = Duration::from_secs(2);

const MAX_STATUS_LEN: usize = 32;

/// What a peer may do.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Access {
    /// It may compare, export, and read rows.
    ReadOnly,
    /// It may repair too.
    Writable,
}

/// Answers the requests of one exchange from a store: bytes in, bytes out.
///
/// It holds the exchange's view until it is dropped. A transport makes one for each connection,
/// and decides how long a silent peer may keep it.
pub struct Responder<S = Arc<dyn Store>> {
    store: S,
    access: Access,
    bounds: Selection,
    cancel: Cancel,
    state: State,
}

enum State {
    New,
    Open(Box<Session>),
    Failed,
}

impl Responder {
    /// Whether `request` asks only for the status. That takes no view, so a transport can answer
    /// it when it has no room for another exchange.
    pub fn asks_for_status(request: &[u8]) -> bool {
        let is_status = |(_, queries): (_, Vec<Query>)| matches!(queries[..], [Query::Status]);
        request.len() <= MAX_STATUS_LEN && wire::decode(request).is_ok_and(is_status)
    }
}

impl<S: Store> Responder<S> {
    /// A responder that has no view yet.
    pub fn new(store: S, access: Access) -> Self {
        Self {
            store,
            access,
            bounds: Selection::default(),
            cancel: Cancel::default(),
            state: State::New,
        }
    }

    /// Shows and repairs only the keys and families of `bounds`, whatever the peer asks. The part
    /// of each value that is compared stays the peer's choice.
    #[must_use]
    pub fn bounds(mut self, bounds: Selection) -> Self {
        self.bounds = bounds;
        self
    }

    /// Stops scanning, and waiting for a view, when `cancel` says so: as when the peer has left.
    #[must_use]
    pub fn cancel(mut self, cancel: Cancel) -> Self {
        self.cancel = cancel;
        self
    }

    /// The response to a request. It blocks while it reads or writes the store.
    ///
    /// An error ends the exchange and releases the view. Send the peer [`Error::to_response`], or
    /// a status code chosen by [`Error::kind`].
    pub fn respond(&mut self, request: &[u8]) -> Result<Vec<u8>, Error> {
        let response = wire::decode(request)
            .and_then(|(protocol, queries)| wire::frame(protocol, self.answer(queries)?.iter()));
        if response.is_err() {
            self.state = State::Failed;
        }
        response
    }

    fn answer(&mut self, queries: Vec<Query>) -> Result<Vec<Encoded>, Error> {
        let _span = tracing::debug_span!("respond", queries = queries.len()).entered();
        self.cancel.check()?;
        match <[Query; 1]>::try_from(queries) {
            Ok([query]) => Ok(vec![Encoded::new(&self.answer_alone(query)?)]),
            Err(queries) => self.answer_together(&queries),
        }
    }

    /// Whatever changes the session or the store comes alone, so a bad request changes nothing.
    fn answer_alone(&mut self, query: Query) -> Result<Answer, Error> {
        let store = &self.store;
        match (&mut self.state, query) {
            (State::Failed, _) => Err(broken("a request follows an error")),
            (_, Query::Status) => Ok(Answer::Status(status_within(store.status()?, &self.bounds))),
            (_, Query::Unknown) => Ok(Answer::Unknown),
            (State::New, Query::Open(opening)) => {
                let mut request = opening.view;
                if request.for_repair && self.access == Access::ReadOnly {
                    let remedy = "serve it as writable, or repair in the other direction";
                    return Err(Error::ReadOnly(remedy.to_owned()));
                }
                request.cancel = self.cancel.clone();
                let (session, mut opened) = Session::open(store, request, &self.bounds)?;
                if let Some(wanted) = opening.wanted {
                    opened.offers = session.offers(wanted)?;
                }
                self.state = State::Open(Box::new(session));
                Ok(Answer::Open(opened))
            }
            (State::New, _) => Err(not_open()),
            (State::Open(session), Query::Look) => session.look(store).map(|()| Answer::Look),
            (State::Open(session), Query::Create(names)) => {
                session.create(store, names).map(|()| Answer::Create)
            }
            (State::Open(session), Query::Repair(repairs)) => {
                session.repair(repairs).map(Answer::Repair)
            }
            (State::Open(session), query) => session.read(store.registry(), &query),
        }
    }

    /// Answers the first queries, and at least one. The peer asks the rest again.
    fn answer_together(&self, queries: &[Query]) -> Result<Vec<Encoded>, Error> {
        let State::Open(session) = &self.state else {
            return Err(not_open());
        };
        let registry = self.store.registry();
        let read = |query| session.read(registry, query).map(|a| Encoded::new(&a));
        let started = Instant::now();
        let (mut answers, mut len) = (Vec::new(), 0);
        for chunk in queries.chunks(MAX_THREADS) {
            for answer in try_map(chunk.iter().collect(), read)? {
                len += answer.len();
                if len > 2 * FULL_LEN && !answers.is_empty() {
                    return Ok(answers);
                }
                answers.push(answer);
            }
            if len >= FULL_LEN || started.elapsed() > SLOW_RESPONSE {
                break;
            }
        }
        Ok(answers)
    }
}

/// A store's counts and digests are of all its rows, so they would tell of those out of bounds.
fn status_within(mut status: Status, bounds: &Selection) -> Status {
    (status.families).retain(|family| !bounds.excludes(&family.name));
    if !bounds.takes_all_keys() {
        (status.families.iter_mut()).for_each(|family| family.digest = Default::default());
        status.rows_scanned = 0;
        status.warnings.push(format!(
            "it serves only {}, so its row counts and digests show as zero; export a family for its own",
            bounds.show_keys()
        ));
    }
    status
}

fn not_open() -> Error {
    broken("a query comes when no view is open")
}

impl<S> std::fmt::Debug for Responder<S> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Responder")
            .field("access", &self.access)
            .finish_non_exhaustive()
    }
}
