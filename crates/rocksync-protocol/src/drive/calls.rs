//! Carries one round of requests.

use std::collections::BTreeMap;

use crate::{Connection, Error};

/// Sends each request to the side that it names, and gives the responses in order of side. Unless
/// `in_turn`, the calls are made at once, so that a round takes as long as its slowest side.
pub(super) fn call_all(
    connections: &mut [Box<dyn Connection + '_>],
    requests: impl IntoIterator<Item = (usize, Vec<u8>)>,
    in_turn: bool,
) -> Vec<(usize, Result<Vec<u8>, Error>)> {
    let mut requests = BTreeMap::from_iter(requests);
    let mut calls = Vec::new();
    for (side, connection) in connections.iter_mut().enumerate() {
        if let Some(request) = requests.remove(&side) {
            calls.push((side, move || connection.call(request)));
        }
    }
    let threads = match in_turn {
        true => 0,
        false => calls.len().saturating_sub(1),
    };
    let own = calls.split_off(threads);
    let span = &tracing::Span::current();
    std::thread::scope(|scope| {
        let threads = Vec::from_iter(calls.into_iter().map(|(side, call)| {
            let thread = std::thread::Builder::new().name("rocksync-exchange".to_owned());
            (side, thread.spawn_scoped(scope, || span.in_scope(call)))
        }));
        let own = Vec::from_iter(own.into_iter().map(|(side, call)| (side, call())));
        let joined = threads.into_iter().map(|(side, spawned)| {
            let response = match spawned {
                Ok(thread) => (thread.join()).unwrap_or_else(|p| std::panic::resume_unwind(p)),
                Err(error) => Err(Error::Busy(format!("cannot start a thread: {error}"))),
            };
            (side, response)
        });
        joined.chain(own).collect()
    })
}
