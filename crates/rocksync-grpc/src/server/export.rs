//! The `Export` method.

use std::pin::pin;

use rocksync_protocol::{Error, ErrorKind, ExportOptions};

use super::call::{Call, Work};
use crate::codes;
use crate::proto::{ExportRequest, ExportResponse};

/// A quarter of the message size that gRPC clients accept by default.
const CHUNK_LEN: usize = 1 << 20;

impl Work for ExportRequest {
    type Reply = ExportResponse;

    async fn run(self, call: &mut Call<ExportResponse>) -> Result<(), Error> {
        let limit = call.ticket.config.max_export_capacity;
        if self.capacity > limit {
            let message =
                format!("this server exports a capacity of at most {limit}; ask for less");
            return Err(codes::error(ErrorKind::TooLarge, message));
        }
        let file = make(self, call).await?;
        for chunk in file.chunks(CHUNK_LEN) {
            call.methods.recorder.count_sent(chunk);
            let chunk = chunk.to_vec();
            call.reply(ExportResponse { chunk }).await?;
        }
        Ok(())
    }
}

/// Sends empty chunks meanwhile, since a proxy ends a call that is silent.
async fn make(request: ExportRequest, call: &Call<ExportResponse>) -> Result<Vec<u8>, Error> {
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
    options = options.registry(call.methods.store.registry().clone());
    let replica = call.replica();
    let mut file = pin!(call.in_store(move |_, cancel| {
        let file = rocksync_protocol::export(&replica, &request.family, &options.cancel(cancel))?;
        Ok(file.to_bytes())
    }));
    loop {
        match tokio::time::timeout(call.ticket.config.heartbeat(), &mut file).await {
            Ok(file) => return file,
            Err(_) => drop(call.replies.try_send(ExportResponse::default())),
        }
    }
}
