//! Sketch files: making one from a replica, and comparing a replica with one.

mod compare;
mod export;
mod sizing;
mod source;

pub use compare::diff_file;
pub use export::export;
