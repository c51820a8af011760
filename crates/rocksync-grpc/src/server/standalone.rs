use std::net::{SocketAddr, TcpListener};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use tokio::sync::{mpsc, oneshot};
use tokio_stream::wrappers::ReceiverStream;
use tonic::transport::ServerTlsConfig;

use super::gate::{Gated, is_loopback};
use super::methods::STATUS_THREADS;
use super::{Service, health, socket};
use crate::error::root_cause;
use crate::{Authority, Identity, SetupError, WINDOW_LEN};

const MAX_CALLS_PER_CONNECTION: u32 = 128;
const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(10);

/// How long a stopping server waits for exchanges to end, and then again for the store to return.
const GRACE: Duration = Duration::from_secs(2);

/// How long it then waits for the last responses to leave. An idle connection may never close.
const FLUSH: Duration = Duration::from_millis(200);

/// Runs a [`Service`] and the standard health service on threads of its own, so the program
/// needs no async runtime. Dropping it stops it, as [`Server::shutdown`] does.
#[derive(Debug)]
#[must_use = "dropping a server stops it"]
pub struct Server {
    address: SocketAddr,
    encrypted: bool,
    running: Option<(oneshot::Sender<()>, JoinHandle<()>)>,
}

impl Server {
    /// Begins to set up a server.
    pub fn builder(service: Service) -> ServerBuilder {
        ServerBuilder {
            service,
            identity: None,
            client_authority: None,
            max_connections: 256,
        }
    }

    /// The address that it listens on, with the port that it got.
    pub fn address(&self) -> SocketAddr {
        self.address
    }

    /// Its address as a URL.
    pub fn url(&self) -> String {
        let scheme = if self.encrypted { "https" } else { "http" };
        format!("{scheme}://{}", self.address)
    }

    /// Stops listening, gives running exchanges two seconds to end, and cuts off the rest, which
    /// leaves every row valid. It blocks for at most about four seconds.
    pub fn shutdown(self) {}
}

impl Drop for Server {
    fn drop(&mut self) {
        if let Some((stop, thread)) = self.running.take() {
            drop(stop);
            if thread.join().is_err() {
                tracing::error!("the server's thread panicked");
            }
        }
    }
}

/// The settings of a [`Server`]'s socket.
#[derive(Debug)]
#[must_use]
pub struct ServerBuilder {
    service: Service,
    identity: Option<Identity>,
    client_authority: Option<Authority>,
    max_connections: usize,
}

impl ServerBuilder {
    /// Speaks TLS, with this certificate.
    pub fn tls(mut self, identity: Identity) -> Self {
        self.identity = Some(identity);
        self
    }

    /// Requires of every caller a certificate that `authority` signed. It needs [`Self::tls`].
    pub fn client_authority(mut self, authority: Authority) -> Self {
        self.client_authority = Some(authority);
        self
    }

    /// How many connections are open at once, up to 65,536. Others wait. Default: 256.
    pub fn max_connections(mut self, connections: usize) -> Self {
        self.max_connections = connections;
        self
    }

    /// Finds the mistakes that [`Self::listen`] would, without opening a socket.
    pub fn check(&self, address: SocketAddr) -> Result<(), SetupError> {
        SetupError::check_count("max_connections", self.max_connections, 1, 1 << 16)?;
        self.transport()?;
        let gate = &self.service.gate;
        let has_credential = self.client_authority.is_some() || !gate.tokens.is_empty();
        if !(is_loopback(address) || gate.insecure || (self.identity.is_some() && has_credential)) {
            return Err(SetupError::Exposed(address));
        }
        Ok(())
    }

    /// Starts serving. Port 0 picks a free port.
    ///
    /// An address other than loopback needs TLS and either a token or a client authority,
    /// unless the service is [insecure](crate::ServiceConfig::insecure).
    pub fn listen(mut self, address: SocketAddr) -> Result<Server, SetupError> {
        self.check(address)?;
        let (transport, encrypted) = (self.transport()?, self.identity.is_some());
        self.service.gate.needs_certificate = self.client_authority.is_some();

        let cannot_listen = |cause| SetupError::Listen { address, cause };
        let listener = TcpListener::bind(address).map_err(cannot_listen)?;
        listener.set_nonblocking(true).map_err(cannot_listen)?;
        let bound = listener.local_addr().map_err(cannot_listen)?;

        // The runtime lives and dies on that thread: dropping one inside another would panic.
        let (stop, stopped) = oneshot::channel();
        let (report, started) = std::sync::mpsc::channel();
        let run = move || {
            if let Err(error) = self.run(transport, listener, stopped, &report) {
                let _ = report.send(Err(error));
            }
        };
        let thread = thread::Builder::new().name("rocksync-server".into());
        let thread = thread.spawn(run).map_err(SetupError::Thread)?;
        let started = started.recv().map_err(std::io::Error::other).flatten();
        started.map_err(SetupError::Thread)?;
        Ok(Server {
            address: bound,
            encrypted,
            running: Some((stop, thread)),
        })
    }

    fn transport(&self) -> Result<tonic::transport::Server, SetupError> {
        let config = &self.service.methods.config;
        let transport = tonic::transport::Server::builder()
            .initial_stream_window_size(WINDOW_LEN)
            .initial_connection_window_size(WINDOW_LEN)
            .max_concurrent_streams(MAX_CALLS_PER_CONNECTION)
            .http2_keepalive_interval(Some(config.idle_timeout / 2))
            .http2_keepalive_timeout(Some(self.max_silence()))
            // An old connection takes no new call, so one that only answers pings loses its place.
            .max_connection_age(config.idle_timeout)
            .max_connection_age_grace(config.exchange_timeout + self.max_silence());
        let Some(Identity(identity)) = self.identity.clone() else {
            if self.client_authority.is_some() {
                let problem = "client certificates need a certificate and a key for the server too";
                return Err(SetupError::Tls(problem.into()));
            }
            return Ok(transport);
        };
        let mut tls = ServerTlsConfig::new()
            .identity(identity)
            .timeout(HANDSHAKE_TIMEOUT);
        if let Some(Authority(authority)) = self.client_authority.clone() {
            // The gate turns away a caller without one, with a status that says why.
            tls = tls.client_ca_root(authority).client_auth_optional(true);
        }
        transport
            .tls_config(tls)
            .map_err(|error| SetupError::bad_identity(&error))
    }

    /// Longer than the idle timeout, so that an idle peer is told why before it is dropped.
    fn max_silence(&self) -> Duration {
        self.service.methods.config.idle_timeout + Duration::from_secs(2)
    }

    fn run(
        self,
        mut transport: tonic::transport::Server,
        listener: TcpListener,
        stopped: oneshot::Receiver<()>,
        report: &std::sync::mpsc::Sender<std::io::Result<()>>,
    ) -> std::io::Result<()> {
        let methods = self.service.methods.clone();
        let runtime = tokio::runtime::Builder::new_multi_thread()
            .worker_threads(2)
            .max_blocking_threads(methods.config.max_exchanges + STATUS_THREADS)
            .thread_name("rocksync-server")
            .enable_all()
            .build()?;
        runtime.block_on(async {
            let listener = tokio::net::TcpListener::from_std(listener)?;
            let (reporter, inner) = tonic_health::server::health_reporter();
            tokio::spawn(health::watch(methods.clone(), reporter).await);
            let _ = report.send(Ok(()));

            let (sockets, accepted) = mpsc::channel(1);
            let accept =
                socket::accept(listener, self.max_connections, self.max_silence(), sockets);
            let gate = self.service.gate.clone();
            let (drain, draining) = oneshot::channel::<()>();
            let serving = tokio::spawn(
                transport
                    .add_service(Gated {
                        gate,
                        inner: inner.max_decoding_message_size(1024),
                    })
                    .add_service(self.service)
                    .serve_with_incoming_shutdown(ReceiverStream::new(accepted), async {
                        let _ = draining.await;
                    }),
            );
            tokio::select! {
                () = accept => tracing::error!("the server stopped accepting connections"),
                _ = stopped => {}
            }
            drop(drain);
            let _ = tokio::time::timeout(GRACE, methods.finish()).await;
            if let Ok(Ok(Err(error))) = tokio::time::timeout(FLUSH, serving).await {
                tracing::error!(error = root_cause(&error), "the server failed");
            }
            std::io::Result::Ok(())
        })?;
        runtime.shutdown_timeout(GRACE);
        Ok(())
    }
}
