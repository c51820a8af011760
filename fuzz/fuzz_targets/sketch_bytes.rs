//! Any bytes, read and decoded as a sketch of any registered scheme.

#![no_main]

use libfuzzer_sys::arbitrary::{Result, Unstructured};
use libfuzzer_sys::fuzz_target;
use rocksync_fuzz::{check_decode, choose_scheme};

fuzz_target!(|data: &[u8]| {
    let _ = run(Unstructured::new(data));
});

fn run(mut input: Unstructured) -> Result<()> {
    let (scheme, params) = choose_scheme(&mut input)?;
    let mut bytes = input.take_rest().to_vec();
    check_decode(&*scheme, params, &bytes);
    // Only the right length gets as far as the decoder.
    if let Ok(len) = scheme.encoded_len(params) {
        bytes.resize(len, 0);
        check_decode(&*scheme, params, &bytes);
    }
    Ok(())
}
