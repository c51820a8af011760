//! The schemes of the default registry, and the tables and sizes that they share.

pub(crate) mod bch;
pub(crate) mod iblt;
mod simple_table;
mod sizing;
pub(crate) mod stashed;
pub(crate) mod xor;
