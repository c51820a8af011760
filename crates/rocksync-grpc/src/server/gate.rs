//! Decides who is answered, from the headers alone, before any message is read.

use std::convert::Infallible;
use std::net::SocketAddr;
use std::sync::Arc;
use std::task::{Context, Poll};

use rocksync_protocol::Error;
use tonic::body::Body;
use tonic::codegen::http::header::AUTHORIZATION;
use tonic::codegen::http::{Extensions, Request, Response};
use tonic::codegen::{BoxFuture, Service};
use tonic::server::NamedService;
use tonic::transport::server::{TcpConnectInfo, TlsConnectInfo};

use crate::{Token, codes};

#[derive(Clone, Debug)]
pub(super) struct Gate {
    pub(super) tokens: Arc<[Token]>,
    pub(super) needs_certificate: bool,
    pub(super) insecure: bool,
}

impl Gate {
    fn admit(&self, request: &Request<Body>) -> Result<(), &'static str> {
        let caller = Caller::of(request.extensions());
        let has_credential = caller.certified || !self.tokens.is_empty();
        // Checked first, so that tokens cannot be tried over a connection that is not allowed.
        if !(caller.local || self.insecure || (caller.encrypted && has_credential)) {
            return Err(
                "beyond loopback this server needs TLS and either a token or a client \
                        certificate, unless it is set to be insecure",
            );
        }
        if self.needs_certificate && !caller.certified {
            return Err(
                "this server needs a client certificate; give one that its authority signed",
            );
        }
        if self.tokens.is_empty() {
            return Ok(());
        }
        match request.headers().get(AUTHORIZATION) {
            Some(header)
                if self
                    .tokens
                    .iter()
                    .any(|token| token.is_in(header.as_bytes())) =>
            {
                Ok(())
            }
            Some(_) => Err("the token is wrong; give the one that the server has"),
            None => Err("this server needs a token; give the one that it has"),
        }
    }
}

/// What the connection says about who is calling. A kind that we do not know counts as remote.
struct Caller {
    address: Option<SocketAddr>,
    local: bool,
    encrypted: bool,
    certified: bool,
}

impl Caller {
    fn of(connection: &Extensions) -> Self {
        let tls = connection.get::<TlsConnectInfo<TcpConnectInfo>>();
        let tcp = tls.map(TlsConnectInfo::get_ref).or(connection.get());
        let address = tcp.and_then(TcpConnectInfo::remote_addr);
        let local = address.is_some_and(is_loopback);
        #[cfg(unix)]
        let local = local
            || connection
                .get::<tonic::transport::server::UdsConnectInfo>()
                .is_some();
        Self {
            address,
            local,
            encrypted: tls.is_some(),
            certified: tls.is_some_and(|tls| tls.peer_certs().is_some()),
        }
    }
}

pub(super) fn is_loopback(address: SocketAddr) -> bool {
    address.ip().to_canonical().is_loopback()
}

/// A service behind a gate.
#[derive(Clone)]
pub(super) struct Gated<S> {
    pub(super) gate: Gate,
    pub(super) inner: S,
}

impl<S: NamedService> NamedService for Gated<S> {
    const NAME: &'static str = S::NAME;
}

impl<S> Service<Request<Body>> for Gated<S>
where
    S: Service<Request<Body>, Response = Response<Body>, Error = Infallible>,
    S::Future: Send + 'static,
{
    type Response = Response<Body>;
    type Error = Infallible;
    type Future = BoxFuture<Response<Body>, Infallible>;

    fn poll_ready(&mut self, context: &mut Context<'_>) -> Poll<Result<(), Infallible>> {
        self.inner.poll_ready(context)
    }

    fn call(&mut self, request: Request<Body>) -> Self::Future {
        let Err(reason) = self.gate.admit(&request) else {
            return Box::pin(self.inner.call(request));
        };
        let peer = Caller::of(request.extensions()).address;
        tracing::debug!(?peer, reason, "refused a call");
        metrics::counter!("rocksync_server_unauthenticated_total").increment(1);
        let status = codes::to_status(&Error::Unauthenticated(reason.into()));
        Box::pin(std::future::ready(Ok(status.into_http())))
    }
}
