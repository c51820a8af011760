//! Joins the pieces of a request that come in calls of their own.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::task::{Context, Poll};

use parking_lot::Mutex;
use rocksync_protocol::{Error, ErrorKind};
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc};

use super::call::Ticket;
use super::exchange::too_long;
use crate::codes;
use crate::meter::Meter;
use crate::proto::UploadRequest;

/// The most uploads of one exchange at once, and the most pieces of one request.
const MAX_UPLOADS: usize = 32;
const MAX_PIECES: usize = 8192;

/// The exchanges that take uploads, by id. Clones share them.
#[derive(Clone, Default)]
pub(super) struct Uploads(Arc<Mutex<HashMap<String, Arc<Assembly>>>>);

impl Uploads {
    pub(super) fn open(&self, ticket: &Ticket) -> Inbox {
        let id = format!("{:032x}", rand::random::<u128>());
        let (whole, requests) = mpsc::channel(1);
        let assembly = Assembly {
            meter: ticket.meter.clone(),
            max_len: ticket.config.max_message_len,
            places: Arc::new(Semaphore::new(MAX_UPLOADS)),
            pieces: Mutex::default(),
            whole,
        };
        self.0.lock().insert(id.clone(), Arc::new(assembly));
        Inbox {
            id,
            uploads: self.clone(),
            requests,
        }
    }

    /// The exchange that an upload is for, and the upload's place among that exchange's.
    pub(super) fn find(&self, id: &str) -> Result<(Arc<Assembly>, OwnedSemaphorePermit), Error> {
        let assembly = self.0.lock().get(id).cloned().ok_or_else(ended)?;
        let place = assembly.places.clone().try_acquire_owned();
        let crowded = |_| Error::Protocol("an exchange has too many uploads at once".into());
        Ok((assembly, place.map_err(crowded)?))
    }
}

pub(super) fn ended() -> Error {
    let message = "the upload's exchange has ended, or is on another server";
    codes::error(ErrorKind::NotFound, message)
}

/// Where an exchange takes its uploaded requests. Dropping it refuses more.
pub(super) struct Inbox {
    pub(super) id: String,
    uploads: Uploads,
    requests: mpsc::Receiver<Vec<u8>>,
}

impl Inbox {
    pub(super) fn poll(&mut self, context: &mut Context<'_>) -> Poll<Option<Vec<u8>>> {
        self.requests.poll_recv(context)
    }
}

impl Drop for Inbox {
    fn drop(&mut self) {
        self.uploads.0.lock().remove(&self.id);
    }
}

pub(super) struct Assembly {
    /// The exchange's, so that an upload which is moving keeps it from being idle.
    pub(super) meter: Meter,
    max_len: usize,
    places: Arc<Semaphore>,
    pieces: Mutex<Pieces>,
    whole: mpsc::Sender<Vec<u8>>,
}

impl Assembly {
    pub(super) fn add(&self, upload: UploadRequest) -> Result<(), Error> {
        if upload.total_len > self.max_len as u64 {
            return Err(too_long(self.max_len));
        }
        match self.pieces.lock().add(upload) {
            Ok(Some(request)) => self.whole.try_send(request).map_err(|_| ended()),
            Ok(None) => Ok(()),
            Err(problem) => Err(Error::Protocol(problem.into())),
        }
    }

    pub(super) async fn ended(&self) {
        self.whole.closed().await;
    }
}

#[derive(Default)]
struct Pieces {
    number: u64,
    total_len: u64,
    /// It stays at `total_len` once the request has been passed on.
    received_len: u64,
    by_offset: BTreeMap<u64, Vec<u8>>,
}

impl Pieces {
    /// Gives the request, if this piece makes it whole.
    fn add(&mut self, upload: UploadRequest) -> Result<Option<Vec<u8>>, &'static str> {
        if upload.number > self.number {
            *self = Self {
                number: upload.number,
                total_len: upload.total_len,
                ..Self::default()
            };
        }
        let is_repeated = upload.number < self.number
            || self.received_len == self.total_len
            || self.by_offset.contains_key(&upload.offset);
        if is_repeated {
            return Ok(None);
        }
        self.received_len += upload.piece.len() as u64;
        if self.received_len > self.total_len || self.by_offset.len() == MAX_PIECES {
            self.by_offset.clear();
            return Err("the pieces of a request are too long, or too many");
        }
        self.by_offset.insert(upload.offset, upload.piece);
        if self.received_len < self.total_len {
            return Ok(None);
        }
        let mut request = Vec::with_capacity(self.total_len as usize);
        for (offset, piece) in std::mem::take(&mut self.by_offset) {
            if offset != request.len() as u64 {
                return Err("the pieces of a request do not fit together");
            }
            request.extend(piece);
        }
        Ok(Some(request))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn piece(number: u64, offset: u64, piece: &str) -> UploadRequest {
        UploadRequest {
            number,
            total_len: 4,
            offset,
            piece: piece.into(),
        }
    }

    #[test]
    fn pieces_join_once_in_any_order_and_bad_ones_never() {
        let mut pieces = Pieces::default();
        assert_eq!(pieces.add(piece(1, 2, "cd")), Ok(None));
        assert_eq!(pieces.add(piece(1, 2, "cd")), Ok(None));
        assert_eq!(pieces.add(piece(1, 0, "ab")), Ok(Some(b"abcd".into())));
        assert_eq!(pieces.add(piece(1, 0, "abcd")), Ok(None));

        assert_eq!(pieces.add(piece(2, 0, "abc")), Ok(None));
        assert_eq!(pieces.add(piece(1, 3, "d")), Ok(None));
        assert!(pieces.add(piece(2, u64::MAX, "d")).is_err());
        assert!(pieces.add(piece(3, 0, "abcde")).is_err());
    }
}
