//! A Bloom filter that spares a lookup the runs which lack its key. It is kept in memory only.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

const BITS_AN_ENTRY: u64 = 10;

/// The bytes that filters may still take.
#[derive(Clone)]
pub(super) struct Budget(Arc<AtomicUsize>);

impl Budget {
    pub(super) fn new(bytes: usize) -> Self {
        Self(Arc::new(bytes.into()))
    }
}

pub(super) struct Filter {
    words: Vec<u64>,
    budget: Budget,
}

impl Filter {
    /// `None` if the budget has no room for it.
    pub(super) fn new(entries: u64, budget: &Budget) -> Option<Self> {
        let words = usize::try_from(entries.saturating_mul(BITS_AN_ENTRY) / 64 + 1).ok()?;
        let take = |left: usize| left.checked_sub(words.checked_mul(8)?);
        budget.0.fetch_update(Relaxed, Relaxed, take).ok()?;
        Some(Self {
            words: vec![0; words],
            budget: budget.clone(),
        })
    }

    /// Words are in order of hash, so that sorted keys go through them once.
    #[inline]
    fn place(&self, hash: u32) -> (usize, u64) {
        let word = (u64::from(hash) * self.words.len() as u64) >> 32;
        let mixed = u64::from(hash).wrapping_mul(0x9e37_79b9_7f4a_7c15);
        let bit = |shift: u32| 1 << (mixed >> shift & 63);
        (word as usize, bit(58) | bit(52) | bit(46) | bit(40))
    }

    #[inline]
    pub(super) fn insert(&mut self, hash: u32) {
        let (word, bits) = self.place(hash);
        self.words[word] |= bits;
    }

    #[inline]
    pub(super) fn may_hold(&self, hash: u32) -> bool {
        let (word, bits) = self.place(hash);
        self.words[word] & bits == bits
    }
}

impl Drop for Filter {
    fn drop(&mut self) {
        self.budget.0.fetch_add(self.words.len() * 8, Relaxed);
    }
}
