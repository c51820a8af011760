//! One exchange's call: a task carries the messages, and the caller's thread waits for it.

use std::sync::Arc;
use std::sync::mpsc::{self as blocking, RecvTimeoutError};
use std::time::{Duration, Instant};

use rocksync_protocol::{Connection, Error, ErrorKind, MAX_MESSAGE_LEN};
use tokio::sync::{mpsc, oneshot};
use tokio_stream::wrappers::ReceiverStream;
use tonic::{Code, Request, Response, Status, Streaming};

use super::{Client, Target};
use crate::codes::is_from_transport;
use crate::error::root_cause;
use crate::proto::replica_client::ReplicaClient;
use crate::proto::{ExchangeRequest, ExchangeResponse};
use crate::{ENVELOPE_LEN, codes};

const CANCEL_POLL: Duration = Duration::from_millis(50);

/// How long a finished call stays open to hear the server end it, so that neither side sees a reset.
const LINGER: Duration = Duration::from_secs(1);

const BROKEN_REMEDY: &str = "the server or the network has stopped; run it again to continue";
const SERVER_CERTIFICATE_REMEDY: &str =
    "give the authority that signed the server's certificate, and a name that is in it";
const CLIENT_CERTIFICATE_REMEDY: &str =
    "give a client certificate that the server's authority signed";

type Reply = Result<Vec<u8>, Error>;

pub(super) struct Remote {
    client: Client,
    /// `None` after an error, since a late response must not be taken for the next one.
    call: Option<OpenCall>,
}

struct OpenCall {
    requests: mpsc::Sender<ExchangeRequest>,
    /// Asks the task for one response. It reads no other, so a server cannot flood the client.
    wanted: mpsc::UnboundedSender<blocking::Sender<Reply>>,
    _alive: oneshot::Sender<()>,
}

impl Remote {
    /// Starts connecting. The first request is sent without waiting for the server's greeting.
    pub(super) fn new(client: Client) -> Self {
        let (requests, outgoing) = mpsc::channel(1);
        let (wanted, wants) = mpsc::unbounded_channel();
        let (alive, dropped) = oneshot::channel();
        let carry = carry(client.target.clone(), outgoing, wants);
        client.target.runtime.spawn(async {
            let abandoned = async {
                let _ = dropped.await;
                tokio::time::sleep(LINGER).await;
            };
            tokio::select! {
                () = carry => {}
                () = abandoned => {}
            }
        });
        let call = OpenCall {
            requests,
            wanted,
            _alive: alive,
        };
        Self {
            client,
            call: Some(call),
        }
    }
}

impl Connection for Remote {
    fn call(&mut self, message: Vec<u8>) -> Reply {
        let target = &self.client.target;
        let ended = || target.unreachable("the exchange has ended; start another");
        let call = self.call.take().ok_or_else(ended)?;
        let (reply, replied) = blocking::channel();
        call.wanted.send(reply).map_err(|_| ended())?;
        // If the call is over, the task knows why and says so.
        let _ = call.requests.try_send(ExchangeRequest { message });

        let (asked, timeout) = (Instant::now(), target.config.response_timeout);
        let response = loop {
            match replied.recv_timeout(CANCEL_POLL) {
                Ok(reply) => break reply?,
                Err(RecvTimeoutError::Disconnected) => return Err(ended()),
                Err(_) if self.client.cancel.is_cancelled() => return Err(Error::Cancelled),
                Err(_) if asked.elapsed() >= timeout => {
                    return Err(target.unreachable(format_args!(
                        "no response within {timeout:?}; check the server's load, or wait longer"
                    )));
                }
                Err(_) => {}
            }
        };
        self.call = Some(call);
        Ok(response)
    }
}

async fn carry(
    target: Arc<Target>,
    outgoing: mpsc::Receiver<ExchangeRequest>,
    mut wants: mpsc::UnboundedReceiver<blocking::Sender<Reply>>,
) {
    let timeout = target.config.connect_timeout;
    let opened = tokio::time::timeout(timeout, target.open(outgoing)).await;
    let mut responses = match opened.unwrap_or_else(|_| {
        Err(target.unreachable(format_args!(
            "no answer within {timeout:?}; check the address, and that a rocksync server is there"
        )))
    }) {
        Ok(responses) => responses,
        Err(error) => {
            if let Some(reply) = wants.recv().await {
                let _ = reply.send(Err(error));
            }
            return;
        }
    };
    while let Some(reply) = wants.recv().await {
        let _ = reply.send(match responses.message().await {
            Ok(Some(response)) => Ok(response.message),
            Ok(None) => Err(target.unreachable("the server ended the exchange; run it again")),
            Err(status) => Err(target.explain(&status, BROKEN_REMEDY)),
        });
    }
    let _ = responses.message().await;
}

impl Target {
    async fn open(
        &self,
        outgoing: mpsc::Receiver<ExchangeRequest>,
    ) -> Result<Streaming<ExchangeResponse>, Error> {
        let remedy = if self.url.encrypted {
            "check that a rocksync server is there, and that it speaks TLS"
        } else {
            "check that a rocksync server is there, and whether it needs https://"
        };
        let channel = self.endpoint.connect().await;
        let channel = channel.map_err(|error| self.broken(&root_cause(&error), remedy))?;
        let mut request = Request::new(ReceiverStream::new(outgoing));
        if let Some(token) = &self.config.token {
            request
                .metadata_mut()
                .insert("authorization", token.header());
        }
        let response = ReplicaClient::new(channel)
            .max_decoding_message_size(MAX_MESSAGE_LEN + ENVELOPE_LEN)
            .exchange(request)
            .await;
        response.map(Response::into_inner).map_err(|status| {
            // Under TLS 1.3 a client's handshake ends before the server judges its certificate,
            // and HTTP/2 may see the connection close without passing on the alert.
            if self.url.encrypted && self.config.identity.is_some() && is_from_transport(&status) {
                let cause = "the server closed the connection after the handshake";
                return self.untrusted(cause, CLIENT_CERTIFICATE_REMEDY);
            }
            self.explain(&status, remedy)
        })
    }

    fn explain(&self, status: &Status, remedy: &str) -> Error {
        let message = codes::printable(status.message());
        let (kind, message) = match (codes::kind_of(status), status.code()) {
            (Some(kind), _) => (kind, message),
            _ if is_from_transport(status) => {
                return self.broken(&root_cause(status), remedy);
            }
            // The rest come from a proxy, from the host's own layers or from another service.
            (_, Code::Unauthenticated | Code::PermissionDenied) => (
                ErrorKind::Unauthenticated,
                format!("not authenticated: {message}"),
            ),
            (_, Code::ResourceExhausted) => (ErrorKind::Busy, format!("busy: {message}")),
            (_, Code::OutOfRange) => (ErrorKind::TooLarge, message),
            (_, Code::Unimplemented) => {
                return self.unreachable("it has no rocksync service; check the port");
            }
            _ => return self.broken(&message, remedy),
        };
        codes::error(kind, format!("{}: {message}", self.url.text))
    }

    /// HTTP/2 passes on only the text of a TLS error, so the text is what tells them apart.
    fn broken(&self, cause: &str, remedy: &str) -> Error {
        let cause = codes::printable(cause);
        if cause.contains("invalid peer certificate") {
            self.untrusted(&cause, SERVER_CERTIFICATE_REMEDY)
        } else if cause.contains("fatal alert: CertificateRequired") {
            self.untrusted(&cause, CLIENT_CERTIFICATE_REMEDY)
        } else {
            self.unreachable(format_args!("{cause}; {remedy}"))
        }
    }

    fn untrusted(&self, cause: &str, remedy: &str) -> Error {
        Error::Unauthenticated(format!("{}: {cause}; {remedy}", self.url.text))
    }

    fn unreachable(&self, why: impl std::fmt::Display) -> Error {
        Error::Unreachable(format!("{}: {why}", self.url.text))
    }
}
