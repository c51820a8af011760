//! Makes the connections of one call, and sees whether the server is still there.

use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use hyper::client::conn::http2;
use hyper::rt::Executor;
use hyper::{Request, Response, StatusCode};
use hyper_util::rt::{TokioIo, TokioTimer};
use rocksync_protocol::{Error, MAX_MESSAGE_LEN};
use tokio::net::TcpStream;
use tokio::sync::watch;
use tokio::time::{Instant, sleep, timeout};
use tonic::Status;
use tonic::body::Body;
use tonic::codegen::{BoxFuture, Service};

use super::{Target, explain};
use crate::error::{LONGEST, root_cause};
use crate::meter::{self, Io, Meter, Socket, Traffic};
use crate::proto::replica_client::ReplicaClient;
use crate::{ENVELOPE_LEN, WINDOW_LEN};

const PING_INTERVAL: Duration = Duration::from_secs(10);
/// A server that sends nothing for this long, not even an answer to a ping, is gone.
const MAX_SILENCE: Duration = Duration::from_secs(40);
const WATCH_INTERVAL: Duration = Duration::from_millis(100);

pub(super) type Stub = ReplicaClient<Channel>;

/// Dropping it closes the connections that it made, even to a frozen server.
pub(super) struct Dialer {
    pub(super) target: Arc<Target>,
    pub(super) traffic: Traffic,
    /// The bytes of the responses.
    pub(super) received: Meter,
    alive: watch::Sender<()>,
}

impl Dialer {
    pub(super) fn new(target: Arc<Target>) -> Self {
        Self {
            target,
            traffic: Traffic::default(),
            received: Meter::default(),
            alive: watch::Sender::new(()),
        }
    }

    pub(super) async fn dial(&self) -> Result<Stub, Error> {
        let connected = timeout(self.target.config.connect_timeout, self.connect()).await;
        let socket = Socket {
            io: connected.map_err(|_| self.no_answer())??,
            traffic: self.traffic.clone(),
        };
        let scope = Scope(self.alive.subscribe());
        let (sender, connection) = http2::Builder::new(scope.clone())
            .timer(TokioTimer::new())
            .initial_stream_window_size(WINDOW_LEN)
            .initial_connection_window_size(WINDOW_LEN)
            .keep_alive_interval(PING_INTERVAL)
            .keep_alive_while_idle(true)
            // hyper would time a ping out while it waits behind data that is moving.
            .keep_alive_timeout(LONGEST)
            .handshake(TokioIo::new(socket))
            .await
            .map_err(|error| self.broken(&root_cause(&error)))?;
        scope.execute(connection);
        let channel = Channel {
            sender,
            received: self.received.clone(),
        };
        let stub = ReplicaClient::with_origin(channel, self.target.url.uri.clone());
        Ok(stub.max_decoding_message_size(MAX_MESSAGE_LEN + ENVELOPE_LEN))
    }

    async fn connect(&self) -> Result<Box<dyn Io>, Error> {
        let url = &self.target.url;
        let connected = async {
            let stream = TcpStream::connect((&*url.host, url.port())).await?;
            meter::tune(&stream)?;
            Ok(match &self.target.tls {
                Some((tls, name)) => Box::new(tls.connect(name.clone(), stream).await?),
                None => Box::new(stream) as Box<dyn Io>,
            })
        };
        connected.await.map_err(|error| self.not_connected(&error))
    }

    /// Waits for `work` as long as the server is there, and something moves or it may be working.
    pub(super) async fn while_heard<T>(
        &self,
        work: impl Future<Output = Result<T, Error>>,
    ) -> Result<T, Error> {
        tokio::select! {
            biased;
            done = work => done,
            error = self.silence() => Err(error),
        }
    }

    async fn silence(&self) -> Error {
        let config = &self.target.config;
        let heard = &self.traffic.read;
        let began = Instant::now();
        let mut received = self.received.bytes();
        let mut moved_at = began;
        loop {
            sleep(WATCH_INTERVAL).await;
            if std::mem::replace(&mut received, self.received.bytes()) != received {
                moved_at = Instant::now();
            }
            if heard.bytes() == 0 {
                if began.elapsed() >= config.connect_timeout {
                    return self.no_answer();
                }
            } else if heard.silence().min(began.elapsed()) >= MAX_SILENCE {
                return self.target.unreachable(format_args!(
                    "it has sent nothing for {MAX_SILENCE:?}; check the server and the network"
                ));
            } else if moved_at.elapsed() >= config.response_timeout {
                return self.target.unreachable(format_args!(
                    "no response within {:?}; check the server's load, or wait longer",
                    config.response_timeout
                ));
            }
        }
    }

    fn no_answer(&self) -> Error {
        self.target.unreachable(format_args!(
            "no answer within {:?}; check the address, and that a rocksync server is there",
            self.target.config.connect_timeout
        ))
    }
}

/// Runs hyper's tasks until their dialer is dropped.
#[derive(Clone)]
struct Scope(watch::Receiver<()>);

impl<F: Future + Send + 'static> Executor<F> for Scope {
    fn execute(&self, task: F) {
        let mut alive = self.0.clone();
        tokio::spawn(async move {
            tokio::select! {
                _ = task => {}
                _ = alive.changed() => {}
            }
        });
    }
}

/// One HTTP/2 connection.
#[derive(Clone)]
pub(super) struct Channel {
    sender: http2::SendRequest<Body>,
    received: Meter,
}

impl Service<Request<Body>> for Channel {
    type Response = Response<Body>;
    type Error = hyper::Error;
    type Future = BoxFuture<Response<Body>, hyper::Error>;

    /// A connection that has closed fails the call instead, where tonic keeps the cause.
    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<hyper::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, request: Request<Body>) -> Self::Future {
        let response = self.sender.send_request(request);
        let received = self.received.clone();
        Box::pin(async move {
            let response = response.await?;
            let code = response.status();
            if code != StatusCode::OK && !response.headers().contains_key(Status::GRPC_STATUS) {
                // tonic would try to read a proxy's error page as a message.
                return Ok(explain::of_proxy(code).into_http());
            }
            Ok(response.map(|body| received.incoming(Body::new(body))))
        })
    }
}
