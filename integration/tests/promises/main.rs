//! One module for each promise that rocksync makes.

#![allow(clippy::unwrap_used, clippy::expect_used, clippy::panic)]

mod concurrent_writers;
mod convergence;
mod many_replicas;
mod safe_repair;
