use std::ops::BitXorAssign;

use crate::Error;

/// A string of bits, lowest first, that goes on in zeros. It is also a polynomial over GF(2).
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Bits {
    /// The last word is never zero, so equal strings have equal words.
    words: Vec<u64>,
}

impl Bits {
    pub(crate) fn from_bytes(bytes: &[u8]) -> Self {
        let word = |chunk: &[u8]| {
            let mut word = [0; 8];
            word[..chunk.len()].copy_from_slice(chunk);
            u64::from_le_bytes(word)
        };
        let words = bytes.chunks(8).map(word).collect();
        Self { words }.trimmed()
    }

    /// Reads exactly `len` bits, and refuses any that are set in the last byte's padding.
    pub(crate) fn read(bytes: &[u8], len: usize) -> Result<Self, Error> {
        Error::check_len(bytes, len.div_ceil(8))?;
        let bits = Self::from_bytes(bytes);
        if bits.len() > len {
            return Err(Error::Malformed("bits are set after its end".to_owned()));
        }
        Ok(bits)
    }

    /// The bytes that hold the first `len` bits.
    pub(crate) fn to_bytes(&self, len: usize) -> Vec<u8> {
        let mut bytes: Vec<_> = self.words.iter().flat_map(|w| w.to_le_bytes()).collect();
        bytes.resize(len.div_ceil(8), 0);
        bytes
    }

    /// One more than the position of the last bit that is set.
    pub(crate) fn len(&self) -> usize {
        let unused = self.words.last().map_or(0, |word| word.leading_zeros());
        64 * self.words.len() - unused as usize
    }

    pub(crate) fn is_zero(&self) -> bool {
        self.words.is_empty()
    }

    /// The `len` bits from `at` on, for a `len` of 1 to 64.
    pub(crate) fn get(&self, at: usize, len: usize) -> u64 {
        let word = |index: usize| u128::from(self.words.get(index).copied().unwrap_or(0));
        let both = word(at / 64) | word(at / 64 + 1) << 64;
        (both >> (at % 64)) as u64 & u64::MAX >> (64 - len)
    }

    /// The `len` bits from `at` on.
    pub(crate) fn slice(&self, at: usize, len: usize) -> Self {
        let word = |done: usize| self.get(at + done, (len - done).min(64));
        let words = (0..len).step_by(64).map(word).collect();
        Self { words }.trimmed()
    }

    /// Flips the bits from `at` on where `value` has a one.
    pub(crate) fn flip(&mut self, at: usize, value: u64) {
        if value != 0 {
            self.add_words(&[value], at);
        }
    }

    /// Adds `other` times z^`shift`.
    pub(crate) fn add_shifted(&mut self, other: &Self, shift: usize) {
        self.add_words(&other.words, shift);
    }

    /// The product of two polynomials. It costs the ones of `sparse` times the length of `self`.
    pub(crate) fn times(&self, sparse: &Self) -> Self {
        let mut product = Self::default();
        for (index, &word) in sparse.words.iter().enumerate().rev() {
            let mut rest = word;
            while rest != 0 {
                product.add_shifted(self, 64 * index + rest.ilog2() as usize);
                rest ^= 1 << rest.ilog2();
            }
        }
        product
    }

    /// The inner product over GF(2).
    pub(crate) fn dot(&self, other: &Self) -> u64 {
        let words = self.words.iter().zip(&other.words);
        u64::from(words.fold(0, |sum, (a, b)| sum ^ (a & b)).count_ones() & 1)
    }

    fn add_words(&mut self, words: &[u64], shift: usize) {
        let (skip, shift) = (shift / 64, shift % 64);
        let end = self.words.len().max(skip + words.len() + 1);
        self.words.resize(end, 0);
        // Two passes carry nothing from word to word, so each is vectorized.
        for (ours, theirs) in self.words[skip..].iter_mut().zip(words) {
            *ours ^= theirs << shift;
        }
        for (ours, theirs) in self.words[skip + 1..].iter_mut().zip(words) {
            *ours ^= theirs >> 1 >> (63 - shift);
        }
        *self = std::mem::take(self).trimmed();
    }

    fn trimmed(mut self) -> Self {
        while self.words.last() == Some(&0) {
            self.words.pop();
        }
        self
    }
}

impl BitXorAssign<&Bits> for Bits {
    fn bitxor_assign(&mut self, other: &Self) {
        self.add_shifted(other, 0);
    }
}
