//! What a database's options allow. Every option is classed in `table.txt`, and none is taken for safe unseen.

mod judge;
mod order;
#[cfg(test)]
mod page;
mod reading;
mod table;

pub(crate) use judge::{Refusal, STATISTICS_FAMILY, TTL_SUFFIX_LEN, Traits};
pub(crate) use order::Order;
pub(crate) use reading::{for_new_tables, for_reading};
pub(crate) use table::Way;
