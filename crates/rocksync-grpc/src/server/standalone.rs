use std::net::{SocketAddr, TcpListener};
use std::pin::pin;
use std::sync::{Arc, mpsc};
use std::thread::{self, JoinHandle};
use std::time::Duration;
use std::{fmt, io};

use tokio::sync::oneshot;
use tokio::time::{sleep, timeout};

use super::connection::{Connections, Phase};
use super::health::Health;
use super::listener::Listener;
use super::{ListenerConfig, Service, ServiceConfig};
use crate::{Authority, Identity, SetupError};

/// More than any settings allow, since the slots and permits are what limits them.
const MAX_BLOCKING_THREADS: usize = 8192;

/// How long a stopping server waits for exchanges to end, and then again for the store to return.
const GRACE: Duration = Duration::from_secs(2);

/// How long it waits in between for the last responses to leave. A client may never close.
const FLUSH: Duration = Duration::from_millis(500);

/// How often a certificate's trouble is logged again.
const REMINDER: Duration = Duration::from_secs(3600);

/// Runs a [`Service`] and the standard health service on threads of its own, so the program
/// needs no async runtime. Dropping it stops it, as [`Server::shutdown`] does.
#[must_use = "dropping a server stops it"]
pub struct Server {
    address: SocketAddr,
    service: Service,
    connections: Arc<Connections>,
    running: Option<(oneshot::Sender<()>, JoinHandle<()>)>,
}

impl Server {
    /// Begins to set up a server.
    pub fn builder(service: Service) -> ServerBuilder {
        ServerBuilder {
            service,
            listener: ListenerConfig::default(),
        }
    }

    /// The address that it listens on, with the port that it got.
    pub fn address(&self) -> SocketAddr {
        self.address
    }

    /// Its address as a URL.
    pub fn url(&self) -> String {
        let scheme = if self.is_encrypted() { "https" } else { "http" };
        format!("{scheme}://{}", self.address)
    }

    fn is_encrypted(&self) -> bool {
        self.connections.listener().tls.is_some()
    }

    /// Replaces its settings, tokens and certificates all at once, or none if they have a mistake.
    /// TLS cannot be turned on or off, since that changes the URL.
    ///
    /// Running calls end as [`Service::reconfigure`] says, and also if their client's certificate
    /// is no longer trusted.
    pub fn reconfigure(
        &self,
        service: ServiceConfig,
        listener: ListenerConfig,
    ) -> Result<(), SetupError> {
        let listener = Arc::new(Listener::new(listener, &service, self.address)?);
        if listener.tls.is_some() != self.is_encrypted() {
            let problem = "turning it on or off needs a restart";
            return Err(SetupError::Tls(problem.into()));
        }
        let methods = &self.service.methods;
        methods.config.send_modify(|config| {
            *config = Arc::new(service);
            *self.connections.listener.write() = listener.clone();
        });
        listener.report(&methods.recorder.labels);
        Ok(())
    }

    /// Reports that it is not serving, gives running exchanges two seconds to end, and cuts off the
    /// rest, which leaves every row valid. It blocks for under five seconds.
    pub fn shutdown(self) {}
}

impl fmt::Debug for Server {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Server").field(&self.url()).finish()
    }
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
    listener: ListenerConfig,
}

impl ServerBuilder {
    /// Takes all of these settings, in place of any given before.
    pub fn listener(self, listener: ListenerConfig) -> Self {
        Self { listener, ..self }
    }

    /// See [`ListenerConfig::tls`].
    pub fn tls(mut self, identity: Identity) -> Self {
        self.listener = self.listener.tls(identity);
        self
    }

    /// See [`ListenerConfig::client_authority`].
    pub fn client_authority(mut self, authority: Authority) -> Self {
        self.listener = self.listener.client_authority(authority);
        self
    }

    /// See [`ListenerConfig::max_connections`].
    pub fn max_connections(mut self, connections: usize) -> Self {
        self.listener = self.listener.max_connections(connections);
        self
    }

    /// Finds the mistakes that [`Self::listen`] would, without opening a socket.
    pub fn check(&self, address: SocketAddr) -> Result<(), SetupError> {
        self.listener.check(&self.service.methods.config(), address)
    }

    /// Starts serving. Port 0 picks a free port.
    ///
    /// An address other than loopback needs TLS and either a token or a client authority,
    /// unless the service is [insecure](crate::ServiceConfig::insecure).
    pub fn listen(self, address: SocketAddr) -> Result<Server, SetupError> {
        let Self { service, listener } = self;
        let listener = Listener::new(listener, &service.methods.config(), address)?;
        let cannot_listen = |cause| SetupError::Listen { address, cause };
        let socket = TcpListener::bind(address).map_err(cannot_listen)?;
        socket.set_nonblocking(true).map_err(cannot_listen)?;
        listener.report(&service.methods.recorder.labels);
        let mut server = Server {
            address: socket.local_addr().map_err(cannot_listen)?,
            service: service.clone(),
            connections: Arc::new(Connections::new(listener)),
            running: None,
        };

        // The runtime lives and dies on that thread: dropping one inside another would panic.
        let (stop, stopped) = oneshot::channel();
        let (report, started) = mpsc::channel();
        let connections = server.connections.clone();
        let run = move || {
            let serving = serve(socket, service, connections, stopped, &report);
            if let Err(error) = on_new_runtime(serving) {
                let _ = report.send(Err(error));
            }
        };
        let thread = thread::Builder::new().name("rocksync-server".into());
        server.running = Some((stop, thread.spawn(run).map_err(SetupError::Thread)?));
        let started = started.recv().map_err(io::Error::other).flatten();
        started.map(|()| server).map_err(SetupError::Thread)
    }
}

fn on_new_runtime(work: impl Future<Output = io::Result<()>>) -> io::Result<()> {
    let runtime = tokio::runtime::Builder::new_multi_thread()
        .worker_threads(2)
        .max_blocking_threads(MAX_BLOCKING_THREADS)
        .thread_name("rocksync-server")
        .enable_all()
        .build()?;
    let done = runtime.block_on(work);
    runtime.shutdown_timeout(GRACE);
    done
}

async fn serve(
    socket: TcpListener,
    service: Service,
    connections: Arc<Connections>,
    stopped: oneshot::Receiver<()>,
    report: &mpsc::Sender<io::Result<()>>,
) -> io::Result<()> {
    let socket = tokio::net::TcpListener::from_std(socket)?;
    let methods = service.methods.clone();
    let mut health = Health::new(&methods).await;
    let _ = report.send(Ok(()));
    {
        let mut accepting = pin!(connections.accept(socket, service, health.service()));
        let reminders = async {
            loop {
                sleep(REMINDER).await;
                connections.listener().report(&methods.recorder.labels);
            }
        };
        tokio::select! {
            _ = stopped => {}
            _ = &mut accepting => {}
            _ = health.follow(&methods) => {}
            () = reminders => {}
        }
        // Health checks and uploads are still taken.
        connections.phase.send_replace(Phase::Stopping);
        health.stop_serving().await;
        tokio::select! {
            _ = timeout(GRACE, methods.slots.all_free()) => {}
            _ = accepting => {}
        }
    }
    health.end_watches().await;
    connections.phase.send_replace(Phase::Closing);
    let _ = timeout(FLUSH, connections.all_closed()).await;
    Ok(())
}
