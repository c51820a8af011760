//! Turns what went wrong with a call into an error that names the cause and a remedy.

use std::io;

use hyper::StatusCode;
use rocksync_protocol::{Error, ErrorKind};
use tonic::{Code, Status};

use super::dialer::Dialer;
use crate::codes::{self, is_from_transport, printable};
use crate::error::root_cause;
use crate::tls::{self, Role};

const CUT_REMEDY: &str = "the server, a proxy or the network has stopped; run it again to continue";

/// What an HTTP status means that is no gRPC server's.
pub(super) fn of_proxy(code: StatusCode) -> Status {
    let (grpc_code, remedy) = match code.as_u16() {
        401 | 403 => (Code::Unauthenticated, "check what it requires"),
        404 => (Code::Unimplemented, "check what it forwards"),
        413 => (
            Code::OutOfRange,
            "let it take 1 MiB in a call, with client_max_body_size in nginx",
        ),
        429 => (Code::ResourceExhausted, "try again later"),
        _ => (Code::Unavailable, "check its log, and the server behind it"),
    };
    let message = format!("a proxy or another server answered HTTP {code}; {remedy}");
    Status::new(grpc_code, message)
}

impl Dialer {
    pub(super) fn explain(&self, status: &Status) -> Error {
        let message = printable(status.message());
        let (kind, message) = match (codes::kind_of(status), status.code()) {
            (Some(kind), _) => (kind, message),
            _ if is_from_transport(status) => return self.broken(&root_cause(status)),
            // The rest come from a proxy, from the host's own layers or from another service.
            (_, Code::Unauthenticated | Code::PermissionDenied) => (
                ErrorKind::Unauthenticated,
                format!("not authenticated: {message}"),
            ),
            (_, Code::ResourceExhausted) => (ErrorKind::Busy, format!("busy: {message}")),
            (_, Code::OutOfRange) => (ErrorKind::TooLarge, message),
            (_, Code::Unimplemented) => {
                return self.target.unreachable(
                    "it has no rocksync service, or one too old for this call; check the port",
                );
            }
            _ => return self.target.unreachable(message),
        };
        codes::error(kind, format!("{}: {message}", self.target.url.text))
    }

    pub(super) fn not_connected(&self, error: &io::Error) -> Error {
        if let Some(cause) = tls::cause_of(error) {
            self.traffic.tls_error.get_or_init(|| cause.clone());
        }
        self.broken(&error.to_string())
    }

    /// A connection that broke is the network's trouble, unless TLS said otherwise.
    pub(super) fn broken(&self, cause: &str) -> Error {
        let target = &self.target;
        if let Some(error) = self.traffic.tls_error.get()
            && let Some(mut trouble) = tls::explain(error, Role::Client)
        {
            // The server's alert is vague, but this side knows its own certificate.
            if let (rustls::Error::AlertReceived(_), Some(identity)) =
                (error, &target.config.identity)
            {
                trouble.extend(identity.warnings().map(|warning| format!("; {warning}")));
            }
            return Error::Unauthenticated(format!("{}: {trouble}", target.url.text));
        }
        let remedy = match (self.received.bytes(), target.url.encrypted) {
            (1.., _) => CUT_REMEDY,
            (0, true) => {
                "check the network, that a rocksync server is there, and that it speaks TLS"
            }
            (0, false) => "check that a rocksync server is there, and whether it needs https://",
        };
        target.unreachable(format_args!("{}; {remedy}", printable(cause)))
    }
}
