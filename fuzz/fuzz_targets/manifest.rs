//! Any records, read as the edits of a MANIFEST.

#![no_main]

use libfuzzer_sys::fuzz_target;
use rocksync_fuzz::scratch_dir;

fuzz_target!(|edits: Vec<&[u8]>| {
    let _ = rocksync::fuzzing::manifest(scratch_dir(), &edits);
});
