//! Finds the rows in which two or more open views differ. It takes answers and gives queries, with
//! no I/O.
//!
//! A [`Search`] estimates, routes, decodes and lists in one way for any number of sides. Its
//! [`Goal`] decides what becomes of decoded elements: two sides name them, and many are polled.

mod agreement;
mod comparison;
mod copying;
mod decoder;
mod engine;
mod estimate;
mod flow;
mod listing;
mod members;
mod names;
mod naming;
mod pair;
mod poll;
mod route;
mod schedule;
mod sketching;
mod stragglers;
mod stream;
mod terms;
mod votes;
mod window;
mod windows;

pub(crate) use agreement::{Agreement, Pairing, check_hash_keys, check_same, unknown_family};
pub(crate) use comparison::Comparison;
pub(crate) use engine::Search;
pub(crate) use flow::{
    BATCH_KEY_BYTES, BATCH_ROWS, Flow, Found, Queries, Replies, Round, ask_about, take_batch,
};
pub(crate) use members::blame;
pub(crate) use pair::{Pair, SIDES, other};
pub(crate) use route::FEW_ROWS;
pub(crate) use sketching::FIRST_CAPACITY;
pub(crate) use terms::{Goal, Terms};
pub(crate) use votes::Votes;
