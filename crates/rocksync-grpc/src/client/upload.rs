//! Sends a request in calls of its own, each short enough for a proxy.

use futures_util::future::try_join_all;
use rocksync_protocol::Error;
use tokio::time::Instant;
use tonic::metadata::AsciiMetadataValue;
use tonic::{Code, Status};

use super::batch::BatchLen;
use super::dialer::{Dialer, Stub};
use crate::codes::is_from_transport;
use crate::proto::UploadRequest;
use crate::signals::{EXCHANGE_ID, PIECE_LEN};

pub(super) enum Uploaded {
    Whole,
    /// A proxy does not forward uploads, or sends them to another server.
    Astray,
}

pub(super) struct Uploader<'a> {
    dialer: &'a Dialer,
    stub: Stub,
    exchange_id: AsciiMetadataValue,
    batch_len: BatchLen,
    number: u64,
}

impl<'a> Uploader<'a> {
    pub(super) fn new(
        dialer: &'a Dialer,
        stub: Stub,
        exchange_id: AsciiMetadataValue,
        batch_len: BatchLen,
    ) -> Self {
        Self {
            dialer,
            stub,
            exchange_id,
            batch_len,
            number: 0,
        }
    }

    /// About one batch is under way at a time, so heartbeats do not wait long behind it.
    pub(super) async fn send(&mut self, message: &[u8]) -> Result<Uploaded, Error> {
        self.number += 1;
        let mut start = 0;
        while start < message.len() {
            let began = Instant::now();
            // Half as much again, so that a batch's last row costs no round trip of its own.
            let end = message.len().min(start + self.batch_len.get() * 3 / 2);
            let mut sent = self.send_range(message, start, end).await;
            // A proxy closes a connection to new calls after a time, or a number of them.
            let is_retried = sent.as_ref().is_err_and(is_from_transport);
            if is_retried {
                self.stub = self.dialer.dial().await?;
                sent = self.send_range(message, start, end).await;
            }
            match sent {
                Ok(()) => self.batch_len.observe(end - start, began.elapsed()),
                // After a retry the request may have arrived all the same, and must not come twice.
                Err(status) if is_astray(&status) && !is_retried => return Ok(Uploaded::Astray),
                Err(status) => return Err(self.dialer.explain(&status)),
            }
            start = end;
        }
        Ok(Uploaded::Whole)
    }

    async fn send_range(&self, message: &[u8], start: usize, end: usize) -> Result<(), Status> {
        let upload = |offset: usize| {
            let mut request = self.dialer.target.request(UploadRequest {
                number: self.number,
                total_len: message.len() as u64,
                offset: offset as u64,
                piece: message[offset..end.min(offset + PIECE_LEN)].to_vec(),
            });
            let metadata = request.metadata_mut();
            metadata.insert(EXCHANGE_ID, self.exchange_id.clone());
            let mut stub = self.stub.clone();
            async move { stub.upload(request).await }
        };
        let uploads = (start..end).step_by(PIECE_LEN).map(upload);
        try_join_all(uploads).await.map(drop)
    }
}

fn is_astray(status: &Status) -> bool {
    matches!(status.code(), Code::NotFound | Code::Unimplemented)
}
