//! The methods of the .proto file.

use std::sync::Arc;

use rocksync_protocol::{Access, Error, ErrorKind, Store};
use tokio::sync::{AcquireError, Mutex, OwnedSemaphorePermit, Semaphore, watch};
use tonic::{Request, Response, Status, Streaming};

use super::bounded::Bounded;
use super::call::{Call, Replies, Ticket, blocking};
use super::exchange::Requests;
use super::recorder::{Method, Recorder};
use super::slots::{Slot, Slots};
use super::uploads::{self, Assembly, Uploads};
use crate::proto::{self, ExchangeRequest, ExchangeResponse, ExportRequest, ExportResponse};
use crate::telemetry::Labels;
use crate::{JobStatus, ServerStatus, ServiceConfig, Steering, codes, signals};

/// How many blocking threads status calls may take.
const STATUS_THREADS: usize = 2;

/// What the clones of a service share.
pub(super) struct Methods {
    pub(super) store: Arc<dyn Store>,
    pub(super) config: watch::Sender<Arc<ServiceConfig>>,
    pub(super) recorder: Recorder,
    pub(super) slots: Slots,
    pub(super) uploads: Uploads,
    status_threads: Arc<Semaphore>,
    steering_thread: Arc<Mutex<()>>,
}

impl Methods {
    pub(super) fn new(store: Arc<dyn Store>, config: ServiceConfig) -> Self {
        let recorder = Recorder::new(Labels::of_database(store.database_label()));
        Self {
            store,
            config: watch::Sender::new(Arc::new(config)),
            slots: Slots::new(recorder.active()),
            recorder,
            uploads: Uploads::default(),
            status_threads: Arc::new(Semaphore::new(STATUS_THREADS)),
            steering_thread: Arc::default(),
        }
    }

    pub(super) fn config(&self) -> Arc<ServiceConfig> {
        self.config.borrow().clone()
    }

    pub(super) async fn status_permit(&self) -> Result<OwnedSemaphorePermit, AcquireError> {
        self.status_threads.clone().acquire_owned().await
    }

    pub(super) async fn status(&self) -> Result<rocksync_protocol::Status, Error> {
        let permit = self.status_permit().await;
        let replica = Bounded::new(&self.store, &self.config());
        blocking(move || {
            let _permit = permit;
            rocksync_protocol::status(&replica)
        })
        .await?
    }

    pub(super) async fn slot(&self, ticket: &Ticket) -> Result<Slot, Error> {
        let connection = ticket.caller.connection.as_deref();
        self.slots
            .take(ticket.config.max_exchanges, connection)
            .await
    }

    async fn server_status(&self, ticket: &Ticket) -> Result<ServerStatus, Error> {
        let mut replica = self.status().await?;
        if let Some(connection) = &ticket.caller.connection {
            replica
                .warnings
                .extend(connection.listener().config.warnings());
        }
        Ok(ServerStatus {
            replica,
            writable: ticket.config.access == Access::Writable,
            job: ticket.config.job.as_ref().map(|job| job.status()),
        })
    }

    async fn steer_job(
        &self,
        ticket: &Ticket,
        action: proto::Steering,
    ) -> Result<JobStatus, Error> {
        if !ticket.config.steerable {
            let message = "this server's job cannot be steered; serve it with --steerable \
                (ServiceConfig::steerable)";
            return Err(codes::error(ErrorKind::ReadOnly, message));
        }
        let no_job = || codes::error(ErrorKind::NotFound, "this server has no job to steer");
        let job = ticket.config.job.clone().ok_or_else(no_job)?;
        let action = Steering::try_from(action)?;
        let peer = ticket.caller.address.map(tracing::field::display);
        tracing::info!(peer, ?action, "asked to steer the job");
        let permit = self.steering_thread.clone().lock_owned().await;
        blocking(move || {
            let _permit = permit;
            job.steer(action).map(|()| job.status())
        })
        .await?
    }

    fn counted<T>(&self, method: Method, result: Result<T, Error>) -> Result<T, Status> {
        self.recorder.count_call(method, result.as_ref().err());
        result.map_err(|error| codes::to_status(&error))
    }
}

/// Every call has come through the gate, which leaves one.
fn ticket<T>(request: &mut Request<T>) -> Result<Ticket, Status> {
    let ticket = request.extensions_mut().remove();
    ticket.ok_or_else(|| Status::internal("the call's credentials have not been checked"))
}

#[tonic::async_trait]
impl proto::replica_server::Replica for Arc<Methods> {
    type ExportStream = Replies<ExportResponse>;
    type ExchangeStream = Replies<ExchangeResponse>;

    async fn get_status(
        &self,
        mut request: Request<proto::GetStatusRequest>,
    ) -> Result<Response<proto::GetStatusResponse>, Status> {
        let status = self.server_status(&ticket(&mut request)?).await;
        Ok(Response::new(self.counted(Method::Status, status)?.into()))
    }

    async fn export(
        &self,
        mut request: Request<ExportRequest>,
    ) -> Result<Response<Self::ExportStream>, Status> {
        let ticket = ticket(&mut request)?;
        let slot = match self.slot(&ticket).await {
            Ok(slot) => Some(slot),
            Err(busy) => return self.counted(Method::Export, Err(busy)),
        };
        let work = request.into_inner();
        let replies = Call::spawn(self.clone(), ticket, Method::Export, slot, work);
        Ok(Response::new(replies))
    }

    async fn exchange(
        &self,
        mut request: Request<Streaming<ExchangeRequest>>,
    ) -> Result<Response<Self::ExchangeStream>, Status> {
        let ticket = ticket(&mut request)?;
        let period = ticket.config.heartbeat().as_millis() as u64;
        let has_signals = request.metadata().contains_key(signals::OFFER);
        let inbox = has_signals.then(|| self.uploads.open(&ticket));
        let id = inbox.as_ref().and_then(|inbox| inbox.id.parse().ok());
        let work = Requests::new(request.into_inner(), inbox, &ticket);
        let replies = Call::spawn(self.clone(), ticket, Method::Exchange, None, work);
        let mut response = Response::new(replies);
        if let Some(id) = id {
            let metadata = response.metadata_mut();
            metadata.insert(signals::EXCHANGE_ID, id);
            metadata.insert(signals::PERIOD, period.into());
        }
        Ok(response)
    }

    async fn upload(
        &self,
        mut request: Request<proto::UploadRequest>,
    ) -> Result<Response<proto::UploadResponse>, Status> {
        let assembly = request.extensions_mut().remove::<Arc<Assembly>>();
        let added =
            (assembly.ok_or_else(uploads::ended)).and_then(|it| it.add(request.into_inner()));
        added.map_err(|error| codes::to_status(&error))?;
        Ok(Response::new(proto::UploadResponse {}))
    }

    async fn steer(
        &self,
        mut request: Request<proto::SteerRequest>,
    ) -> Result<Response<proto::SteerResponse>, Status> {
        let ticket = ticket(&mut request)?;
        let job = self.steer_job(&ticket, request.get_ref().action()).await;
        let job = Some(self.counted(Method::Steer, job)?.into());
        Ok(Response::new(proto::SteerResponse { job }))
    }
}
