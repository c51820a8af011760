//! One exchange's call: a task carries the messages, and the caller's thread waits for it.

use std::sync::Arc;
use std::sync::mpsc::{self as blocking, RecvTimeoutError};
use std::time::Duration;

use rocksync_protocol::{Cancel, Connection, Error};
use tokio::sync::mpsc;
use tokio::task::AbortHandle;

use super::batch::BatchLen;
use super::dialer::Dialer;
use super::stream::Stream;
use super::{Client, Target};

const CANCEL_POLL: Duration = Duration::from_millis(20);
/// How long a cancelled call is left to end by itself, so that the server sees no failure in it.
const CANCEL_LINGER: Duration = Duration::from_millis(250);
const ENDED: &str = "the exchange has ended; start another";

/// A request, and where its response goes.
struct Ask {
    message: Vec<u8>,
    reply: blocking::Sender<Result<Vec<u8>, Error>>,
}

pub(super) struct Remote {
    target: Arc<Target>,
    cancel: Cancel,
    batch_len: BatchLen,
    /// `None` after an error.
    asks: Option<mpsc::UnboundedSender<Ask>>,
    task: AbortHandle,
}

impl Remote {
    /// With `until`, the server is told between requests too that the caller is still there.
    pub(super) fn new(client: &Client, until: Option<&Cancel>) -> Self {
        let target = client.target.clone();
        let batch_len = BatchLen::default();
        let (asks, asked) = mpsc::unbounded_channel();
        let dialer = Dialer::new(target.clone());
        let carry = carry(dialer, asked, batch_len.clone(), until.is_some());
        let until = until.cloned().unwrap_or_default();
        Self {
            task: target.runtime.spawn(carry).abort_handle(),
            cancel: client.cancel.or(move || until.is_cancelled()),
            target,
            batch_len,
            asks: Some(asks),
        }
    }
}

impl Connection for Remote {
    fn call(&mut self, message: Vec<u8>) -> Result<Vec<u8>, Error> {
        let (reply, replied) = blocking::channel();
        let asks = self
            .asks
            .take()
            .ok_or_else(|| self.target.unreachable(ENDED))?;
        // If the task is over, this drops the reply's sender, which ends the wait.
        let _ = asks.send(Ask { message, reply });
        let response = wait_for(&replied, &self.cancel, &self.target);
        if response.is_ok() {
            self.asks = Some(asks);
        } else {
            let task = self.task.clone();
            self.target.runtime.spawn(async move {
                tokio::time::sleep(CANCEL_LINGER).await;
                task.abort();
            });
        }
        response
    }

    fn batch_len(&self) -> usize {
        self.batch_len.get()
    }
}

pub(super) fn wait_for<T>(
    replied: &blocking::Receiver<Result<T, Error>>,
    cancel: &Cancel,
    target: &Target,
) -> Result<T, Error> {
    loop {
        match replied.recv_timeout(CANCEL_POLL) {
            Ok(reply) => return reply,
            Err(RecvTimeoutError::Disconnected) => return Err(target.unreachable(ENDED)),
            Err(_) if cancel.is_cancelled() => return Err(Error::Cancelled),
            Err(_) => {}
        }
    }
}

async fn carry(
    dialer: Dialer,
    mut asks: mpsc::UnboundedReceiver<Ask>,
    batch_len: BatchLen,
    is_attended: bool,
) {
    let Some(Ask { message, mut reply }) = asks.recv().await else {
        return;
    };
    let exchange = async {
        let (mut stream, mut response) = Stream::open(&dialer, message, batch_len).await?;
        loop {
            let _ = reply.send(Ok(response));
            let between = tokio::select! {
                ask = asks.recv() => Ok(ask),
                error = stream.idle(is_attended) => Err(error),
            };
            let ask = match between {
                Ok(Some(ask)) => ask,
                Ok(None) => {
                    stream.close().await;
                    return Ok(());
                }
                // It is the answer to the next request, if there is one.
                Err(error) => {
                    if let Some(ask) = asks.recv().await {
                        reply = ask.reply;
                    }
                    return Err(error);
                }
            };
            reply = ask.reply;
            response = stream.call(ask.message).await?;
        }
    };
    if let Err(error) = exchange.await {
        let _ = reply.send(Err(error));
    }
}
