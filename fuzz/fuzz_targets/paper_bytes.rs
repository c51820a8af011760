//! The decoders outside the registry: listing tables, similar records and difference encodings.

#![no_main]

use libfuzzer_sys::arbitrary::{Result, Unstructured};
use libfuzzer_sys::fuzz_target;
use rocksync_fuzz::check_decode;
use rocksync_sketch::listing::Listing;
use rocksync_sketch::many::Encoding;
use rocksync_sketch::similar::{Promise, RecordSketch};
use rocksync_sketch::{Params, Scheme};

const CHECKSUM_LEN: usize = 4;

fuzz_target!(|data: &[u8]| {
    let _ = listing(Unstructured::new(data));
    let _ = similar(Unstructured::new(data));
    encoding(data);
});

fn listing(mut input: Unstructured) -> Result<()> {
    let schemes = [
        Listing::peeling(),
        Listing::sparse_peeling(input.int_in_range(0..=8)?),
        Listing::one_cell(),
        Listing::two_cells(),
        Listing::rings(),
    ];
    let scheme = input.choose(&schemes)?;
    let params = Params::new(input.int_in_range(0..=13)?).with_bits(input.int_in_range(0..=12)?);
    if let Ok(len) = scheme.encoded_len(params) {
        check_decode(scheme, params, &overwritten(vec![0; len], input)?);
    }
    Ok(())
}

fn similar(mut input: Unstructured) -> Result<()> {
    let mut small = || input.int_in_range(1..=4);
    let promise = Promise::one_block(small()?, small()?, small()?).with_blocks(small()?, 0..1);
    let mut sketch = RecordSketch::new(&promise).unwrap();
    for _ in 0..small()? {
        sketch.add(input.bytes(promise.record_len)?).unwrap();
    }
    let mut bytes = sketch.to_bytes();
    bytes.truncate(bytes.len() - CHECKSUM_LEN);
    let bytes = sealed(overwritten(bytes, input)?);
    if let Ok(mut sketch) = RecordSketch::from_bytes(&bytes) {
        assert_eq!(sketch.to_bytes(), bytes);
        if let Ok(records) = sketch.decode() {
            records.iter().for_each(|r| sketch.remove(r).unwrap());
            assert_eq!(sketch.decode(), Ok(Vec::new()));
        }
    }
    Ok(())
}

/// Each byte of the input is a word, since only small words make a tree.
fn encoding(data: &[u8]) {
    let words = data.iter().flat_map(|&byte| u64::from(byte).to_le_bytes());
    let bytes = sealed(b"RSDE\x01".iter().copied().chain(words).collect());
    if let Ok(encoding) = Encoding::from_bytes(&bytes) {
        assert_eq!(encoding.to_bytes(), bytes);
        for (position, set) in encoding.decode().into_iter().enumerate() {
            assert_eq!(encoding.set(position), Some(set));
        }
    }
}

fn overwritten(mut bytes: Vec<u8>, mut input: Unstructured) -> Result<Vec<u8>> {
    while !input.is_empty() {
        let place = input.choose_index(bytes.len())?;
        bytes[place] = input.arbitrary()?;
    }
    Ok(bytes)
}

fn sealed(mut bytes: Vec<u8>) -> Vec<u8> {
    let hash = blake3::hash(&bytes);
    bytes.extend_from_slice(&hash.as_bytes()[..CHECKSUM_LEN]);
    bytes
}
