//! The three methods of the .proto file.

use std::sync::Arc;
use std::time::Duration;

use rocksync_protocol::{
    Access, Error, ErrorKind, ExportOptions, FamilyStatus, PROTOCOL_VERSION, Readiness, Responder,
    Store,
};
use tokio::sync::Semaphore;
use tonic::{Code, Request, Response, Status, Streaming};

use super::call::{Call, Replies, Slot, blocking, count_call};
use crate::proto::{self, ExchangeRequest, ExchangeResponse, ExportRequest, ExportResponse};
use crate::{ServiceConfig, codes};

/// A quarter of the message size that gRPC clients accept by default.
const CHUNK_LEN: usize = 1 << 20;

/// A client that ends one exchange and starts the next may arrive before its own slot is free.
const SLOT_WAIT: Duration = Duration::from_millis(200);

/// How many blocking threads status calls may take.
pub(super) const STATUS_THREADS: usize = 2;

pub(super) struct Methods {
    store: Arc<dyn Store>,
    pub(super) config: ServiceConfig,
    slots: Arc<Semaphore>,
    status_slots: Arc<Semaphore>,
}

impl Methods {
    pub(super) fn new(store: Arc<dyn Store>, config: ServiceConfig) -> Self {
        Self {
            store,
            slots: Arc::new(Semaphore::new(config.max_exchanges)),
            status_slots: Arc::new(Semaphore::new(STATUS_THREADS)),
            config,
        }
    }

    pub(super) async fn status(&self) -> Result<rocksync_protocol::Status, Error> {
        let slot = self.status_slots.clone().acquire_owned().await;
        let store = self.store.clone();
        blocking(move || {
            let _slot = slot;
            store.status()
        })
        .await?
    }

    /// Waits until no exchange or export is running.
    pub(super) async fn finish(&self) {
        drop(
            self.slots
                .acquire_many(self.config.max_exchanges as u32)
                .await,
        );
    }

    async fn slot(&self, method: &'static str) -> Result<Slot, Status> {
        let error = match tokio::time::timeout(SLOT_WAIT, self.slots.clone().acquire_owned()).await
        {
            Ok(Ok(permit)) => return Ok(Slot::new(method, permit)),
            _ => Error::Busy(format!(
                "the server is at its limit of {} exchanges at once; try again later",
                self.config.max_exchanges
            )),
        };
        count_call(method, Some(&error));
        Err(codes::to_status(&error))
    }
}

#[tonic::async_trait]
impl proto::replica_server::Replica for Methods {
    type ExportStream = Replies<ExportResponse>;
    type ExchangeStream = Replies<ExchangeResponse>;

    async fn get_status(
        &self,
        _: Request<proto::GetStatusRequest>,
    ) -> Result<Response<proto::GetStatusResponse>, Status> {
        let status = self.status().await;
        count_call("status", status.as_ref().err());
        let status = status.map_err(|error| codes::to_status(&error))?;
        Ok(Response::new(proto::GetStatusResponse {
            families: status.families.into_iter().map(family_status).collect(),
            lag: status.lag,
            queue_bytes: status.queue_bytes,
            rows_scanned: status.rows_scanned,
            warnings: status.warnings,
            writable: self.config.access == Access::Writable,
            protocol_version: PROTOCOL_VERSION.into(),
        }))
    }

    async fn export(
        &self,
        request: Request<ExportRequest>,
    ) -> Result<Response<Self::ExportStream>, Status> {
        let (slot, peer) = (self.slot("export").await?, request.remote_addr());
        let (store, limit) = (self.store.clone(), self.config.max_export_capacity);
        let work = |call| export(call, store, request.into_inner(), limit);
        Ok(Response::new(Call::spawn(slot, peer, &self.config, work)))
    }

    async fn exchange(
        &self,
        request: Request<Streaming<ExchangeRequest>>,
    ) -> Result<Response<Self::ExchangeStream>, Status> {
        let (slot, peer) = (self.slot("exchange").await?, request.remote_addr());
        let responder = Responder::new(self.store.clone(), self.config.access);
        let limit = self.config.max_message_len;
        let work = |call| exchange(call, responder, request.into_inner(), limit);
        Ok(Response::new(Call::spawn(slot, peer, &self.config, work)))
    }
}

async fn export(
    call: Call<ExportResponse>,
    store: Arc<dyn Store>,
    request: ExportRequest,
    limit: u64,
) -> Result<(), Error> {
    if request.capacity > limit {
        let message = format!("this server exports a capacity of at most {limit}; ask for less");
        return Err(codes::error(ErrorKind::TooLarge, message));
    }
    let mut options = ExportOptions::default().unsharded(request.unsharded);
    if request.capacity != 0 {
        options = options.capacity(request.capacity);
    }
    if !request.scheme.is_empty() {
        options = options.scheme(request.scheme);
    }
    if !request.held.is_empty() {
        options = options.held(request.held);
    }
    let make = move || rocksync_protocol::export(&store, &request.family, &options);
    let file = blocking(move || make().map(|file| file.to_bytes())).await??;
    for chunk in file.chunks(CHUNK_LEN) {
        count_bytes("sent", chunk);
        let chunk = chunk.to_vec();
        call.reply(ExportResponse { chunk }).await?;
    }
    Ok(())
}

async fn exchange(
    call: Call<ExchangeResponse>,
    responder: Responder,
    mut requests: Streaming<ExchangeRequest>,
    limit: usize,
) -> Result<(), Error> {
    let responder = Arc::new(parking_lot::Mutex::new(responder));
    let result = async {
        while let Some(request) =
            (call.wait(requests.message()).await?).map_err(|status| unreadable(&status, limit))?
        {
            count_bytes("received", &request.message);
            let responder = responder.clone();
            let message = blocking(move || responder.lock().respond(&request.message)).await??;
            count_bytes("sent", &message);
            call.reply(ExchangeResponse { message }).await?;
        }
        Ok(())
    }
    .await;
    // Releasing a view is a call into the store too.
    blocking(move || drop(responder)).await?;
    result
}

/// Why tonic could not give us the next request.
fn unreadable(status: &Status, limit: usize) -> Error {
    if status.code() == Code::OutOfRange {
        let message = format!("a request is over this server's limit of {limit} bytes");
        codes::error(ErrorKind::TooLarge, message)
    } else if codes::is_from_transport(status) {
        Error::Unreachable("the client's connection broke".into())
    } else {
        Error::Protocol(status.message().into())
    }
}

fn count_bytes(direction: &'static str, bytes: &[u8]) {
    metrics::counter!("rocksync_server_bytes_total", "direction" => direction)
        .increment(bytes.len() as u64);
}

fn family_status(family: FamilyStatus) -> proto::FamilyStatus {
    let (readiness, reason) = match family.readiness {
        Readiness::Ready => (proto::Readiness::Ready, String::new()),
        Readiness::Building(reason) => (proto::Readiness::Building, reason),
        Readiness::Degraded(reason) => (proto::Readiness::Degraded, reason),
        other => (proto::Readiness::Unspecified, format!("{other:?}")),
    };
    proto::FamilyStatus {
        name: family.name,
        rows: family.digest.rows,
        digest: family.digest.sum.to_be_bytes().into(),
        scheme: family.scheme,
        capacity: family.capacity,
        readiness: readiness.into(),
        reason,
    }
}
