//! Turns queries into requests, and responses into answers.

use std::collections::VecDeque;

use crate::wire::{self, Answer, Encoded, MAX_QUERIES, Offer, Protocol, Query, broken, printable};
use crate::{Connection, Error};

/// A request takes no further query once it is this long.
const FULL_REQUEST: usize = 2 << 20;
/// No round of queries calls for more bytes of answers than this.
const MAX_HELD: usize = 64 << 20;

/// The traffic with one side. It takes as many messages as the queries and answers need.
pub(crate) struct Link {
    protocol: Protocol,
    /// Encoded queries that have no answer yet.
    unanswered: Vec<Encoded>,
    /// How many of them the request under way holds.
    sent: usize,
    answers: Answers,
    /// The bytes that those answers came in.
    held: usize,
    pub(crate) bytes: u64,
    pub(crate) sketch_bytes: u64,
    pub(crate) round_trips: u64,
}

impl Link {
    pub(crate) fn new(protocol: Protocol) -> Self {
        Self {
            protocol,
            unanswered: Vec::new(),
            sent: 0,
            answers: Answers::default(),
            held: 0,
            bytes: 0,
            sketch_bytes: 0,
            round_trips: 0,
        }
    }

    pub(crate) fn protocol(&self) -> Protocol {
        self.protocol
    }

    pub(crate) fn queue(&mut self, queries: Vec<Query>) {
        for query in &queries {
            if let Query::Decode { sketches, .. } = query {
                self.sketch_bytes += sketches.len() as u64;
            }
        }
        (self.unanswered).extend(queries.iter().map(Encoded::new));
    }

    /// The next request, or `None` once every query has its answer.
    pub(crate) fn request(&mut self) -> Result<Option<Vec<u8>>, Error> {
        if self.sent > 0 {
            return Err(broken("a request has had no response"));
        }
        let mut len = 0;
        self.sent = (self.unanswered.iter().take(MAX_QUERIES))
            .take_while(|query| {
                let room = len < FULL_REQUEST;
                len += query.len();
                room
            })
            .count();
        if self.sent == 0 {
            return Ok(None);
        }
        let queries = self.unanswered[..self.sent].iter();
        if self.protocol == Protocol::V1 && !queries.clone().all(Encoded::fits_v1) {
            return Err(Error::OldPeer);
        }
        let request = wire::frame(self.protocol, queries)?;
        self.bytes += request.len() as u64;
        self.round_trips += 1;
        Ok(Some(request))
    }

    pub(crate) fn receive(&mut self, response: &[u8]) -> Result<(), Error> {
        let (protocol, answers) = wire::decode::<Answer>(response)?;
        if answers.len() > std::mem::take(&mut self.sent) {
            return Err(broken("an answer has no query"));
        }
        if protocol == Protocol::V1 {
            self.protocol = protocol;
        }
        self.bytes += response.len() as u64;
        self.held += response.len();
        if self.held > MAX_HELD {
            return Err(broken("answers are far longer than their queries allow"));
        }
        for (query, answer) in self.unanswered.drain(..answers.len()).zip(answers) {
            match &answer {
                Answer::Failed(failure) => {
                    return Err(Error::Remote {
                        kind: failure.kind,
                        message: printable(&failure.message),
                    });
                }
                _ if query.tag() != answer.tag() => {
                    return Err(broken("an answer does not fit its query"));
                }
                _ if protocol == Protocol::V1 && !query.fits_v1() => return Err(Error::OldPeer),
                Answer::Sketches(bytes) | Answer::Tally(bytes) => {
                    self.sketch_bytes += bytes.len() as u64;
                }
                Answer::Open(opened) => {
                    let len = |offer: &Offer| (offer.tally.len() + offer.sketch.len()) as u64;
                    self.sketch_bytes += opened.offers.iter().map(len).sum::<u64>();
                }
                _ => {}
            }
            self.answers.0.push_back(answer);
        }
        Ok(())
    }

    pub(crate) fn take_answers(&mut self) -> Answers {
        self.held = 0;
        std::mem::take(&mut self.answers)
    }

    /// Asks over a connection, and waits for every answer.
    pub(crate) fn ask(
        &mut self,
        connection: &mut dyn Connection,
        queries: Vec<Query>,
    ) -> Result<Answers, Error> {
        self.queue(queries);
        while let Some(request) = self.request()? {
            self.receive(&connection.call(request)?)?;
        }
        Ok(self.take_answers())
    }
}

/// Answers in the order of their queries.
#[derive(Default)]
pub(crate) struct Answers(pub(crate) VecDeque<Answer>);

impl Answers {
    /// Takes the first `count`.
    pub(crate) fn split_front(&mut self, count: usize) -> Self {
        Self(self.0.drain(..count.min(self.0.len())).collect())
    }
}

/// Takes the next answer, which must be of this variant, and gives what it holds.
macro_rules! next_answer {
    ($answers:expr, $variant:ident) => {
        match $answers.0.pop_front() {
            Some($crate::wire::Answer::$variant(answer)) => Ok(answer),
            _ => Err($crate::wire::broken("an answer does not fit its query")),
        }
    };
}

pub(crate) use next_answer;

/// `list`, if it has the length that its query calls for.
pub(crate) fn of_len<T>(list: Vec<T>, len: usize) -> Result<Vec<T>, Error> {
    if list.len() != len {
        return Err(broken("an answer has the wrong length"));
    }
    Ok(list)
}
