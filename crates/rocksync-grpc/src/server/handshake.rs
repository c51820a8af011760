//! Sets up a connection that has been accepted.

use std::io;
use std::time::Duration;

use hyper::http::Extensions;
use tokio::io::AsyncWriteExt;
use tokio::net::TcpStream;
use tokio_rustls::TlsAcceptor;
use tonic::transport::server::Connected;

use super::recorder::Recorder;
use crate::meter::{self, Io};
use crate::tls::{self, Role};

/// The first byte of a TLS handshake. HTTP/2 begins with a letter.
const TLS_HELLO: u8 = 0x16;
/// How long a refused client has to read why.
const LINGER: Duration = Duration::from_secs(1);

/// Gives the stream to speak HTTP/2 on, and what each of its calls is told about it.
///
/// A server with TLS takes a client without, since Kubernetes checks health that way. The gate
/// lets it do nothing else.
pub(super) async fn accept(
    stream: TcpStream,
    tls: Option<TlsAcceptor>,
    recorder: &Recorder,
) -> io::Result<(Box<dyn Io>, Extensions)> {
    meter::tune(&stream)?;
    let peer = stream.peer_addr()?;
    let mut first = [0];
    stream.peek(&mut first).await?;
    let mut about = Extensions::new();
    let Some(tls) = tls.filter(|_| first == [TLS_HELLO]) else {
        about.insert(stream.connect_info());
        return Ok((Box::new(stream), about));
    };
    match tls.accept(stream).into_fallible().await {
        Ok(stream) => {
            about.insert(stream.connect_info());
            Ok((Box::new(stream), about))
        }
        Err((error, mut stream)) => {
            if let Some(cause) = tls::cause_of(&error) {
                let reason = tls::explain(cause, Role::Server).unwrap_or(cause.to_string());
                recorder.failed_handshake(peer, &reason);
                // Closing with its first request unread would send a reset, which destroys the alert.
                stream.shutdown().await?;
                let mut sink = tokio::io::sink();
                let _ = tokio::time::timeout(LINGER, tokio::io::copy(&mut stream, &mut sink)).await;
            }
            Err(error)
        }
    }
}
