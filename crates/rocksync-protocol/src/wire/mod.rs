//! The messages and their bytes, as docs/protocol.md specifies them.

mod codec;
mod fields;
mod message;
mod packed;

pub(crate) use codec::{MAX_LIST_LEN, Wire};
pub(crate) use message::{
    Answer, FamilySummary, Fetched, Named, Opened, Query, Repair, RowRef, Shape, Standing,
};
pub(crate) use packed::{Page, PageRow, Parts, Sought, SoughtList};

use crate::{Error, MAX_MESSAGE_LEN, PROTOCOL_VERSION};
use codec::Reader;

/// The most queries in a request.
pub(crate) const MAX_QUERIES: usize = 1024;
/// The most bytes of sketches in an answer.
pub(crate) const MAX_SKETCH_BYTES: usize = 32 << 20;
/// A response takes no further answer, and an answer no further row, once it is this long.
pub(crate) const FULL_LEN: usize = 4 << 20;

/// The bytes of one query or answer.
pub(crate) fn encode(item: &impl Wire) -> Vec<u8> {
    let mut out = Vec::new();
    item.put(&mut out);
    out
}

/// The message that holds these encoded queries or answers.
pub(crate) fn frame(items: &[Vec<u8>]) -> Result<Vec<u8>, Error> {
    let mut out = vec![PROTOCOL_VERSION];
    items.len().put(&mut out);
    let len = items.iter().map(Vec::len).sum();
    check_len(out.len() + len)?;
    out.reserve_exact(len);
    items.iter().for_each(|item| out.extend_from_slice(item));
    Ok(out)
}

/// Reads a whole request or response.
pub(crate) fn decode<T: Wire>(message: &[u8]) -> Result<Vec<T>, Error> {
    check_len(message.len())?;
    let mut reader = Reader::new(message);
    let version = reader.byte()?;
    if version != PROTOCOL_VERSION {
        return Err(Error::Mismatch {
            setting: "protocol version".to_owned(),
            left: PROTOCOL_VERSION.to_string(),
            right: version.to_string(),
        });
    }
    let items: Vec<T> = reader.get()?;
    if !reader.is_empty() {
        return Err(broken("bytes follow the end of a message"));
    }
    if !(1..=MAX_QUERIES).contains(&items.len()) {
        return Err(broken("a message is empty, or has too many items"));
    }
    Ok(items)
}

fn check_len(len: usize) -> Result<(), Error> {
    if len > MAX_MESSAGE_LEN {
        return Err(Error::TooLarge {
            what: "a message",
            len,
            limit: MAX_MESSAGE_LEN,
        });
    }
    Ok(())
}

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
        let mut out = vec![PROTOCOL_VERSION];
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
