//! A WAL file of any batches, with any bytes written over it. It must give those batches, the first of them, or an error.

#![no_main]

use libfuzzer_sys::fuzz_target;
use rocksync_fuzz::scratch_dir;

fuzz_target!(|input: (u16, &[u8], u16, Vec<&[u8]>)| {
    let (at, harm, padding, mut batches) = input;
    // So that records reach the ends of blocks, which short inputs never would.
    let padding = vec![1; padding.into()];
    batches.insert(batches.len() / 2, &padding);
    match rocksync::fuzzing::wal(scratch_dir(), &batches, at.into(), harm) {
        Ok(found) if harm.is_empty() => assert_eq!(found, batches),
        // Seven bytes can be a whole record of the fuzzer's own.
        Ok(found) if harm.len() < 7 => assert!(found.iter().eq(batches.iter().take(found.len()))),
        found => assert!(found.is_ok() || !harm.is_empty()),
    }
});
