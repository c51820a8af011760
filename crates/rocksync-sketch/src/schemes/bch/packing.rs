//! Syndromes as bytes: end to end, least significant bit first.

use crate::{Error, Params};

pub(super) fn packed_len(params: Params) -> usize {
    (params.capacity * params.bits as usize).div_ceil(8)
}

pub(super) fn pack(params: Params, syndromes: &[u64]) -> Vec<u8> {
    if params.bits == 64 {
        let words: Vec<_> = syndromes.iter().map(|word| word.to_le_bytes()).collect();
        return words.into_flattened();
    }
    let mut bytes = Vec::with_capacity(packed_len(params));
    let (mut pending, mut pending_bits) = (0u128, 0);
    for &syndrome in syndromes {
        pending |= u128::from(syndrome) << pending_bits;
        pending_bits += params.bits;
        while pending_bits >= 8 {
            bytes.push(pending as u8);
            pending >>= 8;
            pending_bits -= 8;
        }
    }
    if pending_bits > 0 {
        bytes.push(pending as u8);
    }
    bytes
}

/// Reverses [`pack`], given bytes of the right length.
pub(super) fn unpack(params: Params, bytes: &[u8]) -> Result<Vec<u64>, Error> {
    if params.bits == 64 {
        let (words, _) = bytes.as_chunks();
        return Ok(words.iter().copied().map(u64::from_le_bytes).collect());
    }
    let mut syndromes = Vec::with_capacity(params.capacity);
    let (mut pending, mut pending_bits) = (0u128, 0);
    for &byte in bytes {
        pending |= u128::from(byte) << pending_bits;
        pending_bits += 8;
        while pending_bits >= params.bits && syndromes.len() < params.capacity {
            syndromes.push(pending as u64 & ((1 << params.bits) - 1));
            pending >>= params.bits;
            pending_bits -= params.bits;
        }
    }
    if pending != 0 {
        return Err(Error::Malformed(
            "bits are set after the last syndrome".to_owned(),
        ));
    }
    Ok(syndromes)
}
