//! The command as its users run it: real processes on real databases.

#![allow(clippy::unwrap_used, clippy::expect_used, clippy::panic)]

mod bad_input;
mod compare;
mod diff;
mod fixture;
mod interruptions;
mod manual;
mod other_programs;
mod sketch;
mod state;
mod sync;
