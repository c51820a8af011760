//! Errors as gRPC statuses, and back.

use rocksync_protocol::{Error, ErrorKind};
use tonic::metadata::MetadataValue;
use tonic::{Code, Status};

/// The trailer that tells apart the kinds which share a code, and marks a status as ours.
const KIND_TRAILER: &str = "rocksync-error";

/// A status message travels in a header, and clients limit those to as little as 8 KiB.
const MAX_MESSAGE_CHARS: usize = 600;

const KINDS: [(ErrorKind, &str, Code); 12] = [
    (ErrorKind::Store, "store", Code::Internal),
    (ErrorKind::NotReady, "not-ready", Code::Unavailable),
    (ErrorKind::ReadOnly, "read-only", Code::PermissionDenied),
    (ErrorKind::NotFound, "not-found", Code::NotFound),
    (ErrorKind::Invalid, "invalid", Code::InvalidArgument),
    (ErrorKind::TooLarge, "too-large", Code::OutOfRange),
    (ErrorKind::Mismatch, "mismatch", Code::FailedPrecondition),
    (ErrorKind::Refused, "refused", Code::FailedPrecondition),
    (ErrorKind::Unreachable, "unreachable", Code::Unavailable),
    (ErrorKind::Busy, "busy", Code::ResourceExhausted),
    (
        ErrorKind::Unauthenticated,
        "unauthenticated",
        Code::Unauthenticated,
    ),
    (ErrorKind::Cancelled, "cancelled", Code::DeadlineExceeded),
];

fn name_and_code(kind: ErrorKind) -> (&'static str, Code) {
    let row = KINDS.iter().find(|row| row.0 == kind);
    row.map_or(("unknown", Code::Unknown), |row| (row.1, row.2))
}

/// A kind's name in trailers and in the labels of metrics.
pub(crate) fn kind_name(kind: ErrorKind) -> &'static str {
    name_and_code(kind).0
}

/// The kind that has this name. One from a later version is taken for the store's trouble.
pub(crate) fn kind_named(name: &[u8]) -> ErrorKind {
    let row = KINDS.iter().find(|row| row.1.as_bytes() == name);
    row.map_or(ErrorKind::Store, |row| row.0)
}

pub(crate) fn kind_names() -> impl Iterator<Item = &'static str> {
    KINDS.iter().map(|row| row.1)
}

pub(crate) fn to_status(error: &Error) -> Status {
    let (name, code) = name_and_code(error.kind());
    let mut status = Status::new(code, printable(&error.to_string()));
    let trailers = status.metadata_mut();
    trailers.insert(KIND_TRAILER, MetadataValue::from_static(name));
    status
}

/// The kind of error, if a rocksync server made the status.
pub(crate) fn kind_of(status: &Status) -> Option<ErrorKind> {
    let name = status.metadata().get(KIND_TRAILER)?;
    Some(kind_named(name.as_bytes()))
}

/// Whether tonic made the status here, of a broken connection, and no peer sent it.
pub(crate) fn is_from_transport(status: &Status) -> bool {
    std::error::Error::source(status).is_some()
}

/// An error of the transport's own, for which the protocol has no variant.
pub(crate) fn error(kind: ErrorKind, message: impl Into<String>) -> Error {
    Error::Remote {
        kind,
        message: message.into(),
    }
}

/// Text from a peer, cut short and with nothing in it that could steer a terminal.
pub(crate) fn printable(text: &str) -> String {
    // Debug escapes what is not printable, and a combining mark only if it comes first.
    let is_escaped = |c: char| !c.is_ascii() && format!(" {c}").escape_debug().count() > 2;
    let replace = |c: char| {
        if c.is_control() || is_escaped(c) {
            '\u{fffd}'
        } else {
            c
        }
    };
    text.chars().take(MAX_MESSAGE_CHARS).map(replace).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_kind_survives_the_trip_and_no_control_code_does() {
        for (kind, ..) in KINDS {
            let status = to_status(&error(kind, "\x1b[2J".repeat(10_000)));
            assert_eq!(kind_of(&status), Some(kind));
            assert!(status.message().len() < 2000 && !status.message().contains('\x1b'));
        }
        assert_eq!(printable("é\u{202e}e\u{301}"), "é\u{fffd}e\u{301}");
        assert_eq!(kind_of(&Status::unavailable("from a proxy")), None);
    }
}
