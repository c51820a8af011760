//! The `Exchange` call: requests and responses by turns, with heartbeats between them.

use std::convert::Infallible;
use std::time::Duration;

use rocksync_protocol::Error;
use tokio::sync::mpsc;
use tokio::time::{Instant, Interval, MissedTickBehavior};
use tokio_stream::wrappers::ReceiverStream;
use tonic::Streaming;
use tonic::metadata::{MetadataMap, MetadataValue};

use super::batch::BatchLen;
use super::dialer::Dialer;
use super::upload::{Uploaded, Uploader};
use crate::proto::{ExchangeRequest, ExchangeResponse};
use crate::signals::{self, HEARTBEAT, RECEIVING};

/// How many bytes of requests go on the stream itself. A proxy counts them all as one body, so
/// the rest are uploaded, which leaves room for the heartbeats.
const STREAM_LEN: usize = signals::PIECE_LEN;

/// How long a finished call stays open to hear the server end it, so that neither side sees a reset.
const LINGER: Duration = Duration::from_secs(1);

pub(super) struct Stream<'a> {
    requests: Requests<'a>,
    responses: Responses<'a>,
    /// `None` if the server does not know signals.
    heartbeats: Option<Heartbeats>,
    batch_len: BatchLen,
}

struct Requests<'a> {
    stream: mpsc::Sender<ExchangeRequest>,
    stream_bytes: usize,
    uploader: Option<Uploader<'a>>,
}

struct Responses<'a> {
    dialer: &'a Dialer,
    stream: Streaming<ExchangeResponse>,
    has_signals: bool,
}

struct Heartbeats {
    stream: mpsc::Sender<ExchangeRequest>,
    due: Interval,
}

impl<'a> Stream<'a> {
    /// Also gives the response to the first request, which does not wait for the server's greeting.
    pub(super) async fn open(
        dialer: &'a Dialer,
        message: Vec<u8>,
        batch_len: BatchLen,
    ) -> Result<(Self, Vec<u8>), Error> {
        let (sender, outgoing) = mpsc::channel(1);
        let stream_bytes = message.len();
        let _ = sender.try_send(ExchangeRequest { message });
        let mut request = dialer.target.request(ReceiverStream::new(outgoing));
        let metadata = request.metadata_mut();
        metadata.insert(signals::OFFER, MetadataValue::from_static("1"));

        let opening = async {
            let mut stub = dialer.dial().await?;
            let accepted = stub.exchange(request).await;
            Ok((stub, accepted.map_err(|status| dialer.explain(&status))?))
        };
        let (stub, accepted) = dialer.while_heard(opening).await?;
        let (metadata, responses, _) = accepted.into_parts();
        let heartbeats = Heartbeats::new(&metadata, &sender);
        let id = metadata.get(signals::EXCHANGE_ID).cloned();
        let mut stream = Self {
            requests: Requests {
                stream: sender,
                stream_bytes,
                uploader: id.map(|id| Uploader::new(dialer, stub, id, batch_len.clone())),
            },
            responses: Responses {
                dialer,
                stream: responses,
                has_signals: heartbeats.is_some(),
            },
            heartbeats,
            batch_len,
        };
        let response = dialer.while_heard(stream.responses.next());
        let response = beating(stream.heartbeats.as_mut(), response).await?;
        Ok((stream, response))
    }

    pub(super) async fn call(&mut self, message: Vec<u8>) -> Result<Vec<u8>, Error> {
        let began = Instant::now();
        let request_len = message.len();
        let dialer = self.responses.dialer;
        let both = async {
            // The stream's error comes first, since it says why an upload failed.
            tokio::try_join!(biased; self.responses.next(), self.requests.send(message))
        };
        let (response, ()) = beating(self.heartbeats.as_mut(), dialer.while_heard(both)).await?;
        self.batch_len
            .observe(request_len + response.len(), began.elapsed());
        Ok(response)
    }

    /// Keeps the call going between requests, and ends only if it fails.
    pub(super) async fn idle(&mut self, sends_heartbeats: bool) -> Error {
        let heartbeats = self.heartbeats.as_mut().filter(|_| sends_heartbeats);
        match beating(heartbeats, self.responses.next()).await {
            Ok(_) => Error::Protocol("a response has no request".into()),
            Err(error) => error,
        }
    }

    pub(super) async fn close(mut self) {
        drop((self.requests, self.heartbeats));
        let _ = tokio::time::timeout(LINGER, self.responses.next()).await;
    }
}

impl Requests<'_> {
    async fn send(&mut self, message: Vec<u8>) -> Result<(), Error> {
        if self.stream_bytes + message.len() > STREAM_LEN
            && let Some(uploader) = &mut self.uploader
        {
            match uploader.send(&message).await? {
                Uploaded::Whole => return Ok(()),
                Uploaded::Astray => self.uploader = None,
            }
        }
        self.stream_bytes += message.len() + signals::PREFIX_LEN as usize + crate::ENVELOPE_LEN;
        // If the call is over, the responses say why.
        let _ = self.stream.send(ExchangeRequest { message }).await;
        Ok(())
    }
}

impl Responses<'_> {
    async fn next(&mut self) -> Result<Vec<u8>, Error> {
        loop {
            let next = self.stream.message().await;
            let Some(response) = next.map_err(|status| self.dialer.explain(&status))? else {
                let why = "the server ended the exchange; run it again";
                return Err(self.dialer.target.unreachable(why));
            };
            match &response.message[..] {
                HEARTBEAT if self.has_signals => self.dialer.received.discount_heartbeat(),
                RECEIVING if self.has_signals => {}
                _ => return Ok(response.message),
            }
        }
    }
}

impl Heartbeats {
    fn new(metadata: &MetadataMap, stream: &mpsc::Sender<ExchangeRequest>) -> Option<Self> {
        let millis = metadata.get(signals::PERIOD)?.to_str().ok()?.parse().ok()?;
        let period = signals::bounded(Duration::from_millis(millis));
        let mut due = tokio::time::interval_at(Instant::now() + period, period);
        due.set_missed_tick_behavior(MissedTickBehavior::Delay);
        Some(Self {
            stream: stream.clone(),
            due,
        })
    }

    async fn send(&mut self) -> Infallible {
        loop {
            self.due.tick().await;
            let message = HEARTBEAT.into();
            let _ = self.stream.try_send(ExchangeRequest { message });
        }
    }
}

async fn beating<T>(heartbeats: Option<&mut Heartbeats>, work: impl Future<Output = T>) -> T {
    let Some(heartbeats) = heartbeats else {
        return work.await;
    };
    tokio::select! {
        done = work => done,
        never = heartbeats.send() => match never {},
    }
}
