//! The `Exchange` method.

use std::convert::Infallible;
use std::future::poll_fn;
use std::pin::{Pin, pin};
use std::task::{Context, Poll};
use std::time::Duration;

use prost::Message;
use rocksync_protocol::{Error, ErrorKind, Responder};
use tokio::sync::mpsc;
use tokio::time::Instant;
use tokio_stream::Stream;
use tonic::{Code, Status, Streaming};

use super::call::{Call, Ticket, Work, client_left};
use super::recorder::Method;
use super::uploads::Inbox;
use crate::codes;
use crate::meter::Meter;
use crate::proto::{ExchangeRequest, ExchangeResponse};
use crate::signals::{HEARTBEAT, PREFIX_LEN, RECEIVING};

/// A call with no slot may send this much of a request, which is enough to ask for the status.
const SLOTLESS_LEN: u64 = 64;
/// How often a client is told that its request is arriving.
const RECEIVING_INTERVAL: Duration = Duration::from_millis(250);

/// The requests of one exchange, from its stream and from uploads.
pub(super) struct Requests {
    stream: Streaming<ExchangeRequest>,
    /// `None` if the client does not know signals and uploads.
    inbox: Option<Inbox>,
    meter: Meter,
    max_len: usize,
    /// The meter's bytes that were requests already taken from the stream.
    taken: u64,
}

enum Arrival {
    Request(Vec<u8>),
    /// The start of a request that needs a slot.
    Long,
    End,
}

impl Requests {
    pub(super) fn new(
        stream: Streaming<ExchangeRequest>,
        inbox: Option<Inbox>,
        ticket: &Ticket,
    ) -> Self {
        Self {
            stream,
            inbox,
            meter: ticket.meter.clone(),
            max_len: ticket.config.max_message_len,
            taken: 0,
        }
    }

    async fn next(&mut self, has_slot: bool) -> Result<Arrival, Error> {
        poll_fn(|context| match self.poll(context) {
            Poll::Pending if !has_slot && self.meter.bytes() > self.taken + SLOTLESS_LEN => {
                Poll::Ready(Ok(Arrival::Long))
            }
            arrival => arrival,
        })
        .await
    }

    fn poll(&mut self, context: &mut Context<'_>) -> Poll<Result<Arrival, Error>> {
        while let Poll::Ready(next) = Pin::new(&mut self.stream).poll_next(context) {
            match next {
                Some(Ok(request)) if request.message == HEARTBEAT && self.inbox.is_some() => {
                    self.meter.discount_heartbeat();
                }
                Some(Ok(request)) => {
                    self.taken += PREFIX_LEN + request.encoded_len() as u64;
                    return Poll::Ready(Ok(Arrival::Request(request.message)));
                }
                Some(Err(status)) => return Poll::Ready(Err(self.unreadable(&status))),
                None => return Poll::Ready(Ok(Arrival::End)),
            }
        }
        match self.inbox.as_mut().map(|inbox| inbox.poll(context)) {
            Some(Poll::Ready(Some(request))) => Poll::Ready(Ok(Arrival::Request(request))),
            _ => Poll::Pending,
        }
    }

    /// Why tonic could not give us the next request.
    fn unreadable(&self, status: &Status) -> Error {
        if status.code() == Code::OutOfRange {
            too_long(self.max_len)
        } else if codes::is_from_transport(status) {
            client_left()
        } else {
            Error::Protocol(codes::printable(status.message()))
        }
    }

    async fn answer_all(&mut self, call: &mut Call<ExchangeResponse>) -> Result<(), Error> {
        let mut early = None;
        loop {
            let arrival = match early.take() {
                Some(arrival) => arrival,
                None => call.wait(self.next(call.has_slot())).await?,
            };
            let request = match arrival? {
                Arrival::Request(request) => request,
                Arrival::Long => {
                    call.method = Method::Exchange;
                    call.owes_reply = true;
                    call.take_slot().await?;
                    continue;
                }
                Arrival::End => return Ok(()),
            };
            call.owes_reply = true;
            call.methods.recorder.count_received(&request);
            if Responder::asks_for_status(&request) && !call.has_slot() {
                call.method = Method::Status;
            } else {
                call.method = Method::Exchange;
                call.take_slot().await?;
            }
            let message = self.respond(call, request, &mut early).await?;
            call.methods.recorder.count_sent(&message);
            call.reply(ExchangeResponse { message }).await?;
            call.owes_reply = false;
        }
    }

    /// Reads heartbeats meanwhile, since HTTP/2 allows few unread ones. Anything else is `early`.
    async fn respond(
        &mut self,
        call: &Call<ExchangeResponse>,
        request: Vec<u8>,
        early: &mut Option<Result<Arrival, Error>>,
    ) -> Result<Vec<u8>, Error> {
        let replica = call.replica();
        let mut response = pin!(call.in_store(move |responder, cancel| {
            let new = || replica.responder(cancel);
            responder.get_or_insert_with(new).respond(&request)
        }));
        loop {
            tokio::select! {
                response = &mut response => return response,
                arrival = self.next(call.has_slot()), if early.is_none() => *early = Some(arrival),
            }
        }
    }
}

impl Work for Requests {
    type Reply = ExchangeResponse;

    async fn run(mut self, call: &mut Call<ExchangeResponse>) -> Result<(), Error> {
        let has_signals = self.inbox.is_some();
        let signals = send_signals(
            call.replies.clone(),
            self.meter.clone(),
            call.ticket.config.heartbeat(),
        );
        tokio::select! {
            done = self.answer_all(call) => done,
            never = signals, if has_signals => match never {},
        }
    }
}

async fn send_signals(
    replies: mpsc::Sender<ExchangeResponse>,
    meter: Meter,
    period: Duration,
) -> Infallible {
    let mut received = meter.bytes();
    let mut sent_at = Instant::now();
    loop {
        tokio::time::sleep(RECEIVING_INTERVAL.min(period)).await;
        let signal = if std::mem::replace(&mut received, meter.bytes()) != received {
            RECEIVING
        } else if sent_at.elapsed() >= period {
            HEARTBEAT
        } else {
            continue;
        };
        // If there is no room, the client has enough to read.
        let _ = replies.try_send(ExchangeResponse {
            message: signal.into(),
        });
        sent_at = Instant::now();
    }
}

pub(super) fn too_long(limit: usize) -> Error {
    let message = format!(
        "a request is over this server's limit of {limit} bytes; raise its --max-message-len"
    );
    codes::error(ErrorKind::TooLarge, message)
}
