use std::convert::Infallible;
use std::fmt;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use hyper::{Request, Response};
use rocksync_protocol::{Error, ErrorKind, Store};
use tonic::body::Body;
use tonic::codegen::{BoxFuture, Service as _};
use tonic::server::NamedService;

use super::call::Ticket;
use super::gate::Caller;
use super::methods::Methods;
use super::uploads;
use crate::meter::Meter;
use crate::proto::replica_server::{ReplicaServer, SERVICE_NAME};
use crate::{ENVELOPE_LEN, ServiceConfig, SetupError, codes, signals};

/// The limit on requests that are read before they are counted as an exchange's or an export's.
const MAX_PLAIN_REQUEST_LEN: usize = 64 << 10;
/// How long such a request may take to arrive and be answered, unless the idle timeout is longer.
const PLAIN_REQUEST_TIME: Duration = Duration::from_secs(60);

/// The gRPC service of one replica. Add it to your own tonic server, or give it to a
/// [`Server`](crate::Server).
///
/// It checks each caller itself, so a server that listens on every interface does not expose it
/// by accident. The store is called on tokio's blocking threads only.
#[derive(Clone)]
pub struct Service {
    pub(super) methods: Arc<Methods>,
}

impl Service {
    /// Serves `store`. Clones share its settings and limits.
    pub fn new(store: impl Store + 'static, config: ServiceConfig) -> Result<Self, SetupError> {
        config.check()?;
        Ok(Self {
            methods: Arc::new(Methods::new(Arc::new(store), config)),
        })
    }

    /// Replaces all its settings at once, or none if they have a mistake.
    ///
    /// A running call ends if its token is no longer accepted, and an exchange if the service is
    /// no longer writable. Others keep the limits that they began with.
    pub fn reconfigure(&self, config: ServiceConfig) -> Result<(), SetupError> {
        config.check()?;
        self.methods.config.send_replace(Arc::new(config));
        Ok(())
    }

    fn admit(&self, request: &Request<Body>) -> Result<Ticket, Error> {
        let caller = Caller::of(request);
        let mut changes = self.methods.config.subscribe();
        let config = {
            // The server's certificates do not change while this is borrowed.
            let config = changes.borrow_and_update();
            caller.admit(&config).map(|()| config.clone())
        };
        let config = config.map_err(|reason| {
            self.methods.recorder.refused_call(caller.address, &reason);
            Error::Unauthenticated(reason)
        })?;
        Ok(Ticket {
            caller,
            config,
            changes,
            meter: Meter::default(),
        })
    }

    async fn answer(self, mut request: Request<Body>) -> Result<Response<Body>, Error> {
        let mut ticket = self.admit(&request)?;
        let _in_use = ticket.caller.connection.as_ref().map(|it| it.in_use());
        let config = ticket.config.clone();
        match request.uri().path().rsplit('/').next() {
            Some("Exchange") => {
                let limit = config.max_message_len + ENVELOPE_LEN;
                Ok(self.dispatch(request, ticket, limit).await)
            }
            Some("Upload") => {
                let id = request.headers().get(signals::EXCHANGE_ID);
                let id = id.and_then(|id| id.to_str().ok()).unwrap_or_default();
                let (assembly, _place) = self.methods.uploads.find(id)?;
                ticket.meter = assembly.meter.clone();
                request.extensions_mut().insert(assembly.clone());
                let limit = signals::PIECE_LEN + MAX_PLAIN_REQUEST_LEN;
                tokio::select! {
                    response = self.dispatch(request, ticket, limit) => Ok(response),
                    () = assembly.ended() => Err(uploads::ended()),
                }
            }
            _ => {
                let time = config.idle_timeout.max(PLAIN_REQUEST_TIME);
                let response = self.dispatch(request, ticket, MAX_PLAIN_REQUEST_LEN);
                let late = format!("the call took over {time:?}; check the server's log");
                let response = tokio::time::timeout(time, response).await;
                response.map_err(|_| codes::error(ErrorKind::Cancelled, late))
            }
        }
    }

    async fn dispatch(
        &self,
        request: Request<Body>,
        ticket: Ticket,
        limit: usize,
    ) -> Response<Body> {
        let meter = ticket.meter.clone();
        let mut request = request.map(|body| meter.incoming(body));
        request.extensions_mut().insert(ticket);
        let mut methods = ReplicaServer::new(self.methods.clone()).max_decoding_message_size(limit);
        let Ok(response) = methods.call(request).await;
        response.map(|body| meter.outgoing(body))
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
        let response = self.clone().answer(request);
        let refusal = |error| codes::to_status(&error).into_http();
        Box::pin(async move { Ok(response.await.unwrap_or_else(refusal)) })
    }
}

impl fmt::Debug for Service {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Service")
            .field("config", &self.methods.config())
            .finish_non_exhaustive()
    }
}
