//! Values of up to 42 trits as one stream, five trits a byte, lowest first. 3^5 is 243, so under
//! 1% of the space is lost.

use super::trits::{PER_BYTE, Trits};
use crate::Error;

/// The bytes of `count` values of `width` trits.
pub(crate) fn len(count: usize, width: u32) -> usize {
    (count as u64 * u64::from(width)).div_ceil(PER_BYTE.into()) as usize
}

pub(crate) fn pack(values: &[Trits], width: u32) -> Vec<u8> {
    let byte = |trits: Trits| trits.low(PER_BYTE).low_byte_value() as u8;
    let mut bytes = Vec::with_capacity(len(values.len(), width));
    let (mut pending, mut held) = (Trits::ZERO, 0);
    for &value in values {
        pending = pending.overlay(value << held);
        held += width;
        while held >= PER_BYTE {
            bytes.push(byte(pending));
            (pending, held) = (pending >> PER_BYTE, held - PER_BYTE);
        }
    }
    if held > 0 {
        bytes.push(byte(pending));
    }
    bytes
}

/// Reverses [`pack`], given bytes of the right length.
pub(crate) fn unpack(bytes: &[u8], count: usize, width: u32) -> Result<Vec<Trits>, Error> {
    let not_trits = || Error::Malformed("a byte does not hold five trits".to_owned());
    let mut values = Vec::with_capacity(count);
    let (mut pending, mut held) = (Trits::ZERO, 0);
    for &byte in bytes {
        pending = pending.overlay(Trits::from_byte(byte).ok_or_else(not_trits)? << held);
        held += PER_BYTE;
        while held >= width && values.len() < count {
            values.push(pending.low(width));
            (pending, held) = (pending >> width, held - width);
        }
    }
    if pending != Trits::ZERO {
        return Err(Error::Malformed(
            "trits are set after the last value".to_owned(),
        ));
    }
    Ok(values)
}
