//! The command as its users run it: real processes on real databases.

#![allow(clippy::unwrap_used, clippy::expect_used, clippy::panic)]

mod append_delimiters;
mod background;
mod bad_input;
mod compaction_filters;
mod compare;
mod counters;
mod damaged_logs;
mod damaged_tables;
mod diff;
mod file_places;
mod fixture;
mod followed_programs;
mod interruptions;
mod large_repairs;
mod manual;
mod narrow_refusals;
mod new_families;
mod other_programs;
mod ownership;
mod oxigraph;
mod patches;
mod program;
mod ranges;
mod repair_logs;
mod replaced_directories;
mod sketch;
mod state;
mod stated_orders;
mod sync;
mod tools;
mod wide_columns;
