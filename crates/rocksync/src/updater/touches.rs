//! Keys for which the ledger may disagree with the database, and what is known of their rows.

use std::collections::BTreeMap;

use rocksync_protocol::{RowHasher, Version};
use rocksync_sketch::{Fingerprint, KeyHash};

use super::stamping::Stamping;
use crate::FamilyConfig;
use crate::database::{FamilyRef, Reader};
use crate::error::Trouble;

/// A fold from a source of unknown size is committed at about this many keys, or bytes of keys.
const MAX_TOUCHES: usize = 1 << 18;
const MAX_KEY_BYTES: usize = 16 << 20;

#[derive(Clone, Copy)]
pub(super) enum Row<'a> {
    /// It must be read from the database.
    Unread,
    /// The hook saw this value written.
    Written(&'a [u8]),
    /// The fingerprint as bytes, which need no alignment.
    Present([u8; 16]),
    Absent,
}

#[derive(Clone, Copy)]
pub(super) struct Touch<'a> {
    pub(super) row: Row<'a>,
    pub(super) stamping: Stamping,
    /// Whether one of the service's own writes caused it, which no repair from an older view may undo.
    pub(super) by_writer: bool,
    /// The position of its write in the queue, and of the first write that surely came after it.
    pub(super) turn: (u32, u32),
}

impl Touch<'_> {
    pub(super) fn unread(stamping: Stamping, by_writer: bool) -> Self {
        Self {
            row: Row::Unread,
            stamping,
            by_writer,
            turn: (0, 0),
        }
    }

    /// For a row that has just been read.
    #[inline]
    pub(super) fn seen(
        stamping: Stamping,
        rules: &FamilyConfig,
        hasher: &RowHasher,
        key: &[u8],
        value: Option<&[u8]>,
    ) -> Self {
        let mut touch = Self::unread(stamping, false);
        touch.resolve(rules, hasher, key, value);
        touch
    }

    #[inline]
    fn resolve(
        &mut self,
        rules: &FamilyConfig,
        hasher: &RowHasher,
        key: &[u8],
        value: Option<&[u8]>,
    ) {
        self.row = Row::Absent;
        if let Some(value) = value
            && let Some(fingerprint) = rules.fingerprint(hasher, key, value)
        {
            self.row = Row::Present(fingerprint.0.to_le_bytes());
            if let Some(stamp) = rules.stamp_in(value) {
                self.stamping = Stamping::FromValue(stamp.map_or(Version::Unstamped, Version::At));
            }
        }
    }

    /// Of a resolved row.
    #[inline]
    pub(super) fn fingerprint(&self) -> Option<Fingerprint> {
        match self.row {
            Row::Present(bytes) => Some(Fingerprint(u128::from_le_bytes(bytes))),
            _ => None,
        }
    }
}

/// A key hash above a position among the touches, so that sorting plain integers sorts the touches.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Slot(u64);

impl Slot {
    pub(super) fn hash(self) -> KeyHash {
        KeyHash((self.0 >> 32) as u32)
    }

    fn position(self) -> usize {
        self.0 as u32 as usize
    }
}

/// The touches of one family.
#[derive(Default)]
pub(super) struct Touches<'a> {
    keys: Keys,
    touches: Vec<Touch<'a>>,
    slots: Vec<Slot>,
    /// Set where a range delete may have overtaken the values in hand.
    pub(super) read_all: bool,
}

#[derive(Default)]
struct Keys {
    bytes: Vec<u8>,
    ends: Vec<usize>,
}

impl Keys {
    #[inline]
    fn get(&self, position: usize) -> &[u8] {
        &self.bytes[position
            .checked_sub(1)
            .map_or(0, |before| self.ends[before])..self.ends[position]]
    }
}

impl<'a> Touches<'a> {
    #[inline]
    pub(super) fn get(&self, slot: Slot) -> (&[u8], &Touch<'a>) {
        (
            self.keys.get(slot.position()),
            &self.touches[slot.position()],
        )
    }

    pub(super) fn slots(&self) -> &[Slot] {
        &self.slots
    }

    /// Leaves one slot for each key, in the ledger's order, with its row as `rows` has it.
    pub(super) fn resolve(
        &mut self,
        family: &FamilyRef,
        rules: &FamilyConfig,
        hasher: &RowHasher,
        rows: &dyn Reader,
    ) -> Result<(), Trouble> {
        self.coalesce();
        let mut unread = Vec::new();
        // In the order written, since that is the order of the values in memory.
        for (position, touch) in self.touches.iter_mut().enumerate() {
            match touch.row {
                Row::Present(_) | Row::Absent if !self.read_all => {}
                Row::Written(value) if !self.read_all => {
                    touch.resolve(rules, hasher, self.keys.get(position), Some(value))
                }
                _ => unread.push(position),
            }
        }
        unread.sort_unstable_by_key(|&position| self.keys.get(position));
        let keys: Vec<&[u8]> = unread
            .iter()
            .map(|&position| self.keys.get(position))
            .collect();
        rows.read(family, &keys, &mut |index, value| {
            self.touches[unread[index]].resolve(rules, hasher, keys[index], value)
        })
    }

    /// Sorts the slots, and keeps only the last touch of each key.
    fn coalesce(&mut self) {
        let Self {
            keys,
            touches,
            slots,
            ..
        } = self;
        let key = |slot: &Slot| keys.get(slot.position());
        slots.sort_unstable();
        for same_hash in slots
            .chunk_by_mut(|a, b| a.hash() == b.hash())
            .filter(|run| run.len() > 1)
        {
            same_hash.sort_by_key(key);
        }
        slots.dedup_by(|later, kept| {
            let same_key = later.hash() == kept.hash() && key(later) == key(kept);
            if same_key {
                let earlier = touches[kept.position()];
                touches[kept.position()].row = Row::Absent;
                touches[later.position()].follow(earlier);
                *kept = *later;
            }
            same_key
        });
    }
}

impl Touch<'_> {
    /// Takes in the touches of the same key that entered before this one.
    fn follow(&mut self, earlier: Self) {
        // If one of them was still being written, only the database knows which landed last.
        if earlier.turn.1 > self.turn.0
            && (earlier.turn.0 != self.turn.0 || matches!(earlier.row, Row::Unread))
        {
            self.row = Row::Unread;
        }
        self.turn.1 = self.turn.1.max(earlier.turn.1);
        self.stamping = earlier.stamping.then(self.stamping);
        self.by_writer |= earlier.by_writer;
    }
}

/// The touches of all families that are committed together.
#[derive(Default)]
pub(super) struct Fold<'a> {
    pub(super) families: BTreeMap<u32, Touches<'a>>,
    pub(super) len: usize,
    key_bytes: usize,
}

impl<'a> Fold<'a> {
    #[inline]
    pub(super) fn touch(&mut self, hasher: &RowHasher, family: u32, key: &[u8], touch: Touch<'a>) {
        let touches = self.families.entry(family).or_default();
        touches.slots.push(Slot(
            u64::from(hasher.key_hash(key).0) << 32 | touches.touches.len() as u64,
        ));
        touches.keys.bytes.extend_from_slice(key);
        touches.keys.ends.push(touches.keys.bytes.len());
        touches.touches.push(touch);
        self.len += 1;
        self.key_bytes += key.len();
    }

    pub(super) fn is_full(&self) -> bool {
        self.len >= MAX_TOUCHES || self.key_bytes >= MAX_KEY_BYTES
    }
}
