//! Which partition a key is in.

use std::ops::RangeInclusive;
use std::sync::Arc;

use rocksync_protocol::PartitionFunction;

/// Keys that ascend. Partition `n` ends at key `n`, where the next begins.
#[derive(Debug, Default, PartialEq, Eq)]
pub(crate) struct SplitKeys {
    keys: Vec<Arc<[u8]>>,
    /// What they all begin with.
    prefix: Vec<u8>,
    /// The 8 bytes of each that follow the prefix, so that a search mostly stays in one array.
    heads: Vec<u64>,
}

fn head(bytes: &[u8]) -> u64 {
    let mut head = [0; 8];
    let len = bytes.len().min(head.len());
    head[..len].copy_from_slice(&bytes[..len]);
    u64::from_be_bytes(head)
}

impl SplitKeys {
    pub(crate) fn new(keys: Vec<Arc<[u8]>>) -> Self {
        let prefix = match keys.first().zip(keys.last()) {
            Some((first, last)) => (first.iter().zip(last.iter()))
                .map_while(|(a, b)| (a == b).then_some(*a))
                .collect(),
            None => Vec::new(),
        };
        let heads = keys.iter().map(|key| head(&key[prefix.len()..])).collect();
        Self {
            keys,
            prefix,
            heads,
        }
    }

    pub(crate) fn keys(&self) -> &[Arc<[u8]>] {
        &self.keys
    }

    pub(crate) fn contains(&self, key: &[u8]) -> bool {
        self.start_of(self.partition_of(key)) == key
    }

    #[inline]
    pub(crate) fn partition_of(&self, key: &[u8]) -> usize {
        let Some(rest) = key.strip_prefix(&self.prefix[..]) else {
            return if key < &self.prefix[..] {
                0
            } else {
                self.keys.len()
            };
        };
        let head = head(rest);
        let below = self.heads.partition_point(|own| *own < head);
        if self.heads.get(below) != Some(&head) {
            return below;
        }
        let ties = self.heads[below..].partition_point(|own| *own == head);
        below + self.keys[below..below + ties].partition_point(|own| **own <= *key)
    }

    pub(crate) fn start_of(&self, partition: usize) -> &[u8] {
        (partition.checked_sub(1)).map_or(&[], |before| &self.keys[before])
    }

    pub(crate) fn end_of(&self, partition: usize) -> Option<&[u8]> {
        self.keys.get(partition).map(|key| &**key)
    }

    /// The partitions that hold the keys from `start` up to but not including `end`.
    pub(crate) fn spanned(&self, start: &[u8], end: Option<&[u8]>) -> RangeInclusive<usize> {
        let before = |end: &[u8]| self.keys.partition_point(|own| **own < *end);
        self.partition_of(start)..=end.map_or(self.keys.len(), before)
    }
}

#[derive(Clone)]
pub(crate) enum Map {
    Keys(Arc<SplitKeys>),
    Function(PartitionFunction),
}

impl Map {
    pub(super) fn len(&self) -> usize {
        match self {
            Self::Keys(keys) => keys.keys.len() + 1,
            Self::Function(function) => function.count() as usize,
        }
    }

    #[inline]
    pub(crate) fn partition_of(&self, key: &[u8]) -> usize {
        match self {
            Self::Keys(keys) => keys.partition_of(key),
            Self::Function(function) => function.partition_of(key) as usize,
        }
    }

    /// Tells maps apart, and the sizes of their sketches.
    pub(crate) fn id(&self, shards: usize) -> [u8; 32] {
        let mut hasher = blake3::Hasher::new();
        hasher.update(&(shards as u32).to_le_bytes());
        match self {
            Self::Keys(keys) => (keys.keys.iter()).fold(hasher.update(&[0]), |hasher, key| {
                hasher.update(&(key.len() as u32).to_le_bytes()).update(key)
            }),
            Self::Function(function) => hasher.update(&[1]).update(function.to_string().as_bytes()),
        };
        hasher.finalize().into()
    }
}

#[cfg(test)]
mod tests {
    use rand::{Rng, SeedableRng};

    use super::*;
    use crate::config::partitions::sorted;

    #[test]
    fn a_key_is_in_the_partition_that_counting_gives() {
        let mut random = rand_chacha::ChaCha8Rng::seed_from_u64(1);
        for round in 0..300 {
            let mut key = |prefix: usize| {
                let len = random.random_range(0..12);
                let rest = (0..len).map(|_| [0, 0, 0, 1, 255][random.random_range(0..5)]);
                Vec::from_iter(std::iter::repeat_n(1, prefix).chain(rest))
            };
            let keys = sorted((0..round % 40).map(|_| key(round % 3)));
            let map = SplitKeys::new(keys.clone());
            for probe in (0..50).map(|n| key(n % 3)) {
                let expected = keys.iter().filter(|own| ***own <= *probe).count();
                assert_eq!(map.partition_of(&probe), expected, "{probe:?} in {keys:?}");
            }
        }
    }
}
