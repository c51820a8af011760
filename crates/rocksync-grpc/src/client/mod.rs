//! A replica on another machine.

mod batch;
mod config;
mod connection;
mod dialer;
mod explain;
mod stream;
mod upload;
mod url;

use std::fmt;
use std::sync::Arc;

use rocksync_protocol::{Cancel, Connection, Error, PeerVersion, Replica};
use rustls::pki_types::ServerName;
use tokio::runtime::Handle;
use tokio_rustls::TlsConnector;
use tonic::{Request, Response, Status};

pub use config::ClientConfig;
use connection::{Remote, wait_for};
use dialer::{Dialer, Stub};
use url::Url;

use crate::credentials::Expiry;
use crate::{JobStatus, ServerStatus, SetupError, Steering, proto, runtime, tls};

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
    tls: Option<(TlsConnector, ServerName<'static>)>,
    config: ClientConfig,
    runtime: Handle,
    version: PeerVersion,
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
        let target = Target {
            tls: url.encrypted.then(|| secure(&url, &config)).transpose()?,
            url,
            config,
            version: PeerVersion::default(),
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

    /// Stops waiting for the server when `cancel` says so, as it does for an exchange's own.
    #[must_use]
    pub fn cancel(mut self, cancel: Cancel) -> Self {
        self.cancel = cancel;
        self
    }

    /// How the server's replica and its job are doing. It blocks, and a busy server answers it.
    pub fn server_status(&self) -> Result<ServerStatus, Error> {
        let request = self.target.request(proto::GetStatusRequest {});
        let status = self.ask(|mut stub| async move { stub.get_status(request).await })?;
        status.try_into()
    }

    /// Steers the job of a server that [allows it](crate::ServiceConfig::steerable), and says how
    /// the job is doing then. It blocks.
    pub fn steer(&self, action: Steering) -> Result<JobStatus, Error> {
        let action = proto::Steering::from(action).into();
        let request = self.target.request(proto::SteerRequest { action });
        let steered = self.ask(|mut stub| async move { stub.steer(request).await })?;
        Ok(steered.job.unwrap_or_default().into())
    }

    fn ask<T, F>(&self, call: impl FnOnce(Stub) -> F + Send + 'static) -> Result<T, Error>
    where
        T: Send + 'static,
        F: Future<Output = Result<Response<T>, Status>> + Send,
    {
        let dialer = Dialer::new(self.target.clone());
        let (reply, replied) = std::sync::mpsc::channel();
        let task = self.target.runtime.spawn(async move {
            let answer = async {
                let response = call(dialer.dial().await?).await;
                response.map_err(|status| dialer.explain(&status))
            };
            let _ = reply.send(dialer.while_heard(answer).await);
        });
        let answer = wait_for(&replied, &self.cancel, &self.target);
        task.abort();
        answer.map(Response::into_inner)
    }

    pub(crate) fn expiries(&self) -> Expiries {
        let Target { url, config, .. } = &*self.target;
        if !url.encrypted {
            return Expiries::default();
        }
        Expiries {
            identity: config.identity.as_ref().map(|it| it.expiry.clone()),
            authority: config.authority.as_ref().map(|it| it.expiry.clone()),
        }
    }
}

/// Of the certificate that a client shows, and of the authority that it trusts.
#[derive(Clone, Default)]
pub(crate) struct Expiries {
    pub(crate) identity: Option<Expiry>,
    pub(crate) authority: Option<Expiry>,
}

fn secure(
    url: &Url,
    config: &ClientConfig,
) -> Result<(TlsConnector, ServerName<'static>), SetupError> {
    let name = config.server_name.as_ref().unwrap_or(&url.host);
    let name = ServerName::try_from(name.clone()).map_err(|_| SetupError::Setting {
        name: "tls_server_name",
        problem: format!("must be a host's name or address, not {name:?}"),
    })?;
    let tls = tls::client(config.authority.as_ref(), config.identity.as_ref())?;
    Ok((tls.into(), name))
}

impl Target {
    fn request<T>(&self, message: T) -> Request<T> {
        let mut request = Request::new(message);
        if let Some(token) = &self.config.token {
            let metadata = request.metadata_mut();
            metadata.insert("authorization", token.header());
        }
        request
    }

    fn unreachable(&self, why: impl fmt::Display) -> Error {
        Error::Unreachable(format!("{}: {why}", self.url.text))
    }
}

impl Replica for Client {
    fn connect(&self) -> Result<Box<dyn Connection + '_>, Error> {
        Ok(Box::new(Remote::new(self, None)))
    }

    fn connect_until(&self, cancel: &Cancel) -> Result<Box<dyn Connection + '_>, Error> {
        Ok(Box::new(Remote::new(self, Some(cancel))))
    }

    fn peer_version(&self) -> Option<&PeerVersion> {
        Some(&self.target.version)
    }
}

impl fmt::Debug for Client {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Client").field(&self.url()).finish()
    }
}
