//! One module for each promise that rocksync makes.

#![allow(clippy::unwrap_used, clippy::expect_used, clippy::panic)]
#![cfg_attr(not(feature = "current-rocksdb"), allow(unused))]

mod aborted_writes;
mod atomic_flush;
mod compare_and_set;
mod concurrent_writers;
mod convergence;
mod crash_consistency;
mod crate_versions;
mod damaged_tables;
mod degrading;
mod drift;
mod embedding;
mod every_write;
mod expiring_rows;
mod freed_space;
mod kept_logs;
mod many_replicas;
mod model;
mod named_costs;
mod partitions;
mod proof_of_history;
mod safe_repair;
mod single_deletes;
mod stamps;
mod stored_state;
mod transactions;
mod unfit_families;
mod unseen_changes;
mod waiting_writers;
