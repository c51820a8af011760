//! The server, the client and the job, over real sockets on loopback.
#![allow(clippy::unwrap_used, clippy::expect_used, clippy::panic)]

mod abandoned;
mod access;
mod bad_input;
mod bounds;
mod certificates;
mod connections;
mod exchanges;
mod fixture;
mod generated;
mod job;
mod reconfigure;
mod relay;
mod slow_links;
mod steering;
mod windows;

#[allow(dead_code, unreachable_pub, clippy::all)]
mod proto {
    include!("../../src/generated/rocksync.v1.rs");
}
