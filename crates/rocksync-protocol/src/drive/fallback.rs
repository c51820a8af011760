//! Speaks version 1 to a peer that refuses version 2.

use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use crate::wire::{self, Answer, Encoded, Protocol, Query};
use crate::{Cancel, Connection, Error, ErrorKind, Replica};

/// After this many exchanges in version 1, the peer is asked again, since it may have been upgraded.
const REMEMBERED_EXCHANGES: u32 = 100;

/// Where a transport's client keeps what is known of its peer's protocol version, for
/// [`Replica::peer_version`].
#[derive(Debug, Default)]
pub struct PeerVersion {
    /// How many more exchanges begin in version 1.
    old_for: AtomicU32,
}

/// Connects to a replica of either version. A response in version 1 tells the caller to go on in it.
pub(crate) fn connect<'a>(
    replica: &'a dyn Replica,
    cancel: &Cancel,
) -> Result<Box<dyn Connection + 'a>, Error> {
    Ok(Box::new(Fallback {
        connection: Some(replica.connect_until(cancel)?),
        replica,
        cancel: cancel.clone(),
        has_called: false,
    }))
}

struct Fallback<'a> {
    replica: &'a dyn Replica,
    cancel: Cancel,
    connection: Option<Box<dyn Connection + 'a>>,
    has_called: bool,
}

impl Fallback<'_> {
    fn send(&mut self, request: Vec<u8>) -> Result<Vec<u8>, Error> {
        let connection = match &mut self.connection {
            Some(connection) => connection,
            None => (self.connection).insert(self.replica.connect_until(&self.cancel)?),
        };
        connection.call(request)
    }

    fn open(&mut self, request: Vec<u8>) -> Result<Vec<u8>, Error> {
        let (Protocol::V2, queries) = wire::decode::<Query>(&request)? else {
            return self.send(request);
        };
        let queries: Vec<Encoded> = queries.iter().map(Encoded::new).collect();
        let fits_v1 = queries.iter().all(Encoded::fits_v1);
        let old_for = self.replica.peer_version().map(|known| &known.old_for);
        let count_down =
            |left: &AtomicU32| left.fetch_update(Relaxed, Relaxed, |n| n.checked_sub(1));
        if !(fits_v1 && old_for.is_some_and(|left| count_down(left).is_ok())) {
            let response = self.send(request);
            let is_old = refuses_version(&response);
            old_for.inspect(|left| left.store(REMEMBERED_EXCHANGES * u32::from(is_old), Relaxed));
            if !is_old {
                return response;
            }
            if !fits_v1 {
                return Err(Error::OldPeer);
            }
            tracing::debug!("the peer speaks protocol version 1");
            // Its refusal has ended this connection.
            self.connection = None;
        }
        self.send(wire::frame(Protocol::V1, queries.iter())?)
    }
}

impl Connection for Fallback<'_> {
    fn call(&mut self, request: Vec<u8>) -> Result<Vec<u8>, Error> {
        match std::mem::replace(&mut self.has_called, true) {
            true => self.send(request),
            false => self.open(request),
        }
    }

    fn batch_len(&self) -> usize {
        (self.connection.as_ref()).map_or(wire::FULL_LEN, |connection| connection.batch_len())
    }
}

/// A transport carries the refusal in a response, or as an error of its own.
fn refuses_version(response: &Result<Vec<u8>, Error>) -> bool {
    let is_refusal =
        |kind, message: &str| kind == ErrorKind::Mismatch && message.contains("protocol version");
    match response {
        Err(error) => is_refusal(error.kind(), &error.to_string()),
        Ok(response) if response.first() != Some(&(Protocol::V1 as u8)) => false,
        Ok(response) => wire::decode(response).is_ok_and(|(_, answers)| {
            matches!(&answers[..], [Answer::Failed(failure)] if is_refusal(failure.kind, &failure.message))
        }),
    }
}
