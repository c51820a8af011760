//! Keys for which the ledger may disagree with the database, and what is known of their rows.
//!
//! A commit costs less a key the more keys it has, so they are packed tightly to gather many. They
//! are split by key hash as they come, so that each part is later sorted inside the processor's cache.

use std::collections::BTreeMap;

use rocksync_protocol::{RowHasher, Version};
use rocksync_sketch::{Fingerprint, KeyHash};

use crate::FamilyConfig;
use crate::cursor::{Cursor, push_slice};
use crate::stamps::Stamping;

const PART_BITS: u32 = 6;
const MAX_BYTES: usize = 32 << 20;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Row {
    /// It must be read from the database.
    Unread,
    Absent,
    Present(Fingerprint),
}

#[derive(Clone, Copy)]
pub(super) struct Touch {
    pub(super) row: Row,
    pub(super) stamping: Stamping,
    /// Whether one of the service's own writes caused it, which no repair from an older view may undo.
    pub(super) by_writer: bool,
    /// For a write that overlapped another: its turn in the queue, and the first turn that surely came after it.
    pub(super) race: Option<(u32, u32)>,
}

const ABSENT: u8 = 1;
const PRESENT: u8 = 2;
const BY_WRITER: u8 = 4;
const RACED: u8 = 8;
const STAMPED: u8 = 16;

impl Touch {
    pub(super) fn unread(stamping: Stamping, by_writer: bool) -> Self {
        Self {
            row: Row::Unread,
            stamping,
            by_writer,
            race: None,
        }
    }

    /// The same, for a row that is known to have `value`.
    #[inline]
    pub(super) fn seen(
        mut self,
        rules: &FamilyConfig,
        hasher: &RowHasher,
        key: &[u8],
        value: Option<&[u8]>,
    ) -> Self {
        self.row = Row::Absent;
        if let Some(value) = value
            && let Some(fingerprint) = rules.fingerprint(hasher, key, value)
        {
            self.row = Row::Present(fingerprint);
            if let Some(stamp) = rules.stamp_in(value) {
                self.stamping = Stamping::FromValue(stamp.map_or(Version::Unstamped, Version::At));
            }
        }
        self
    }

    /// Takes in the touches of the same key that came before this one.
    fn follow(&mut self, earlier: Self) {
        if let (Some((turn, after)), Some((earlier_turn, after_earlier))) =
            (&mut self.race, earlier.race)
        {
            // If one of them was still being written, only the database knows which landed last.
            if after_earlier > *turn && (earlier_turn != *turn || earlier.row == Row::Unread) {
                self.row = Row::Unread;
            }
            *after = after_earlier.max(*after);
        }
        self.stamping = earlier.stamping.then(self.stamping);
        self.by_writer |= earlier.by_writer;
    }

    #[inline]
    fn push_to(&self, out: &mut Vec<u8>, stamped: bool) {
        let row = match self.row {
            Row::Unread => 0,
            Row::Absent => ABSENT,
            Row::Present(_) => PRESENT,
        };
        let flag = |is_set: bool, flag: u8| if is_set { flag } else { 0 };
        out.push(
            row | flag(self.by_writer, BY_WRITER)
                | flag(self.race.is_some(), RACED)
                | flag(stamped, STAMPED),
        );
        if let Row::Present(fingerprint) = self.row {
            out.extend_from_slice(&fingerprint.0.to_le_bytes());
        }
        if let Some((turn, after)) = self.race {
            out.extend_from_slice(&turn.to_le_bytes());
            out.extend_from_slice(&after.to_le_bytes());
        }
        if stamped {
            self.stamping.push_to(out);
        }
    }

    #[inline]
    fn read(rest: &mut Cursor<'_>) -> Option<Self> {
        let flags = rest.byte()?;
        let mut touch = Self::unread(
            Stamping::IfChanged(Version::Unstamped),
            flags & BY_WRITER != 0,
        );
        if flags & PRESENT != 0 {
            touch.row = Row::Present(Fingerprint(u128::from_le_bytes(rest.array()?)));
        } else if flags & ABSENT != 0 {
            touch.row = Row::Absent;
        }
        if flags & RACED != 0 {
            touch.race = Some((
                u32::from_le_bytes(rest.array()?),
                u32::from_le_bytes(rest.array()?),
            ));
        }
        if flags & STAMPED != 0 {
            touch.stamping = Stamping::read(rest)?;
        }
        Some(touch)
    }
}

#[derive(Clone, Copy)]
pub(super) struct Touched<'a> {
    pub(super) hash: KeyHash,
    pub(super) key: &'a [u8],
    pub(super) touch: Touch,
}

/// The touches of one family that share the top bits of their key hash, in the order in which they came.
#[derive(Clone, Default)]
pub(super) struct Part(Vec<u8>);

impl Part {
    /// One touch for each key, in the ledger's order.
    pub(super) fn coalesced(&self) -> Vec<Touched<'_>> {
        let read = |at: usize| {
            let mut rest = Cursor(&self.0[at..]);
            let (hash, key) = (KeyHash(u32::from_le_bytes(rest.array()?)), rest.slice()?);
            Some((
                Touched {
                    hash,
                    key,
                    touch: Touch::read(&mut rest)?,
                },
                self.0.len() - rest.0.len(),
            ))
        };
        // The rest of the key hash above an offset, so that sorting plain integers sorts the touches.
        const OFFSET_BITS: u32 = 32 + PART_BITS;
        let (mut slots, mut at) = (Vec::new(), 0);
        while let Some((touched, next)) = read(at) {
            slots.push(u64::from(touched.hash.0) << OFFSET_BITS | at as u64);
            at = next;
        }
        slots.sort_unstable();

        let offsets = slots
            .iter()
            .map(|slot| (slot & ((1 << OFFSET_BITS) - 1)) as usize);
        let mut sorted = Vec::with_capacity(slots.len());
        sorted.extend(offsets.filter_map(read).map(|(touched, _)| touched));
        for same_hash in sorted
            .chunk_by_mut(|a, b| a.hash == b.hash)
            .filter(|run| run.len() > 1)
        {
            same_hash.sort_by_key(|touched| touched.key);
        }
        sorted.dedup_by(|later, kept| {
            let same_key = later.hash == kept.hash && later.key == kept.key;
            if same_key {
                later.touch.follow(kept.touch);
                *kept = *later;
            }
            same_key
        });
        sorted
    }
}

/// The touches of one family.
pub(super) struct Touches {
    pub(super) parts: Vec<Part>,
    pub(super) len: usize,
}

/// The touches of all families that the next commit takes.
#[derive(Default)]
pub(super) struct Pending {
    pub(super) families: BTreeMap<u32, Touches>,
    pub(super) len: usize,
    /// How many turns of the queue have passed, so that turns of different segments do not look like a race.
    pub(super) turns: u32,
    /// Whether they are all from one slice of a scan, which meets each row once.
    pub(super) is_a_scan: bool,
    bytes: usize,
}

impl Pending {
    #[inline]
    pub(super) fn touch(
        &mut self,
        hasher: &RowHasher,
        family: &super::family::Family,
        key: &[u8],
        touch: Touch,
    ) {
        let empty = || Touches {
            parts: vec![Part::default(); 1 << PART_BITS],
            len: 0,
        };
        let (touches, hash) = (
            self.families
                .entry(family.reference.id)
                .or_insert_with(empty),
            hasher.key_hash(key),
        );
        let part = &mut touches.parts[(hash.0 >> (32 - PART_BITS)) as usize].0;
        let start = part.len();
        part.extend_from_slice(&hash.0.to_le_bytes());
        push_slice(part, key);
        touch.push_to(part, family.record.stamped);
        self.bytes += part.len() - start;
        touches.len += 1;
        self.len += 1;
    }

    pub(super) fn is_full(&self) -> bool {
        self.bytes >= MAX_BYTES
    }
}
