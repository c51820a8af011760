//! Anti-entropy between machines: a gRPC [`Service`] for any store, a [`Client`] that is a
//! replica like any other, and a background [`Job`] that keeps replicas in agreement.
//!
//! It knows nothing of RocksDB, and it has no membership or gossip: the host names the peers.
//! Clients in other languages are generated from `proto/rocksync/v1/replica.proto`.
//!
//! ```
//! use rocksync_grpc::{Client, ClientConfig, Server, Service, ServiceConfig};
//! use rocksync_protocol::{MemoryConfig, MemoryStore, SyncOptions, sync};
//!
//! # fn main() -> Result<(), Box<dyn std::error::Error>> {
//! let theirs = MemoryStore::new(MemoryConfig::default())?;
//! theirs.put("default", "ada", "1815")?;
//! let service = Service::new(theirs, ServiceConfig::default())?;
//! let server = Server::builder(service).listen("127.0.0.1:0".parse()?)?;
//!
//! let ours = MemoryStore::new(MemoryConfig::default())?;
//! let peer = Client::new(&server.url(), ClientConfig::default())?;
//! sync(&peer, &ours, &SyncOptions::default().create_families(true), |_| {})?;
//! assert_eq!(ours.get("default", "ada"), Some(b"1815".to_vec()));
//! # Ok(())
//! # }
//! ```

mod client;
mod codes;
mod credentials;
mod error;
mod job;
mod meter;
pub mod nonblocking;
mod runtime;
mod server;
mod signals;
mod status;
mod telemetry;
mod tls;

#[allow(dead_code, unreachable_pub, clippy::all)]
mod proto {
    include!("generated/rocksync.v1.rs");
}

pub use client::{Client, ClientConfig};
pub use credentials::{Authority, Identity, Token};
pub use error::SetupError;
pub use job::{
    Attempt, AttemptOutcome, Job, JobConfig, JobStatus, Peer, PeerStatus, Steering, Task,
    Uncompared, Windows,
};
pub use server::{ListenerConfig, Server, ServerBuilder, Service, ServiceConfig};
pub use status::ServerStatus;

/// What protobuf adds to a message of the protocol: a tag and a length.
const ENVELOPE_LEN: usize = 8;

/// HTTP/2's flow-control window. Ordinary messages fit, so none waits a round trip for credit.
const WINDOW_LEN: u32 = 8 << 20;
