//! A streaming call in progress. It ends when its work does, when its client leaves, when its
//! time is up, or when new settings no longer allow it. Whatever it holds is then released.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use rocksync_protocol::{Access, Cancel, Error, ErrorKind, Responder};
use tokio::sync::{Mutex, mpsc, watch};
use tokio::task::JoinHandle;
use tokio_stream::Stream;
use tonic::Status;
use tracing::{Instrument, Span};

use super::bounded::Bounded;
use super::gate::Caller;
use super::methods::Methods;
use super::recorder::Method;
use super::slots::Slot;
use crate::meter::Meter;
use crate::runtime::CancelOnDrop;
use crate::{ServiceConfig, codes};

/// How long a slot is kept for a store that has been told to stop.
const STORE_PATIENCE: Duration = Duration::from_secs(1);

/// What the gate hands to a call that it has let in.
#[derive(Clone)]
pub(super) struct Ticket {
    pub(super) caller: Caller,
    /// The settings that it was let in under.
    pub(super) config: Arc<ServiceConfig>,
    pub(super) changes: watch::Receiver<Arc<ServiceConfig>>,
    /// The bytes of its requests, and when it last sent or read.
    pub(super) meter: Meter,
}

/// The part of a call that differs with its method.
pub(super) trait Work: Send + 'static {
    type Reply: Send + 'static;

    fn run(self, call: &mut Call<Self::Reply>) -> impl Future<Output = Result<(), Error>> + Send;
}

pub(super) struct Call<T> {
    pub(super) methods: Arc<Methods>,
    pub(super) ticket: Ticket,
    /// What it is counted as.
    pub(super) method: Method,
    pub(super) replies: mpsc::Sender<T>,
    /// Whether a client that leaves now leaves work undone.
    pub(super) owes_reply: bool,
    slot: Option<Slot>,
    cancel: CancelOnDrop,
    /// Locked while a thread is in the store. It holds the view, if the call keeps one.
    responder: Arc<Mutex<Option<Responder>>>,
}

impl<T: Send + 'static> Call<T> {
    /// Runs `work` as a task of its own, so that it times out even if nobody polls the replies.
    pub(super) fn spawn(
        methods: Arc<Methods>,
        ticket: Ticket,
        method: Method,
        slot: Option<Slot>,
        work: impl Work<Reply = T>,
    ) -> Replies<T> {
        let (replies, messages) = mpsc::channel(1);
        let peer = ticket.caller.address.map(tracing::field::display);
        let span = tracing::info_span!("serve", method = method.name(), peer);
        let in_use = ticket.caller.connection.as_ref().map(|it| it.in_use());
        let mut call = Self {
            methods,
            ticket,
            method,
            replies,
            owes_reply: slot.is_some(),
            slot,
            cancel: CancelOnDrop::default(),
            responder: Arc::default(),
        };
        let task = async move {
            let _in_use = in_use;
            let result = call.supervise(work).await;
            call.finish(&result).await;
            result
        };
        Replies {
            messages,
            outcome: Some(tokio::spawn(task.instrument(span))),
        }
    }

    async fn supervise(&mut self, work: impl Work<Reply = T>) -> Result<(), Error> {
        let replies = self.replies.clone();
        let limit = self.ticket.config.exchange_timeout;
        let revoked = self.ticket.clone().revoked(self.method);
        let result = tokio::select! {
            done = work.run(self) => done,
            () = replies.closed() => Err(client_left()),
            () = tokio::time::sleep(limit) => Err(timed_out("held its view", limit, "exchange")),
            error = revoked => Err(error),
        };
        match result {
            // A program may well exit once it has its last answer.
            Err(Error::Unreachable(_)) if !self.owes_reply => Ok(()),
            result => result,
        }
    }

    async fn finish(self, result: &Result<(), Error>) {
        drop(self.cancel);
        let responder = self.responder;
        let mut released = tokio::spawn(async move {
            let responder = responder.lock().await.take();
            // Releasing a view is a call into the store too.
            if responder.is_some() {
                let _ = blocking(move || drop(responder)).await;
            }
        });
        let is_stuck = tokio::time::timeout(STORE_PATIENCE, &mut released)
            .await
            .is_err();
        let error = result.as_ref().err();
        self.methods.recorder.count_call(self.method, error);
        match error {
            None => tracing::debug!("served"),
            Some(error) if error.kind() == ErrorKind::Store => tracing::warn!(%error, "failed"),
            Some(error) => tracing::info!(%error, "ended early"),
        }
        if let Some(slot) = self.slot.filter(|_| is_stuck) {
            slot.abandon(released);
        }
    }

    pub(super) fn replica(&self) -> Bounded {
        Bounded::new(&self.methods.store, &self.ticket.config)
    }

    pub(super) fn has_slot(&self) -> bool {
        self.slot.is_some()
    }

    pub(super) async fn take_slot(&mut self) -> Result<(), Error> {
        if self.slot.is_none() {
            self.slot = Some(self.methods.slot(&self.ticket).await?);
        }
        Ok(())
    }

    /// Calls the store on a thread that may block, with the flag that says when to stop.
    pub(super) async fn in_store<R: Send + 'static>(
        &self,
        work: impl FnOnce(&mut Option<Responder>, Cancel) -> Result<R, Error> + Send + 'static,
    ) -> Result<R, Error> {
        let permit = match self.slot {
            Some(_) => None,
            None => Some(self.methods.status_permit().await),
        };
        let mut responder = self.responder.clone().lock_owned().await;
        let cancel = self.cancel.0.clone();
        blocking(move || {
            let _permit = permit;
            work(&mut responder, cancel)
        })
        .await?
    }

    /// Waits for the client, for as long as it sends or reads something.
    pub(super) async fn wait<R>(&self, client: impl Future<Output = R>) -> Result<R, Error> {
        let Ticket { config, meter, .. } = &self.ticket;
        meter.touch();
        tokio::select! {
            biased;
            done = client => Ok(done),
            () = meter.silent_for(config.idle_timeout) => {
                Err(timed_out("was idle", config.idle_timeout, "idle"))
            }
        }
    }

    pub(super) async fn reply(&self, message: T) -> Result<(), Error> {
        let sent = self.wait(self.replies.send(message)).await?;
        sent.map_err(|_| client_left())
    }
}

impl Ticket {
    /// Waits until the settings have changed so that the call would not be let in as it was.
    async fn revoked(mut self, method: Method) -> Error {
        let may_write = method == Method::Exchange && self.config.access == Access::Writable;
        while self.changes.changed().await.is_ok() {
            let config = self.changes.borrow_and_update();
            if let Err(reason) = self.caller.admit(&config) {
                return Error::Unauthenticated(reason);
            }
            if config.bounds != self.config.bounds {
                return Error::Busy("the server's bounds have just changed; run it again".into());
            }
            if may_write && config.access == Access::ReadOnly {
                return Error::Busy("the server has just been made read-only; run it again".into());
            }
        }
        std::future::pending().await
    }
}

pub(super) fn client_left() -> Error {
    Error::Unreachable("the client left".into())
}

fn timed_out(what: &str, limit: Duration, setting: &str) -> Error {
    let message = format!(
        "the client {what} for over {limit:?}, so the server ended the exchange; run it again, or \
         raise the server's {setting} timeout"
    );
    codes::error(ErrorKind::Cancelled, message)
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
