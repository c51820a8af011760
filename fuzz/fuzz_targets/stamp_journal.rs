//! Any frames, and then any bytes, replayed as a stamp journal.

#![no_main]

use libfuzzer_sys::fuzz_target;
use rocksync_fuzz::scratch_dir;

fuzz_target!(|input: (Vec<&[u8]>, &[u8])| {
    rocksync::fuzzing::journal(scratch_dir(), &input.0, input.1).unwrap();
});
