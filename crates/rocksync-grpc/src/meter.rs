//! Sees bytes move, so that a time-out can count silence and not the size of a message.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::sync::{Arc, OnceLock};
use std::task::{Context, Poll, ready};
use std::time::Duration;

use hyper::body::{Bytes, Frame};
use parking_lot::Mutex;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::TcpStream;
use tokio::time::Instant;
use tonic::Status;
use tonic::body::Body;

use crate::{signals, tls};

/// A shorter write is a ping or a heartbeat, which the system takes even if the peer is dead.
const BULK_LEN: usize = 1024;
/// How much may wait unsent in each buffer on the way out. What waits there is not seen to move.
pub(crate) const UNSENT_LEN: usize = 64 << 10;

/// Clones share one count.
#[derive(Clone)]
pub(crate) struct Meter(Arc<Mutex<Reading>>);

struct Reading {
    bytes: u64,
    moved_at: Instant,
}

impl Default for Meter {
    fn default() -> Self {
        Self(Arc::new(Mutex::new(Reading {
            bytes: 0,
            moved_at: Instant::now(),
        })))
    }
}

impl Meter {
    fn add(&self, bytes: usize) {
        let mut reading = self.0.lock();
        reading.bytes += bytes as u64;
        reading.moved_at = Instant::now();
    }

    /// Starts the silence again.
    pub(crate) fn touch(&self) {
        self.add(0);
    }

    /// Takes back the bytes of a heartbeat, which is a sign of life but not of progress.
    pub(crate) fn discount_heartbeat(&self) {
        let mut reading = self.0.lock();
        reading.bytes = reading.bytes.saturating_sub(signals::PREFIX_LEN);
    }

    pub(crate) fn bytes(&self) -> u64 {
        self.0.lock().bytes
    }

    pub(crate) fn silence(&self) -> Duration {
        self.0.lock().moved_at.elapsed()
    }

    /// Waits until nothing has moved for `limit`.
    pub(crate) async fn silent_for(&self, limit: Duration) {
        while let Some(rest) = limit.checked_sub(self.silence()) {
            tokio::time::sleep(rest).await;
        }
    }

    /// Counts the bytes of a body as they arrive.
    pub(crate) fn incoming(&self, body: Body) -> Body {
        Body::new(Incoming {
            body,
            meter: self.clone(),
        })
    }

    /// Hands on long messages a piece at a time, and takes each piece that is taken for movement.
    pub(crate) fn outgoing(&self, body: Body) -> Body {
        Body::new(Outgoing {
            body,
            rest: Bytes::new(),
            meter: self.clone(),
        })
    }
}

type NextFrame = Poll<Option<Result<Frame<Bytes>, Status>>>;

struct Incoming {
    body: Body,
    meter: Meter,
}

impl hyper::body::Body for Incoming {
    type Data = Bytes;
    type Error = Status;

    fn poll_frame(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> NextFrame {
        let frame = ready!(Pin::new(&mut self.body).poll_frame(context));
        if let Some(Ok(frame)) = &frame {
            self.meter.add(frame.data_ref().map_or(0, Bytes::len));
        }
        Poll::Ready(frame)
    }
}

struct Outgoing {
    body: Body,
    rest: Bytes,
    meter: Meter,
}

impl hyper::body::Body for Outgoing {
    type Data = Bytes;
    type Error = Status;

    fn poll_frame(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> NextFrame {
        if self.rest.is_empty() {
            match ready!(Pin::new(&mut self.body).poll_frame(context)) {
                Some(Ok(frame)) => match frame.into_data() {
                    Ok(data) => self.rest = data,
                    Err(trailers) => return Poll::Ready(Some(Ok(trailers))),
                },
                end => return Poll::Ready(end),
            }
        }
        let len = self.rest.len().min(UNSENT_LEN);
        if len >= BULK_LEN {
            self.meter.touch();
        }
        Poll::Ready(Some(Ok(Frame::data(self.rest.split_to(len)))))
    }

    fn is_end_stream(&self) -> bool {
        self.rest.is_empty() && self.body.is_end_stream()
    }
}

/// What has been seen on a connection. Clones share it.
#[derive(Clone, Default)]
pub(crate) struct Traffic {
    pub(crate) read: Meter,
    pub(crate) written: Meter,
    /// HTTP/2 passes on only the text of such an error, if that.
    pub(crate) tls_error: Arc<OnceLock<rustls::Error>>,
}

pub(crate) trait Io: AsyncRead + AsyncWrite + Send + Unpin {}

impl<T: AsyncRead + AsyncWrite + Send + Unpin> Io for T {}

/// A connection, with or without TLS, whose traffic is seen.
pub(crate) struct Socket {
    pub(crate) io: Box<dyn Io>,
    pub(crate) traffic: Traffic,
}

/// Has small messages leave at once, and not wait behind megabytes in the system's buffer.
pub(crate) fn tune(stream: &TcpStream) -> io::Result<()> {
    // An old or emulated kernel may lack the setting, and works without it.
    #[cfg(target_os = "linux")]
    let _ = socket2::SockRef::from(stream).set_tcp_notsent_lowat(UNSENT_LEN as u32);
    stream.set_nodelay(true)
}

impl Socket {
    fn count_written(&self, written: io::Result<usize>) -> Poll<io::Result<usize>> {
        if let Ok(len @ BULK_LEN..) = written {
            self.traffic.written.add(len);
        }
        Poll::Ready(written)
    }
}

impl AsyncRead for Socket {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let before = buffer.filled().len();
        let read = ready!(Pin::new(&mut self.io).poll_read(context, buffer));
        self.traffic.read.add(buffer.filled().len() - before);
        if let Some(error) = read.as_ref().err().and_then(tls::cause_of) {
            self.traffic.tls_error.get_or_init(|| error.clone());
        }
        Poll::Ready(read)
    }
}

impl AsyncWrite for Socket {
    fn poll_write(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        let written = ready!(Pin::new(&mut self.io).poll_write(context, bytes));
        self.count_written(written)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let written = ready!(Pin::new(&mut self.io).poll_write_vectored(context, slices));
        self.count_written(written)
    }

    fn is_write_vectored(&self) -> bool {
        self.io.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.io).poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.io).poll_shutdown(context)
    }
}
