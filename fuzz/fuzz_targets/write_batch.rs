//! Any bytes, read as a write batch, whose single deletes are then replaced.

#![no_main]

use libfuzzer_sys::fuzz_target;
use rocksync_fuzz::scratch_dir;

fuzz_target!(|batch: &[u8]| {
    rocksync::fuzzing::write_batch(scratch_dir(), batch).unwrap();
});
