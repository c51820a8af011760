use rocksync_protocol::{Entry, Version};
use rocksync_sketch::{Fingerprint, KeyHash};

use crate::cursor::{Cursor, push_varint};
use crate::stamps::{push_version, read_version};

const FINGERPRINT: u8 = 1;
const VERSION: u8 = 2;
const WRITTEN: u8 = 4;

/// What the ledger knows of a row. The default stands for no row and no tombstone.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Known {
    /// `None` where there is no row, which with a version is a tombstone.
    pub(crate) fingerprint: Option<Fingerprint>,
    pub(crate) version: Version,
}

impl Known {
    pub(crate) fn of(entry: &Entry<'_>) -> Self {
        Self {
            fingerprint: entry.fingerprint,
            version: entry.version,
        }
    }
}

/// An entry, but for its key. In a newer run, the default hides what older ones hold.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Held {
    pub(crate) known: Known,
    /// The last commit in which a writer touched the key while a repair's view was open, or zero.
    pub(crate) written_in: u64,
}

impl Held {
    /// Flags, the fields that they name, and the key.
    #[inline]
    fn push_with(&self, key: &[u8], out: &mut Vec<u8>) {
        let flag = |is_set: bool, flag: u8| if is_set { flag } else { 0 };
        let flags = flag(self.known.fingerprint.is_some(), FINGERPRINT)
            | flag(self.known.version != Version::Unstamped, VERSION)
            | flag(self.written_in > 0, WRITTEN);
        out.push(flags);
        if let Some(fingerprint) = self.known.fingerprint {
            out.extend_from_slice(&fingerprint.0.to_le_bytes());
        }
        if flags & VERSION != 0 {
            push_version(out, self.known.version);
        }
        if flags & WRITTEN != 0 {
            push_varint(out, self.written_in);
        }
        out.extend_from_slice(key);
    }

    #[inline]
    pub(super) fn read(bytes: &[u8]) -> Option<(Self, &[u8])> {
        let mut rest = Cursor(bytes);
        let flags = rest.byte()?;
        let mut held = Self::default();
        if flags & FINGERPRINT != 0 {
            held.known.fingerprint = Some(Fingerprint(rest.u128()?));
        }
        if flags & VERSION != 0 {
            held.known.version = read_version(&mut rest)?;
        }
        if flags & WRITTEN != 0 {
            held.written_in = rest.varint()?;
        }
        Some((held, rest.0))
    }

    /// Whether these bytes are of an entry that can go once no older run is left under it.
    #[inline]
    pub(super) fn only_hides(bytes: &[u8], keeps_marks: bool) -> bool {
        let flags = bytes.first().copied().unwrap_or(0);
        flags == 0 || (flags == WRITTEN && !keeps_marks)
    }
}

/// Entries on their way into a run, in order of key hash and key.
#[derive(Default)]
pub(crate) struct Entries {
    bytes: Vec<u8>,
    /// Each one's key hash, and where it ends.
    ends: Vec<(KeyHash, usize)>,
    /// No key is greater, bytewise.
    pub(super) ceiling: Vec<u8>,
}

impl Entries {
    #[inline]
    pub(crate) fn push(&mut self, hash: KeyHash, key: &[u8], held: &Held) {
        held.push_with(key, &mut self.bytes);
        self.ends.push((hash, self.bytes.len()));
        if *key > *self.ceiling {
            key.clone_into(&mut self.ceiling);
        }
    }

    pub(super) fn clear(&mut self) {
        self.bytes.clear();
        self.ends.clear();
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = (KeyHash, &[u8])> {
        let mut start = 0;
        (self.ends.iter())
            .map(move |&(hash, end)| (hash, &self.bytes[std::mem::replace(&mut start, end)..end]))
    }
}
