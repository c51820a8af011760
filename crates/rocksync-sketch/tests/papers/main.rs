//! Listing guarantees, similar records and many sets, each against its theorem.
#![allow(clippy::unwrap_used, clippy::expect_used, clippy::panic)]

mod listing;
mod many;
mod similar;

use std::fmt::Debug;

use rand::SeedableRng;
use rand_chacha::ChaCha8Rng;
use rocksync_sketch::{Element, Error};

fn rng() -> ChaCha8Rng {
    ChaCha8Rng::seed_from_u64(7)
}

fn elements(values: impl IntoIterator<Item = u64>) -> Vec<Element> {
    let elements = values.into_iter().map(|value| Element::new(value).unwrap());
    elements.collect()
}

/// The setting that a call refused.
fn refused<T: Debug>(result: Result<T, Error>) -> &'static str {
    match result {
        Err(Error::Unsupported { setting, .. } | Error::Mismatch { setting, .. }) => setting,
        other => panic!("no setting was refused: {other:?}"),
    }
}

/// The bytes with a checksum that fits them, as a faulty writer would leave them.
fn resealed(mut bytes: Vec<u8>) -> Vec<u8> {
    let (body, checksum) = bytes.split_last_chunk_mut::<4>().unwrap();
    checksum.copy_from_slice(&blake3::hash(body).as_bytes()[..4]);
    bytes
}

/// Compares bytes, by name, with a golden file of lines `name hex`.
fn assert_golden(golden: &str, actual: impl IntoIterator<Item = (String, Vec<u8>)>) {
    let line = |(name, bytes)| format!("{name} {}\n", hex::encode(bytes));
    let actual: String = actual.into_iter().map(line).collect();
    assert!(golden == actual, "the format changed to:\n{actual}");
}
