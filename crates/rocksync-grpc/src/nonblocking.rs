//! Exchanges for async code, under any executor.
//!
//! Each runs the protocol's function of the same name on a background thread, so neither RocksDB
//! nor decoding stalls an async thread. Dropping the future ends the exchange, which leaves
//! every row valid.

use rocksync_protocol::{
    self as protocol, Cancel, Connection, DiffOptions, DiffReport, Difference, Error,
    ExportOptions, PeerVersion, Replica, RowReport, SketchFile, Status, Store, SyncOptions,
    SyncReport,
};

use crate::runtime::{self, CancelOnDrop};

/// Finds the rows in which two replicas differ. See [`rocksync_protocol::diff`].
pub async fn diff(
    left: impl Replica + 'static,
    right: impl Replica + 'static,
    options: DiffOptions,
    on_row: impl FnMut(Difference) + Send + 'static,
) -> Result<DiffReport, Error> {
    run(move |cancel| {
        let (left, right) = (Until(left, cancel), Until(right, cancel));
        protocol::diff(&left, &right, &options, on_row)
    })
    .await
}

/// Repairs them. See [`rocksync_protocol::sync`].
pub async fn sync(
    from: impl Replica + 'static,
    to: impl Replica + 'static,
    options: SyncOptions,
    on_row: impl FnMut(RowReport) + Send + 'static,
) -> Result<SyncReport, Error> {
    run(move |cancel| protocol::sync(&Until(from, cancel), &Until(to, cancel), &options, on_row))
        .await
}

/// Asks how a replica is doing. See [`rocksync_protocol::status`].
pub async fn status(replica: impl Replica + 'static) -> Result<Status, Error> {
    run(move |cancel| protocol::status(&Until(replica, cancel))).await
}

/// Makes a sketch file of one family. See [`rocksync_protocol::export`].
pub async fn export(
    replica: impl Replica + 'static,
    family: impl Into<String>,
    options: ExportOptions,
) -> Result<SketchFile, Error> {
    let family = family.into();
    run(move |cancel| protocol::export(&Until(replica, cancel), &family, &options)).await
}

async fn run<T: Send + 'static>(
    exchange: impl FnOnce(&Cancel) -> Result<T, Error> + Send + 'static,
) -> Result<T, Error> {
    let runtime = runtime::shared()
        .map_err(|error| Error::Store(crate::SetupError::Thread(error).to_string()))?;
    let guard = CancelOnDrop(Cancel::default());
    let (cancel, span) = (guard.0.clone(), tracing::Span::current());
    let done = runtime.spawn_blocking(move || span.in_scope(|| exchange(&cancel)));
    match done.await.map_err(tokio::task::JoinError::try_into_panic) {
        Ok(result) => result,
        Err(Ok(panic)) => std::panic::resume_unwind(panic),
        Err(Err(_)) => Err(Error::Cancelled),
    }
}

/// A replica or a connection that works until it is cancelled. The options' own `Cancel` stays
/// the caller's.
struct Until<'a, T>(T, &'a Cancel);

impl<R: Replica> Replica for Until<'_, R> {
    fn connect(&self) -> Result<Box<dyn Connection + '_>, Error> {
        self.connect_until(&Cancel::default())
    }

    fn connect_until(&self, cancel: &Cancel) -> Result<Box<dyn Connection + '_>, Error> {
        let dropped = self.1.clone();
        let either = cancel.or(move || dropped.is_cancelled());
        Ok(Box::new(Until(self.0.connect_until(&either)?, self.1)))
    }

    fn local(&self) -> Option<&dyn Store> {
        self.0.local()
    }

    fn peer_version(&self) -> Option<&PeerVersion> {
        self.0.peer_version()
    }
}

impl Connection for Until<'_, Box<dyn Connection + '_>> {
    fn call(&mut self, request: Vec<u8>) -> Result<Vec<u8>, Error> {
        if self.1.is_cancelled() {
            return Err(Error::Cancelled);
        }
        self.0.call(request)
    }

    fn batch_len(&self) -> usize {
        self.0.batch_len()
    }
}
