//! One module for each promise that rocksync makes.

#![allow(clippy::unwrap_used, clippy::expect_used, clippy::panic)]

mod concurrent_writers;
mod many_replicas;
