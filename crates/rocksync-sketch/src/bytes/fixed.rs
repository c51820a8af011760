//! Fixed-width little-endian fields, as the stored sketches and the sketch file have them.

use super::cursor::Cursor;
use crate::{Digest, Error, Params};

/// A [`Cursor`] that gives this crate's errors, and reads its types.
pub(crate) struct Fields<'a>(Cursor<'a>);

impl<'a> Fields<'a> {
    pub(crate) fn new(bytes: &'a [u8]) -> Self {
        Self(Cursor(bytes))
    }

    pub(crate) fn rest(&self) -> &'a [u8] {
        self.0.0
    }

    pub(crate) fn take(&mut self, len: usize) -> Result<&'a [u8], Error> {
        self.0.take(len).ok_or_else(ends_early)
    }

    pub(crate) fn array<const N: usize>(&mut self) -> Result<[u8; N], Error> {
        self.0.array().ok_or_else(ends_early)
    }

    pub(crate) fn u32(&mut self) -> Result<u32, Error> {
        self.0.u32().ok_or_else(ends_early)
    }

    pub(crate) fn u64(&mut self) -> Result<u64, Error> {
        self.0.u64().ok_or_else(ends_early)
    }

    pub(crate) fn version(&mut self, supported: u32) -> Result<(), Error> {
        match self.u32()? {
            found if found == supported => Ok(()),
            found => Err(Error::UnknownFormat { found, supported }),
        }
    }

    pub(crate) fn text(&mut self) -> Result<&'a str, Error> {
        let len = self.u32()? as usize;
        str::from_utf8(self.take(len)?).map_err(|_| malformed("a name is not UTF-8"))
    }

    pub(crate) fn params(&mut self) -> Result<Params, Error> {
        Ok(Params::new(self.u32()? as usize)
            .with_failure_bits(self.u32()?)
            .with_seed(self.u64()?))
    }

    pub(crate) fn digest(&mut self) -> Result<Digest, Error> {
        Ok(Digest {
            rows: self.u64()?,
            sum: self.0.u128().ok_or_else(ends_early)?,
        })
    }
}

pub(crate) fn put_text(out: &mut Vec<u8>, text: &str) {
    out.extend((text.len() as u32).to_le_bytes());
    out.extend(text.as_bytes());
}

/// Rows are always 64-bit elements, so the width is left out.
pub(crate) fn put_params(out: &mut Vec<u8>, params: Params) {
    out.extend((params.capacity as u32).to_le_bytes());
    out.extend(params.failure_bits.to_le_bytes());
    out.extend(params.seed.to_le_bytes());
}

pub(crate) fn put_digest(out: &mut Vec<u8>, digest: Digest) {
    out.extend(digest.rows.to_le_bytes());
    out.extend(digest.sum.to_le_bytes());
}

pub(crate) fn malformed(what: &str) -> Error {
    Error::Malformed(what.to_owned())
}

pub(crate) fn ends_early() -> Error {
    malformed("it ends early")
}
