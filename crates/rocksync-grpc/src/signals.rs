//! What a client and a server that both know of it add to the `Exchange` call.
//!
//! The client offers it in the call's metadata, and a server that does not know it ignores that.

use std::time::Duration;

/// Metadata of the request: the client knows signals and uploads.
pub(crate) const OFFER: &str = "rocksync-signals";
/// Metadata of the response: how often each side sends a heartbeat.
pub(crate) const PERIOD: &str = "rocksync-heartbeat-ms";
/// Metadata of the response, and of each upload: which exchange it is.
pub(crate) const EXCHANGE_ID: &str = "rocksync-exchange";

/// Says that the sender is still there. No message of the protocol is this short, or the next.
pub(crate) const HEARTBEAT: &[u8] = &[];
/// Says that a request is arriving at the server.
pub(crate) const RECEIVING: &[u8] = &[0];

/// gRPC puts this many bytes before each message, and a heartbeat has no others.
pub(crate) const PREFIX_LEN: u64 = 5;

/// The most that one upload carries. By default nginx takes 1 MiB in one call.
pub(crate) const PIECE_LEN: usize = 512 << 10;

/// A period that is no flood, and is well within the minute of silence that proxies allow.
pub(crate) fn bounded(period: Duration) -> Duration {
    period.clamp(Duration::from_millis(50), Duration::from_secs(10))
}
