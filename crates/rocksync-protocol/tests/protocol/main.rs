//! The promises of exchanges, repairs and sketch files, checked against plain maps.

#![allow(clippy::unwrap_used, clippy::expect_used, clippy::panic)]

mod bad_peers;
mod copies;
mod cost;
mod exactness;
mod files;
mod fixtures;
mod generations;
mod golden;
mod kept_sketch;
mod many_replicas;
mod odd_stores;
mod ranges;
mod repair;
mod simulation;
mod versions;
