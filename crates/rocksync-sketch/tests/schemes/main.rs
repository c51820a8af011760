//! What every scheme promises, and what those that peel promise besides.
#![allow(clippy::unwrap_used, clippy::expect_used, clippy::panic)]

mod checked;
mod conformance;
mod format;
mod peeling;
mod rounds;
mod sample;
