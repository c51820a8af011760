//! Little-endian integers of 1 to 8 bytes. Whole words are moved and then trimmed, since a copy of
//! a variable length costs a call.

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

pub(crate) struct Reader<'a>(&'a [u8]);

impl<'a> Reader<'a> {
    pub(crate) fn new(bytes: &'a [u8]) -> Self {
        Self(bytes)
    }

    /// The next `len` bytes. The caller has checked that they are there.
    #[inline]
    pub(crate) fn take(&mut self, len: usize) -> u64 {
        let word = match self.0.first_chunk() {
            Some(word) => u64::from_le_bytes(*word),
            None => (self.0.iter().rev()).fold(0, |word, &byte| word << 8 | u64::from(byte)),
        };
        self.0 = &self.0[len..];
        word & (u64::MAX >> (64 - 8 * len))
    }
}
