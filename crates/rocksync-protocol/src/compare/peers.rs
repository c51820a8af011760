use crate::wire::link::{Answers, Link};
use crate::wire::{Protocol, Query};
use crate::{Cancel, Connection, Error, Replica};

/// The connections to all the replicas.
pub(super) struct Peers<'a> {
    links: Vec<(Link, Box<dyn Connection + 'a>)>,
    cancel: &'a Cancel,
    pub(super) round_trips: u64,
}

impl<'a> Peers<'a> {
    pub(super) fn connect(
        replicas: &[&'a dyn Replica],
        protocol: Protocol,
        cancel: &'a Cancel,
    ) -> Result<Self, Error> {
        let mut links = Vec::new();
        for (position, replica) in replicas.iter().enumerate() {
            let connection = crate::drive::connect(*replica, cancel).map_err(at(position))?;
            links.push((Link::new(protocol), connection));
        }
        Ok(Self {
            links,
            cancel,
            round_trips: 0,
        })
    }

    pub(super) fn bytes(&self) -> u64 {
        self.links.iter().map(|(link, _)| link.bytes).sum()
    }

    /// Puts queries to some replicas, all at once. `read` takes each one's place in `queries`, and
    /// its answers.
    pub(super) fn ask<T>(
        &mut self,
        queries: impl IntoIterator<Item = (usize, Vec<Query>)>,
        mut read: impl FnMut(usize, Answers) -> Result<T, Error>,
    ) -> Result<Vec<T>, Error> {
        let mut asked = Vec::new();
        for (replica, queries) in queries {
            self.links[replica].0.queue(queries);
            asked.push(replica);
        }
        while self.round_trip()? {}
        let answers = asked.into_iter().enumerate().map(|(place, replica)| {
            read(place, self.links[replica].0.take_answers()).map_err(at(replica))
        });
        answers.collect()
    }

    /// Sends a request to each replica that has queries waiting, and says whether any had.
    fn round_trip(&mut self) -> Result<bool, Error> {
        self.cancel.check()?;
        let span = tracing::Span::current();
        let sent = std::thread::scope(|scope| {
            let mut calls = Vec::new();
            for (replica, (link, connection)) in self.links.iter_mut().enumerate() {
                let Some(request) = link.request().map_err(at(replica))? else {
                    continue;
                };
                let call = || span.in_scope(|| link.receive(&connection.call(request)?));
                let thread = std::thread::Builder::new().name("rocksync-compare".to_owned());
                let busy = |error| Error::Busy(format!("cannot start a thread: {error}"));
                calls.push((replica, thread.spawn_scoped(scope, call).map_err(busy)?));
            }
            let sent = !calls.is_empty();
            for (replica, call) in calls {
                let result = (call.join()).unwrap_or_else(|panic| std::panic::resume_unwind(panic));
                result.map_err(at(replica))?;
            }
            Ok::<_, Error>(sent)
        })?;
        self.round_trips += u64::from(sent);
        Ok(sent)
    }
}

/// Lays an error at a replica's door.
pub(super) fn at(position: usize) -> impl Fn(Error) -> Error {
    move |cause| Error::AtReplica {
        position,
        cause: Box::new(cause),
    }
}
