//! What is known of one row that the ledger may disagree with.

use rocksync_protocol::{RowHasher, Version};
use rocksync_sketch::Fingerprint;

use super::stamping::Stamping;
use crate::FamilyConfig;
use crate::cursor::Cursor;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Row {
    /// It must be read from the database.
    Unread,
    Absent,
    Present(Fingerprint),
}

#[derive(Clone, Copy)]
pub(crate) struct Touch {
    pub(crate) row: Row,
    pub(crate) stamping: Stamping,
    /// Whether one of the service's own writes caused it, which no repair from an older view may undo.
    pub(crate) by_writer: bool,
    /// For a write that overlapped another: its turn in the queue, and the first turn that had not returned when it began.
    pub(crate) race: Option<(u32, u32)>,
}

const ABSENT: u8 = 1;
const PRESENT: u8 = 2;
const BY_WRITER: u8 = 4;
const RACED: u8 = 8;
const STAMPED: u8 = 16;

impl Touch {
    pub(crate) fn unread(stamping: Stamping, by_writer: bool) -> Self {
        Self {
            row: Row::Unread,
            stamping,
            by_writer,
            race: None,
        }
    }

    /// The same, for a row that is known to have `value`.
    #[inline]
    pub(crate) fn seen(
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

    #[inline]
    pub(crate) fn fingerprint(&self) -> Option<Fingerprint> {
        match self.row {
            Row::Present(fingerprint) => Some(fingerprint),
            Row::Absent | Row::Unread => None,
        }
    }

    /// Takes in the touches of the same key that came before this one.
    pub(crate) fn follow(&mut self, earlier: Self) {
        if let (Some((turn, began_at)), Some((earlier_turn, _))) = (self.race, earlier.race) {
            // If that one was still being written, only the database knows which landed last.
            let is_in_doubt = match earlier_turn == turn {
                true => earlier.row == Row::Unread,
                false => earlier_turn >= began_at,
            };
            if is_in_doubt {
                self.row = Row::Unread;
            }
        }
        self.stamping = earlier.stamping.then(self.stamping);
        self.by_writer |= earlier.by_writer;
    }

    #[inline]
    pub(crate) fn push_to(&self, out: &mut Vec<u8>, stamped: bool) {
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
        if let Some((turn, began_at)) = self.race {
            out.extend_from_slice(&turn.to_le_bytes());
            out.extend_from_slice(&began_at.to_le_bytes());
        }
        if stamped {
            self.stamping.push_to(out);
        }
    }

    #[inline]
    pub(crate) fn read(rest: &mut Cursor<'_>) -> Option<Self> {
        let flags = rest.byte()?;
        let mut touch = Self::unread(
            Stamping::IfChanged(Version::Unstamped),
            flags & BY_WRITER != 0,
        );
        if flags & PRESENT != 0 {
            touch.row = Row::Present(Fingerprint(rest.u128()?));
        } else if flags & ABSENT != 0 {
            touch.row = Row::Absent;
        }
        if flags & RACED != 0 {
            touch.race = Some((rest.u32()?, rest.u32()?));
        }
        if flags & STAMPED != 0 {
            touch.stamping = Stamping::read(rest)?;
        }
        Some(touch)
    }
}
