//! Little-endian integers of 1 to 8 bytes. Whole words are moved and then trimmed, since a copy of
//! a variable length costs a call.

use super::cursor::Cursor;
use super::fixed::ends_early;
use crate::Error;

/// The bytes that `bits` bits take.
pub(crate) fn len(bits: u32) -> usize {
    bits.div_ceil(8) as usize
}

/// Refuses sums that no elements of `bits` bits add up to.
pub(crate) fn check_width(sums: impl Iterator<Item = u64>, bits: u32) -> Result<(), Error> {
    if bits < u64::BITS && sums.fold(0, |all, sum| all | sum) >> bits != 0 {
        return Err(Error::Malformed(format!(
            "a cell is wider than {bits} bits"
        )));
    }
    Ok(())
}

/// Reads `count` cells, a number that the caller has checked against the bytes.
#[inline]
pub(crate) fn read_all<T>(
    bytes: &[u8],
    count: usize,
    read: impl Fn(&mut Cursor<'_>) -> Option<T>,
) -> Result<Vec<T>, Error> {
    let mut rest = Cursor(bytes);
    let mut cells = Vec::with_capacity(count);
    for _ in 0..count {
        cells.push(read(&mut rest).ok_or_else(ends_early)?);
    }
    Ok(cells)
}

pub(crate) struct Writer {
    bytes: Vec<u8>,
    at: usize,
}

impl Writer {
    /// Room for `len` bytes.
    pub(crate) fn new(len: usize) -> Self {
        Self {
            bytes: vec![0; len + 8],
            at: 0,
        }
    }

    /// Appends the low `len` bytes of `value`.
    #[inline]
    pub(crate) fn push(&mut self, value: u64, len: usize) {
        self.bytes[self.at..self.at + 8].copy_from_slice(&value.to_le_bytes());
        self.at += len;
    }

    pub(crate) fn finish(mut self) -> Vec<u8> {
        self.bytes.truncate(self.at);
        self.bytes
    }
}
