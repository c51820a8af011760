//! Sketches of a family's rows: their hashes, their shards, and the sketch file.

pub(crate) mod digest;
pub(crate) mod file;
pub(crate) mod packed;
pub(crate) mod part;
pub(crate) mod sharded;
pub(crate) mod tally;
