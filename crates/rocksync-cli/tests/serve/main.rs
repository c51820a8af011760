//! `rocksync serve`, with real processes and sockets on loopback.
#![cfg(unix)]
#![allow(clippy::unwrap_used, clippy::expect_used, clippy::panic)]

#[path = "../../../rocksync-grpc/tests/network/certificates.rs"]
mod certificates;
#[path = "../../../rocksync-grpc/tests/network/relay.rs"]
mod relay;

mod abandoned;
mod cluster;
mod cost;
mod deployment;
mod load;
mod metrics;
mod nginx;
mod observed;
mod operation;
mod patches;
mod process;
mod python;
mod ranges;
mod released;
mod reload;
mod settings;
mod slow_links;
mod steering;
mod tls;
mod tools;
mod tutorial;
