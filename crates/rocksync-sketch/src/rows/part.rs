use crate::KeyHash;

/// The key hashes that begin with the same `depth` bits.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Part {
    depth: u32,
    index: u32,
}

impl Part {
    /// Every key hash.
    pub const WHOLE: Self = Self { depth: 0, index: 0 };
    /// The depth of a part that is one key hash.
    pub const MAX_DEPTH: u32 = u32::BITS;

    /// The hashes whose first `depth` bits are `index`, if it fits in that many.
    pub fn new(depth: u32, index: u32) -> Option<Self> {
        (depth <= Self::MAX_DEPTH && u64::from(index) >> depth == 0)
            .then_some(Self { depth, index })
    }

    /// How many bits its hashes share.
    pub const fn depth(self) -> u32 {
        self.depth
    }

    /// Those bits.
    pub const fn index(self) -> u32 {
        self.index
    }

    /// Its lowest hash.
    pub const fn first(self) -> KeyHash {
        KeyHash(((self.index as u64) << (Self::MAX_DEPTH - self.depth)) as u32)
    }

    /// Its highest hash.
    pub const fn last(self) -> KeyHash {
        KeyHash(self.first().0 | (u32::MAX as u64 >> self.depth) as u32)
    }

    /// Whether `hash` is one of its hashes.
    pub fn contains(self, hash: KeyHash) -> bool {
        (self.first()..=self.last()).contains(&hash)
    }

    /// Its `2^levels` equal parts in order, or its single hashes if those are fewer.
    pub fn split(self, levels: u32) -> impl DoubleEndedIterator<Item = Self> + Send + Sync {
        let levels = levels.min(Self::MAX_DEPTH - self.depth);
        (0..1u64 << levels).map(move |offset| Self {
            depth: self.depth + levels,
            index: (u64::from(self.index) << levels | offset) as u32,
        })
    }
}
