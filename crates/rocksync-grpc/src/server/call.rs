//! A streaming call in progress: the slot that it holds, and the time that it has.

use std::net::SocketAddr;
use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use rocksync_protocol::{Error, ErrorKind};
use tokio::sync::{OwnedSemaphorePermit, mpsc};
use tokio::task::JoinHandle;
use tokio::time::Instant;
use tokio_stream::Stream;
use tonic::Status;
use tracing::{Instrument, Span};

use crate::{ServiceConfig, codes};

const ACTIVE: &str = "rocksync_server_active_exchanges";

/// One of the `max_exchanges` places.
pub(super) struct Slot {
    method: &'static str,
    _permit: OwnedSemaphorePermit,
}

impl Slot {
    pub(super) fn new(method: &'static str, permit: OwnedSemaphorePermit) -> Self {
        metrics::gauge!(ACTIVE).increment(1);
        Self {
            method,
            _permit: permit,
        }
    }
}

impl Drop for Slot {
    fn drop(&mut self) {
        metrics::gauge!(ACTIVE).decrement(1);
    }
}

pub(super) struct Call<T> {
    replies: mpsc::Sender<T>,
    idle_timeout: Duration,
    exchange_timeout: Duration,
    started: Instant,
}

impl<T: Send + 'static> Call<T> {
    /// Runs `work` as a task of its own. It then keeps its slot until the store has returned,
    /// even if the client has left, and it times out even if nobody polls the replies.
    pub(super) fn spawn<F>(
        slot: Slot,
        peer: Option<SocketAddr>,
        config: &ServiceConfig,
        work: impl FnOnce(Self) -> F,
    ) -> Replies<T>
    where
        F: Future<Output = Result<(), Error>> + Send + 'static,
    {
        let (replies, messages) = mpsc::channel(1);
        let work = work(Self {
            replies,
            idle_timeout: config.idle_timeout,
            exchange_timeout: config.exchange_timeout,
            started: Instant::now(),
        });
        let peer = peer.map(tracing::field::display);
        let span = tracing::info_span!("serve", method = slot.method, peer);
        let task = async move {
            let result = work.await;
            count_call(slot.method, result.as_ref().err());
            match &result {
                Ok(()) => tracing::debug!("served"),
                Err(error) if error.kind() == ErrorKind::Store => tracing::warn!(%error, "failed"),
                Err(error) => tracing::info!(%error, "ended early"),
            }
            drop(slot);
            result
        };
        Replies {
            messages,
            outcome: Some(tokio::spawn(task.instrument(span))),
        }
    }

    /// Waits for the client, for as long as the limits allow.
    pub(super) async fn wait<R>(&self, client: impl Future<Output = R>) -> Result<R, Error> {
        let left = self.exchange_timeout.saturating_sub(self.started.elapsed());
        if !left.is_zero()
            && let Ok(done) = tokio::time::timeout(left.min(self.idle_timeout), client).await
        {
            return Ok(done);
        }
        let (state, limit, setting) = if left <= self.idle_timeout {
            ("held its view", self.exchange_timeout, "exchange")
        } else {
            ("was idle", self.idle_timeout, "idle")
        };
        let message = format!(
            "the client {state} for over {limit:?}, so the server ended the exchange; run it \
             again, or raise the server's {setting} timeout"
        );
        Err(codes::error(ErrorKind::Cancelled, message))
    }

    pub(super) async fn reply(&self, message: T) -> Result<(), Error> {
        let sent = self.wait(self.replies.send(message)).await?;
        sent.map_err(|_| Error::Unreachable("the client left".into()))
    }
}

/// A call's messages, and then its error if it had one.
pub(super) struct Replies<T> {
    messages: mpsc::Receiver<T>,
    outcome: Option<JoinHandle<Result<(), Error>>>,
}

impl<T> Stream for Replies<T> {
    type Item = Result<T, Status>;

    fn poll_next(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        if let Some(message) = ready!(self.messages.poll_recv(context)) {
            return Poll::Ready(Some(Ok(message)));
        }
        let Some(outcome) = &mut self.outcome else {
            return Poll::Ready(None);
        };
        let result = ready!(Pin::new(outcome).poll(context)).unwrap_or_else(|_| Err(crashed()));
        self.outcome = None;
        Poll::Ready(result.err().map(|error| Err(codes::to_status(&error))))
    }
}

/// Runs `work` off the async threads, in the current span.
pub(super) async fn blocking<R: Send + 'static>(
    work: impl FnOnce() -> R + Send + 'static,
) -> Result<R, Error> {
    let span = Span::current();
    let done = tokio::task::spawn_blocking(move || span.in_scope(work)).await;
    done.map_err(|_| crashed())
}

fn crashed() -> Error {
    Error::Store("the server stopped or panicked during the call; see its log".into())
}

pub(super) fn count_call(method: &'static str, error: Option<&Error>) {
    let outcome = error.map_or("ok", |error| codes::kind_name(error.kind()));
    metrics::counter!("rocksync_server_calls_total", "method" => method, "outcome" => outcome)
        .increment(1);
}
