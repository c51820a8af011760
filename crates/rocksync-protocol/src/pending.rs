//! The signatures that transports build on. The exchange behind them lands next.
#![allow(missing_docs, dead_code)]

use std::sync::Arc;

use crate::*;

fn pending<T>() -> Result<T, Error> {
    Err(Error::NotReady("the exchange is not built yet".into()))
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Access {
    ReadOnly,
    Writable,
}

pub struct Responder<S = Arc<dyn Store>>(S, Access);

impl<S: Store> Responder<S> {
    pub fn new(store: S, access: Access) -> Self {
        Self(store, access)
    }

    pub fn respond(&mut self, _request: &[u8]) -> Result<Vec<u8>, Error> {
        pending()
    }
}

impl Error {
    /// The response that carries this error, for a transport with no status codes of its own.
    pub fn to_response(&self) -> Vec<u8> {
        Vec::new()
    }
}

#[derive(Clone, Debug)]
pub struct SketchFile(());

impl SketchFile {
    pub fn to_bytes(&self) -> Vec<u8> {
        Vec::new()
    }

    pub fn from_bytes(
        _: &rocksync_sketch::Registry,
        _: &[u8],
    ) -> Result<Self, rocksync_sketch::Error> {
        Ok(Self(()))
    }
}

pub fn diff(
    _left: &dyn Replica,
    _right: &dyn Replica,
    _: &DiffOptions,
    _on_row: impl FnMut(Difference),
) -> Result<DiffReport, Error> {
    pending()
}

pub fn sync(
    _from: &dyn Replica,
    _to: &dyn Replica,
    _: &SyncOptions,
    _on_row: impl FnMut(RowReport),
) -> Result<SyncReport, Error> {
    pending()
}

pub fn status(_: &dyn Replica) -> Result<Status, Error> {
    pending()
}

pub fn export(_: &dyn Replica, _family: &str, _: &ExportOptions) -> Result<SketchFile, Error> {
    pending()
}

pub fn diff_file(
    _left: &dyn Replica,
    _right: &SketchFile,
    _: &DiffOptions,
    _on_row: impl FnMut(Difference),
) -> Result<DiffReport, Error> {
    pending()
}
