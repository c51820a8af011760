//! Decides who is answered, from the headers alone, before any message is read.

use std::net::SocketAddr;
use std::sync::Arc;

use hyper::Request;
use hyper::header::{AUTHORIZATION, HeaderValue};
use rustls::pki_types::{CertificateDer, UnixTime};
use tonic::transport::server::{TcpConnectInfo, TlsConnectInfo};

use super::connection::Connection;
use super::listener::Listener;
use crate::ServiceConfig;
use crate::tls::{self, Role};

/// What a call says about who is calling. A kind of connection that we do not know is remote.
#[derive(Clone)]
pub(super) struct Caller {
    pub(super) address: Option<SocketAddr>,
    /// `None` in a server of the host's own.
    pub(super) connection: Option<Arc<Connection>>,
    local: bool,
    encrypted: bool,
    certificates: Option<Arc<Vec<CertificateDer<'static>>>>,
    authorization: Option<HeaderValue>,
}

impl Caller {
    pub(super) fn of<B>(request: &Request<B>) -> Self {
        let about = request.extensions();
        let tls = about.get::<TlsConnectInfo<TcpConnectInfo>>();
        let tcp = tls.map(TlsConnectInfo::get_ref).or(about.get());
        let address = tcp.and_then(TcpConnectInfo::remote_addr);
        let local = address.is_some_and(is_loopback);
        #[cfg(unix)]
        let local = local
            || about
                .get::<tonic::transport::server::UdsConnectInfo>()
                .is_some();
        Self {
            address,
            connection: about.get().cloned(),
            local,
            encrypted: tls.is_some(),
            certificates: tls.and_then(TlsConnectInfo::peer_certs),
            authorization: request.headers().get(AUTHORIZATION).cloned(),
        }
    }

    /// Checks the caller against the settings now in force, which may be newer than its connection.
    pub(super) fn admit(&self, config: &ServiceConfig) -> Result<(), String> {
        let certified = match &self.connection {
            Some(connection) => self.check_certificate(&connection.listener())?,
            None => self.certificates.is_some(),
        };
        let has_credential = certified || !config.tokens.is_empty();
        // Checked first, so that tokens cannot be tried over a connection that is not allowed.
        if !(self.local || config.insecure || (self.encrypted && has_credential)) {
            return Err(
                "from another machine this server needs TLS and either a token or a client \
                certificate, unless it runs with --insecure (ServiceConfig::insecure)"
                    .into(),
            );
        }
        let is_known = |header: &HeaderValue| {
            (config.tokens.iter()).any(|token| token.is_in(header.as_bytes()))
        };
        match &self.authorization {
            _ if config.tokens.is_empty() => Ok(()),
            Some(header) if is_known(header) => Ok(()),
            Some(_) => Err("the token is wrong; give the one that the server has".into()),
            None => Err("this server needs a token; give the one that it has".into()),
        }
    }

    /// Whether it has shown a certificate that the server requires.
    fn check_certificate(&self, listener: &Listener) -> Result<bool, String> {
        if listener.tls.is_some() && !self.encrypted {
            return Err("without TLS this server answers only health checks; use https://".into());
        }
        let Some(verifier) = &listener.verifier else {
            return Ok(false);
        };
        let (own, chain) = (self.certificates.as_ref())
            .and_then(|certificates| certificates.split_first())
            .ok_or("this server needs a client certificate; give one that its authority signed")?;
        match verifier.verify_client_cert(own, chain, UnixTime::now()) {
            Ok(_) => Ok(true),
            Err(error) => Err(tls::explain(&error, Role::Server).unwrap_or(error.to_string())),
        }
    }
}

pub(super) fn is_loopback(address: SocketAddr) -> bool {
    address.ip().to_canonical().is_loopback()
}
