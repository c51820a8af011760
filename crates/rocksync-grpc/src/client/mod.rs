//! A replica on another machine.

mod config;
mod connection;
mod url;

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use rocksync_protocol::{Cancel, Connection, Error, Replica};
use tokio::runtime::Handle;
use tonic::transport::{ClientTlsConfig, Endpoint};

pub use config::ClientConfig;
use url::Url;

use crate::{Authority, Identity, SetupError, WINDOW_LEN, runtime};

const PING_INTERVAL: Duration = Duration::from_secs(10);
const PING_TIMEOUT: Duration = Duration::from_secs(30);

/// A server's replica, for [`diff`](rocksync_protocol::diff), [`sync`](rocksync_protocol::sync)
/// and the rest. Those block; async code uses [`nonblocking`](crate::nonblocking).
///
/// Each exchange makes a connection of its own, so a client holds nothing in between, and finds
/// a server that has restarted or moved. It needs no async runtime, and clones are cheap.
#[derive(Clone)]
pub struct Client {
    target: Arc<Target>,
    cancel: Cancel,
}

struct Target {
    url: Url,
    endpoint: Endpoint,
    config: ClientConfig,
    runtime: Handle,
}

impl Client {
    /// The replica at `http://HOST:PORT` or `https://HOST:PORT`. Nothing is sent yet.
    pub fn new(url: &str, config: ClientConfig) -> Result<Self, SetupError> {
        SetupError::check_time("connect_timeout", config.connect_timeout)?;
        SetupError::check_time("response_timeout", config.response_timeout)?;
        let url = Url::parse(url)?;
        if config.token.is_some() && !(url.encrypted || url.loopback || config.insecure) {
            return Err(SetupError::ClearToken(url.text));
        }
        let mut endpoint = Endpoint::from(url.uri.clone())
            .tcp_nodelay(true)
            .initial_stream_window_size(WINDOW_LEN)
            .initial_connection_window_size(WINDOW_LEN)
            .http2_keep_alive_interval(PING_INTERVAL)
            .keep_alive_timeout(PING_TIMEOUT)
            .keep_alive_while_idle(true);
        if url.encrypted {
            let secured = endpoint.tls_config(tls(&config));
            endpoint = secured.map_err(|error| SetupError::bad_identity(&error))?;
        }
        let target = Target {
            url,
            endpoint,
            config,
            runtime: runtime::shared().map_err(SetupError::Thread)?,
        };
        Ok(Self {
            target: Arc::new(target),
            cancel: Cancel::default(),
        })
    }

    /// The server's URL.
    pub fn url(&self) -> &str {
        &self.target.url.text
    }

    /// Stops waiting for the server when `cancel` says so. An exchange's own
    /// [`Cancel`] is looked at only between messages.
    #[must_use]
    pub fn cancel(mut self, cancel: Cancel) -> Self {
        self.cancel = cancel;
        self
    }
}

fn tls(config: &ClientConfig) -> ClientTlsConfig {
    let mut tls = match config.authority.clone() {
        Some(Authority(authority)) => ClientTlsConfig::new().ca_certificate(authority),
        None => ClientTlsConfig::new().with_native_roots(),
    };
    if let Some(Identity(identity)) = config.identity.clone() {
        tls = tls.identity(identity);
    }
    if let Some(name) = &config.server_name {
        tls = tls.domain_name(name);
    }
    tls
}

impl Replica for Client {
    fn connect(&self) -> Result<Box<dyn Connection + '_>, Error> {
        Ok(Box::new(connection::Remote::new(self.clone())))
    }
}

impl fmt::Debug for Client {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Client").field(&self.url()).finish()
    }
}
