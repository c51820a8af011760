//! The settings of a server's socket.

use std::net::SocketAddr;
use std::sync::Arc;

use rustls::server::danger::ClientCertVerifier;
use tokio_rustls::TlsAcceptor;

use super::gate::is_loopback;
use crate::telemetry::Labels;
use crate::{Authority, Identity, ServiceConfig, SetupError, tls};

/// The certificates of a [`Server`](crate::Server), and how many connections it serves.
#[derive(Clone, Debug)]
#[must_use]
pub struct ListenerConfig {
    identity: Option<Identity>,
    client_authority: Option<Authority>,
    max_connections: usize,
}

impl Default for ListenerConfig {
    fn default() -> Self {
        Self {
            identity: None,
            client_authority: None,
            max_connections: 256,
        }
    }
}

impl ListenerConfig {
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

    /// How many connections run exchanges and exports at once, up to 65,536. Past it, idle ones
    /// are closed, and 32 more are taken so that the status can be asked. Default: 256.
    pub fn max_connections(mut self, connections: usize) -> Self {
        self.max_connections = connections;
        self
    }

    /// Finds the mistakes that a server with these settings would, without opening a socket.
    pub fn check(&self, service: &ServiceConfig, address: SocketAddr) -> Result<(), SetupError> {
        Listener::new(self.clone(), service, address).map(drop)
    }

    /// What an operator should know of the certificates, such as that one is about to expire.
    pub fn warnings(&self) -> Vec<String> {
        let own = self.identity.iter().flat_map(Identity::warnings_as_server);
        let authority = self.client_authority.as_ref();
        own.chain(authority.and_then(|authority| authority.expiry.warning()))
            .collect()
    }
}

/// Settings that fit together.
pub(super) struct Listener {
    pub(super) config: ListenerConfig,
    pub(super) tls: Option<TlsAcceptor>,
    pub(super) verifier: Option<Arc<dyn ClientCertVerifier>>,
    pub(super) max_connections: usize,
}

impl Listener {
    pub(super) fn new(
        config: ListenerConfig,
        service: &ServiceConfig,
        address: SocketAddr,
    ) -> Result<Self, SetupError> {
        service.check()?;
        SetupError::check_count("max_connections", config.max_connections, 1, 1 << 16)?;
        let verifier = config
            .client_authority
            .as_ref()
            .map(tls::verifier)
            .transpose()?;
        let tls = match &config.identity {
            Some(identity) => Some(tls::server(identity, verifier.clone())?.into()),
            None if verifier.is_none() => None,
            None => {
                let problem = "client certificates need a certificate and a key for the server too";
                return Err(SetupError::Tls(problem.into()));
            }
        };
        let has_credential = verifier.is_some() || !service.tokens.is_empty();
        if !(is_loopback(address) || service.insecure || (tls.is_some() && has_credential)) {
            return Err(SetupError::Exposed(address));
        }
        Ok(Self {
            max_connections: config.max_connections,
            config,
            tls,
            verifier,
        })
    }

    /// Logs the warnings, and shows when the certificates expire.
    pub(super) fn report(&self, labels: &Labels) {
        for warning in self.config.warnings() {
            tracing::warn!("{warning}");
        }
        if let Some(identity) = &self.config.identity {
            let authority = self.config.client_authority.as_ref();
            labels.show_expiry("server", Some(&identity.expiry));
            labels.show_expiry(
                "client-authority",
                authority.map(|authority| &authority.expiry),
            );
        }
    }
}
