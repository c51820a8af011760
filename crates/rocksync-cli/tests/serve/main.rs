//! `rocksync serve`, with real processes and sockets on loopback.
#![cfg(unix)]
#![allow(clippy::unwrap_used, clippy::expect_used, clippy::panic)]

#[path = "../../../rocksync-grpc/tests/network/certificates.rs"]
mod certificates;
#[path = "../../../rocksync-grpc/tests/network/relay.rs"]
mod relay;

mod cluster;
mod cost;
mod load;
mod operation;
mod process;
mod python;
mod settings;
