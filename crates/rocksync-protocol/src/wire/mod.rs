//! The messages and their bytes, as docs/protocol.md specifies them.

mod codec;
mod fields;
mod frame;
mod key_check;
pub(crate) mod link;
mod message;
mod packed;

pub(crate) use codec::{MAX_LIST_LEN, Wire};
pub(crate) use frame::{Encoded, Protocol, decode, frame};
pub(crate) use key_check::KeyCheck;
pub(crate) use message::{
    Answer, Decoded, FamilySummary, Fetched, Named, Offer, OffersWanted, Opened, Opening, Place,
    Query, Repair, RowRef, Scanned, ScannedRow, Seeking, Shape, Standing, short_digest,
};
pub(crate) use packed::{Page, PageRow, Parts, Sought, SoughtList};

use crate::Error;

/// The most queries in a request.
pub(crate) const MAX_QUERIES: usize = 1024;
/// The most bytes of sketches in an answer.
pub(crate) const MAX_SKETCH_BYTES: usize = 32 << 20;
/// The most capacity of a part that a replica is asked to decode, and of all those in a query.
pub(crate) const MAX_DECODED_PART: usize = 256;
pub(crate) const MAX_DECODED: usize = 16_384;
/// The most offers in an answer, and the most capacity of each.
pub(crate) const MAX_OFFERS: usize = 512;
pub(crate) const MAX_OFFERED_CAPACITY: usize = 256;
/// A response takes no further answer, and an answer no further row, once it is this long.
pub(crate) const FULL_LEN: usize = 4 << 20;

/// The error for a peer that did `what`.
pub(crate) fn broken(what: &str) -> Error {
    Error::Protocol(what.to_owned())
}

impl Error {
    /// The response that carries this error, for a transport with no status codes of its own.
    /// The other side reads it as [`Error::Remote`].
    pub fn to_response(&self) -> Vec<u8> {
        let failure = message::Failure {
            kind: self.kind(),
            message: self.to_string(),
        };
        // A peer of either version reads a failure in version 1.
        let mut out = vec![Protocol::V1 as u8];
        vec![Answer::Failed(failure)].put(&mut out);
        out
    }
}

/// A peer's text, made safe to print.
pub(crate) fn printable(text: &str) -> String {
    const MAX_CHARS: usize = 2000;
    // The standard library's table, which knows the marks that reorder text too.
    let is_shown = |c: char| match c.is_ascii() {
        true => !c.is_control(),
        false => String::from_iter([' ', c]).escape_debug().count() == 2,
    };
    (text.chars().take(MAX_CHARS))
        .map(|c| if is_shown(c) { c } else { ' ' })
        .collect()
}
