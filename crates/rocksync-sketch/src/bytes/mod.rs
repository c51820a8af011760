//! The pieces that the stored formats are made of.

pub(crate) mod bits;
pub(crate) mod envelope;
pub(crate) mod fixed;
pub(crate) mod word;
