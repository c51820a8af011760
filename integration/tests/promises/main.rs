//! One module for each promise that rocksync makes.

#![allow(clippy::unwrap_used, clippy::expect_used, clippy::panic)]

mod compare_and_set;
mod concurrent_writers;
mod convergence;
mod crash_consistency;
mod degrading;
mod drift;
mod every_write;
mod many_replicas;
mod model;
mod proof_of_history;
mod safe_repair;
mod stamps;
mod stored_state;
mod transactions;
