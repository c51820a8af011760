//! The pieces that the stored formats are made of.

pub(crate) mod bits;
#[allow(missing_docs, reason = "it is hidden, and its names say enough")]
pub mod cursor;
pub(crate) mod envelope;
pub(crate) mod fixed;
pub(crate) mod word;
