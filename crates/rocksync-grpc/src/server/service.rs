use std::convert::Infallible;
use std::fmt;
use std::sync::Arc;
use std::task::{Context, Poll};

use rocksync_protocol::Store;
use tonic::body::Body;
use tonic::codegen::BoxFuture;
use tonic::codegen::http::{Request, Response};
use tonic::server::NamedService;

use super::gate::{Gate, Gated};
use super::methods::Methods;
use crate::proto::replica_server::{ReplicaServer, SERVICE_NAME};
use crate::{ENVELOPE_LEN, ServiceConfig, SetupError};

/// The limit on requests other than an exchange's, which are read before they are counted as one.
const MAX_PLAIN_REQUEST_LEN: usize = 64 << 10;

/// The gRPC service of one replica. Add it to your own tonic server, or give it to a
/// [`Server`](crate::Server).
///
/// It checks each caller itself, so a server that listens on every interface does not expose it
/// by accident. The store is called on tokio's blocking threads only.
#[derive(Clone)]
pub struct Service {
    pub(super) methods: Arc<Methods>,
    pub(super) gate: Gate,
}

impl Service {
    /// Serves `store`. Clones share its limits.
    pub fn new(store: impl Store + 'static, config: ServiceConfig) -> Result<Self, SetupError> {
        config.check()?;
        Ok(Self {
            gate: Gate {
                tokens: config.tokens.as_slice().into(),
                needs_certificate: false,
                insecure: config.insecure,
            },
            methods: Arc::new(Methods::new(Arc::new(store), config)),
        })
    }
}

impl NamedService for Service {
    const NAME: &'static str = SERVICE_NAME;
}

impl tonic::codegen::Service<Request<Body>> for Service {
    type Response = Response<Body>;
    type Error = Infallible;
    type Future = BoxFuture<Response<Body>, Infallible>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), Infallible>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, request: Request<Body>) -> Self::Future {
        let limit = if request.uri().path().ends_with("/Exchange") {
            self.methods.config.max_message_len + ENVELOPE_LEN
        } else {
            MAX_PLAIN_REQUEST_LEN
        };
        let inner = ReplicaServer::from_arc(self.methods.clone()).max_decoding_message_size(limit);
        let gate = self.gate.clone();
        Gated { gate, inner }.call(request)
    }
}

impl fmt::Debug for Service {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Service")
            .field("config", &self.methods.config)
            .finish_non_exhaustive()
    }
}
