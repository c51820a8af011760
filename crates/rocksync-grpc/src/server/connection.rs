//! The connections of a server: how many are open, and when each is closed.
//!
//! One with a call in progress is closed only if nothing at all moves on it. One without is asked
//! to go after the idle timeout, and soon if the server has more than it should.

use std::convert::Infallible;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use hyper::Request;
use hyper::body::Incoming;
use hyper::server::conn::http2;
use hyper::service::service_fn;
use hyper_util::rt::{TokioExecutor, TokioIo, TokioTimer};
use parking_lot::{Mutex, RwLock};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::watch;
use tokio::time::{Instant, sleep};
use tonic::body::Body;
use tonic::codegen::Service as _;
use tonic_health::pb::health_server::HealthServer;
use tonic_health::server::HealthService;

use super::listener::Listener;
use super::{Service, handshake};
use crate::WINDOW_LEN;
use crate::error::{LONGEST, root_cause};
use crate::meter::{Socket, Traffic, UNSENT_LEN};

/// How many connections are taken past the limit, for the status, health checks and uploads.
const SPARE_CONNECTIONS: usize = 32;
const MAX_CALLS_PER_CONNECTION: u32 = 128;
const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(10);
/// How long a connection may be idle in a crowd, and how long it has to go once it is asked to.
const SHORT_NOTICE: Duration = Duration::from_secs(2);
const WATCH_INTERVAL: Duration = Duration::from_millis(250);
/// Accepting fails while the process is out of file descriptors, and must not spin.
const RETRY_PAUSE: Duration = Duration::from_millis(100);

#[derive(Clone, Copy, PartialEq, PartialOrd)]
pub(super) enum Phase {
    Serving,
    /// No exchange or export begins.
    Stopping,
    /// Every connection is asked to go.
    Closing,
}

pub(super) struct Connections {
    pub(super) listener: RwLock<Arc<Listener>>,
    pub(super) phase: watch::Sender<Phase>,
    crowd: watch::Sender<Crowd>,
}

#[derive(Default)]
struct Crowd {
    open: usize,
    /// When there were last more than the limit.
    crowded_at: Option<Instant>,
}

impl Connections {
    pub(super) fn new(listener: Listener) -> Self {
        Self {
            listener: RwLock::new(Arc::new(listener)),
            phase: watch::Sender::new(Phase::Serving),
            crowd: watch::Sender::default(),
        }
    }

    pub(super) fn listener(&self) -> Arc<Listener> {
        self.listener.read().clone()
    }

    /// Serves each new connection. Past the spare ones, callers wait in the system's backlog.
    pub(super) async fn accept(
        self: &Arc<Self>,
        socket: TcpListener,
        service: Service,
        health: HealthServer<HealthService>,
    ) -> Infallible {
        let has_room = |crowd: &Crowd| crowd.open < self.limit() + SPARE_CONNECTIONS;
        loop {
            let _ = self.crowd.subscribe().wait_for(has_room).await;
            match socket.accept().await {
                Ok((stream, _)) => {
                    let connection = Arc::new(Connection::new(self.clone()));
                    tokio::spawn(connection.serve(stream, service.clone(), health.clone()));
                }
                Err(error) => {
                    tracing::warn!(%error, "cannot accept a connection");
                    sleep(RETRY_PAUSE).await;
                }
            }
        }
    }

    pub(super) async fn all_closed(&self) {
        let _ = (self.crowd.subscribe().wait_for(|crowd| crowd.open == 0)).await;
    }

    fn limit(&self) -> usize {
        self.listener.read().max_connections
    }

    fn recount(&self, change: impl FnOnce(usize) -> usize) {
        self.crowd.send_modify(|crowd| {
            if crowd.open > self.limit() {
                crowd.crowded_at = Some(Instant::now());
            }
            crowd.open = change(crowd.open);
        });
    }

    fn was_crowded_since(&self, time: Instant) -> bool {
        let crowd = self.crowd.borrow();
        crowd.open > self.limit() || crowd.crowded_at > Some(time)
    }
}

pub(super) struct Connection {
    pub(super) id: u64,
    all: Arc<Connections>,
    usage: Mutex<Usage>,
}

#[derive(Clone, Copy)]
struct Usage {
    calls: usize,
    idle_since: Instant,
    /// Anyone may watch the health for ever, so that keeps a place only while there is room.
    has_watched: bool,
}

/// Keeps a connection from being idle.
pub(super) struct InUse(Arc<Connection>);

impl Drop for InUse {
    fn drop(&mut self) {
        let mut usage = self.0.usage.lock();
        usage.calls -= 1;
        usage.idle_since = Instant::now();
    }
}

impl Connection {
    fn new(all: Arc<Connections>) -> Self {
        all.recount(|open| open + 1);
        Self {
            id: rand::random(),
            all,
            usage: Mutex::new(Usage {
                calls: 0,
                idle_since: Instant::now(),
                has_watched: false,
            }),
        }
    }

    pub(super) fn listener(&self) -> Arc<Listener> {
        self.all.listener()
    }

    pub(super) fn is_stopping(&self) -> bool {
        *self.all.phase.borrow() > Phase::Serving
    }

    pub(super) fn in_use(self: &Arc<Self>) -> InUse {
        self.usage.lock().calls += 1;
        InUse(self.clone())
    }

    async fn serve(
        self: Arc<Self>,
        stream: TcpStream,
        service: Service,
        health: HealthServer<HealthService>,
    ) {
        let idle_timeout = service.methods.config().idle_timeout;
        // Longer than the idle timeout, so that an idle caller is told why before it is dropped.
        let max_silence = idle_timeout + SHORT_NOTICE;
        let handshake = handshake::accept(
            stream,
            self.listener().tls.clone(),
            &service.methods.recorder,
        );
        let (io, about) = tokio::select! {
            shaken = handshake => match shaken {
                Ok(shaken) => shaken,
                Err(_) => return,
            },
            () = self.idle_for(HANDSHAKE_TIMEOUT.min(max_silence)) => return,
        };
        drop(self.in_use());

        let route = service_fn(|request: Request<Incoming>| {
            let mut request = request.map(Body::new);
            request.extensions_mut().extend(about.clone());
            if let Some(method) = request.uri().path().strip_prefix("/grpc.health.v1.Health/") {
                self.usage.lock().has_watched |= method == "Watch";
                return health.clone().call(request);
            }
            request.extensions_mut().insert(self.clone());
            service.clone().call(request)
        });
        let traffic = Traffic::default();
        let socket = Socket {
            io,
            traffic: traffic.clone(),
        };
        let mut served = pin!(
            http2::Builder::new(TokioExecutor::new())
                .timer(TokioTimer::new())
                .initial_stream_window_size(WINDOW_LEN)
                .initial_connection_window_size(WINDOW_LEN)
                .max_concurrent_streams(MAX_CALLS_PER_CONNECTION)
                .max_send_buf_size(2 * UNSENT_LEN)
                .keep_alive_interval(idle_timeout / 2)
                // hyper would time a ping out while it waits behind data that is moving.
                .keep_alive_timeout(LONGEST)
                .serve_connection(TokioIo::new(socket), route)
        );
        let mut phase = self.all.phase.subscribe();
        let mut is_leaving = false;
        loop {
            let unwanted = async {
                tokio::select! {
                    _ = phase.wait_for(|phase| *phase == Phase::Closing) => {}
                    () = self.idle_for(idle_timeout) => {}
                }
            };
            tokio::select! {
                ended = &mut served => {
                    if let Err(error) = ended {
                        tracing::debug!(error = root_cause(&error), "a connection broke");
                    }
                    return;
                }
                () = unwanted, if !is_leaving => is_leaving = true,
                () = self.overstays(&traffic, max_silence), if is_leaving => return,
                () = silent(&traffic, max_silence) => return,
            }
            // A call that is already on its way is still taken.
            served.as_mut().graceful_shutdown();
        }
    }

    /// Waits until it has had no call for `limit`, or for a short time in a crowd.
    async fn idle_for(&self, limit: Duration) {
        loop {
            sleep(WATCH_INTERVAL).await;
            let usage = *self.usage.lock();
            let idle = usage.idle_since.elapsed();
            let is_in_the_way =
                idle >= SHORT_NOTICE && self.all.was_crowded_since(usage.idle_since);
            if usage.calls == 0 && (is_in_the_way || (idle >= limit && !usage.has_watched)) {
                return;
            }
        }
    }

    /// Waits until it has had time to go, after its last call and the last of its data.
    async fn overstays(&self, traffic: &Traffic, max_silence: Duration) {
        sleep(SHORT_NOTICE).await;
        loop {
            let usage = *self.usage.lock();
            // The end of a long response may still be on a slow link.
            let has_sent_data = traffic.written.bytes() > 0;
            let is_sending = has_sent_data && traffic.written.silence() < max_silence;
            if usage.calls == 0 && usage.idle_since.elapsed() >= SHORT_NOTICE && !is_sending {
                return;
            }
            sleep(WATCH_INTERVAL).await;
        }
    }
}

impl Drop for Connection {
    fn drop(&mut self) {
        self.all.recount(|open| open - 1);
    }
}

async fn silent(traffic: &Traffic, limit: Duration) {
    while let Some(rest) = limit.checked_sub(traffic.read.silence().min(traffic.written.silence()))
    {
        sleep(rest).await;
    }
}
