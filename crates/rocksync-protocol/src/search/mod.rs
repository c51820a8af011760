//! Finds the rows in which two open views differ. It takes answers and gives queries, with no I/O.

mod agreement;
mod comparison;
mod copying;
mod decoder;
mod estimate;
mod flow;
mod listing;
mod naming;
mod pair;
mod route;
mod schedule;
mod stragglers;
mod stream;
mod window;
mod windows;

pub(crate) use agreement::{
    Agreement, Pairing, check_covers_something, check_hash_keys, check_rule, check_same,
    unknown_family,
};
pub(crate) use comparison::Comparison;
pub(crate) use flow::{
    BATCH_KEY_BYTES, BATCH_ROWS, Flow, Found, Queries, Replies, ask_about, take_batch,
};
pub(crate) use pair::{Pair, SIDES, other};
pub(crate) use route::{FEW_ROWS, FIRST_CAPACITY, halvings, share};
pub(crate) use stream::Stream;
pub(crate) use window::check_adds_up;
