//! Any bytes, read and judged as an OPTIONS file, alone and after the least that one must have.

#![no_main]

use libfuzzer_sys::fuzz_target;

fuzz_target!(|text: &[u8]| {
    let least = b"[TableOptions/BlockBasedTable \"default\"]\nblock_size=1\n[CFOptions \"default\"]\ntable_factory=BlockBasedTable\n";
    let _ = rocksync::fuzzing::options(text);
    let _ = rocksync::fuzzing::options(&[least, text].concat());
});
