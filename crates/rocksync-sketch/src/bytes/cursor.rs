//! The byte reader of all rocksync's crates. It is public for their sake, and is no part of the API.
//!
//! Numbers are little-endian. A varint has seven bits a byte, lowest first, as in RocksDB.

/// The bytes not yet read. Every method gives `None` where they are too few.
#[derive(Clone, Copy, Debug)]
pub struct Cursor<'a>(pub &'a [u8]);

impl<'a> Cursor<'a> {
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    #[inline]
    pub fn byte(&mut self) -> Option<u8> {
        self.0.split_off_first().copied()
    }

    #[inline]
    pub fn take(&mut self, len: usize) -> Option<&'a [u8]> {
        self.0.split_off(..len)
    }

    #[inline]
    pub fn array<const N: usize>(&mut self) -> Option<[u8; N]> {
        self.take(N)?.try_into().ok()
    }

    #[inline]
    pub fn u32(&mut self) -> Option<u32> {
        self.array().map(u32::from_le_bytes)
    }

    #[inline]
    pub fn u64(&mut self) -> Option<u64> {
        self.array().map(u64::from_le_bytes)
    }

    #[inline]
    pub fn u128(&mut self) -> Option<u128> {
        self.array().map(u128::from_le_bytes)
    }

    /// A number of 1 to 8 bytes. A whole word is loaded and trimmed, since a copy of a variable
    /// length costs a call.
    #[inline]
    pub(crate) fn word(&mut self, len: usize) -> Option<u64> {
        let ahead = Self(self.0).u64();
        let bytes = self.take(len)?;
        Some(match ahead {
            Some(word) => word & (u64::MAX >> (64 - 8 * len)),
            None => (bytes.iter().rev()).fold(0, |word, &byte| word << 8 | u64::from(byte)),
        })
    }

    /// Also gives `None` for one of over 64 bits.
    #[inline]
    pub fn varint(&mut self) -> Option<u64> {
        let mut value = 0;
        for shift in (0..u64::BITS).step_by(7) {
            let byte = self.byte()?;
            let bits = u64::from(byte & 0x7f);
            value |= bits << shift;
            if byte < 0x80 {
                return (value >> shift == bits).then_some(value);
            }
        }
        None
    }

    #[inline]
    pub fn varint32(&mut self) -> Option<u32> {
        self.varint()?.try_into().ok()
    }

    /// Bytes that follow their length, a varint.
    #[inline]
    pub fn slice(&mut self) -> Option<&'a [u8]> {
        let len = self.varint32()?;
        self.take(len as usize)
    }
}

#[inline]
pub fn push_varint(out: &mut Vec<u8>, mut value: u64) {
    while value >= 0x80 {
        out.push(value as u8 | 0x80);
        value >>= 7;
    }
    out.push(value as u8);
}

#[inline]
pub fn push_slice(out: &mut Vec<u8>, bytes: &[u8]) {
    push_varint(out, bytes.len() as u64);
    out.extend_from_slice(bytes);
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_varint_is_read_whole_or_not_at_all() {
        for value in (0..64).flat_map(|bit| [1 << bit, u64::MAX >> bit]) {
            let mut bytes = Vec::new();
            push_varint(&mut bytes, value);
            assert_eq!(Cursor(&bytes).varint(), Some(value));
            assert_eq!(Cursor(&bytes[..bytes.len() - 1]).varint(), None);
        }
        let too_large = [&[0x80; 9][..], &[2]].concat();
        assert_eq!(Cursor(&too_large).varint(), None);
    }

    #[test]
    fn a_word_takes_only_its_own_bytes_wherever_it_is() {
        let mut rest = Cursor(&[1, 2, 3, 4, 5, 6, 7, 8, 9, 10]);
        let words = [3, 3, 3, 3].map(|len| rest.word(len));
        assert_eq!(
            words,
            [Some(0x030201), Some(0x060504), Some(0x090807), None]
        );
    }
}
