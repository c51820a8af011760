//! Keys for which the ledger may disagree with the database, and what is known of their rows.
//!
//! A commit costs less a key the more keys it has, so they are packed tightly, and for a large ledger
//! spilled to disk, to gather many. They are split by key hash as they come, so that each part is
//! later sorted inside the processor's cache.

use std::collections::BTreeMap;
use std::io;
use std::path::Path;
use std::sync::Arc;

use rocksync_protocol::RowHasher;
use rocksync_sketch::KeyHash;

use super::family::Family;
use super::touch::{Row, Touch};
use crate::cursor::{Cursor, push_slice};
use crate::error::Trouble;
use crate::spill::{Piece, Spill};

const PART_BITS: u32 = 6;
/// The most bytes of touches in memory.
const HEAVY_BYTES: usize = 32 << 20;
/// The most on disk.
const FULL_BYTES: usize = 512 << 20;
/// Small parts are taken together up to this size, so that their lookups go out together.
const GROUP_BYTES: usize = 128 << 10;
const BATCH_LEN: usize = 2048;

#[derive(Clone, Copy)]
pub(crate) struct Touched<'a> {
    pub(crate) hash: KeyHash,
    pub(crate) key: &'a [u8],
    pub(crate) touch: Touch,
}

impl<'a> Touched<'a> {
    #[inline]
    fn read(rest: &mut Cursor<'a>) -> Option<Self> {
        let hash = KeyHash(rest.u32()?);
        let key = rest.slice()?;
        let touch = Touch::read(rest)?;
        Some(Self { hash, key, touch })
    }
}

/// The touches of one family that share the top bits of their key hash, in the order in which they came.
#[derive(Clone, Default)]
struct Part {
    spilled: Vec<Piece>,
    bytes: Vec<u8>,
}

impl Part {
    fn len(&self) -> usize {
        self.spilled.iter().map(|piece| piece.len).sum::<usize>() + self.bytes.len()
    }
}

/// Neighbouring parts.
pub(crate) struct Group {
    parts: Vec<Part>,
    spill: Option<Arc<Spill>>,
}

impl Group {
    fn load(self) -> io::Result<Vec<u8>> {
        let mut bytes = Vec::new();
        for mut part in self.parts {
            for (spill, piece) in self.spill.iter().cycle().zip(part.spilled) {
                spill.read(piece, &mut bytes)?;
            }
            match bytes.is_empty() {
                true => bytes = part.bytes,
                false => bytes.append(&mut part.bytes),
            }
        }
        let too_large = |_| io::Error::other("a write has over 4 GiB of keys");
        u32::try_from(bytes.len()).map_err(too_large).map(|_| bytes)
    }

    /// Shows `visit` one touch for each key, in the ledger's order.
    pub(crate) fn in_batches(
        self,
        mut visit: impl FnMut(&mut [Touched<'_>]) -> Result<(), Trouble>,
    ) -> Result<(), Trouble> {
        let bytes = self.load().map_err(Trouble::of_spill)?;
        // A key hash above an offset, so that sorting plain integers sorts the touches.
        let mut slots = Vec::new();
        let mut rest = Cursor(&bytes);
        loop {
            let offset = bytes.len() - rest.0.len();
            let Some(touched) = Touched::read(&mut rest) else {
                break;
            };
            slots.push(u64::from(touched.hash.0) << 32 | offset as u64);
        }
        slots.sort_unstable();

        let read = |slot: &u64| Touched::read(&mut Cursor(&bytes[*slot as u32 as usize..]));
        let mut batch: Vec<Touched<'_>> = Vec::with_capacity(slots.len().min(BATCH_LEN));
        for same_hash in slots.chunk_by_mut(|a, b| a >> 32 == b >> 32) {
            let first = batch.len();
            if same_hash.len() > 1 {
                same_hash.sort_by_key(|slot| read(slot).map(|touched| touched.key));
            }
            for mut touched in same_hash.iter().filter_map(read) {
                match batch[first..]
                    .last_mut()
                    .filter(|last| last.key == touched.key)
                {
                    Some(last) => {
                        touched.touch.follow(last.touch);
                        *last = touched;
                    }
                    None => batch.push(touched),
                }
            }
            if batch.len() >= BATCH_LEN {
                visit(&mut batch)?;
                batch.clear();
            }
        }
        visit(&mut batch)
    }
}

/// The touches of one family.
pub(crate) struct Touches {
    parts: Vec<Part>,
    pub(crate) len: usize,
    spill: Option<Arc<Spill>>,
    /// How many of them repairs caused, and the greatest key of those.
    repairs: usize,
    last_repaired: Vec<u8>,
}

impl Touches {
    pub(crate) fn into_groups(self) -> impl Iterator<Item = Group> {
        let mut parts = self.parts.into_iter().filter(|part| part.len() > 0);
        std::iter::from_fn(move || {
            let mut group = vec![parts.next()?];
            let mut len = group[0].len();
            while len < GROUP_BYTES
                && let Some(part) = parts.next()
            {
                len += part.len();
                group.push(part);
            }
            Some(Group {
                parts: group,
                spill: self.spill.clone(),
            })
        })
    }
}

/// The touches of all families that the next commit takes.
#[derive(Default)]
pub(crate) struct Pending {
    families: BTreeMap<u32, Touches>,
    pub(crate) len: usize,
    /// How many turns of the queue have passed, so that turns of different segments do not look like a race.
    pub(crate) turns: u32,
    /// Whether they are all from one slice of a scan, which meets each row once.
    pub(crate) is_a_scan: bool,
    has_unread: bool,
    in_memory: usize,
    spill: Option<Spill>,
    spilled: usize,
    largest_part: usize,
}

impl Pending {
    #[inline]
    pub(crate) fn touch(&mut self, hasher: &RowHasher, family: &Family, key: &[u8], touch: Touch) {
        self.push(family, hasher.key_hash(key), key, touch);
    }

    #[inline]
    pub(crate) fn push(&mut self, family: &Family, hash: KeyHash, key: &[u8], touch: Touch) {
        let touches = (self.families.entry(family.reference.id)).or_insert_with(|| Touches {
            parts: vec![Part::default(); 1 << PART_BITS],
            len: 0,
            spill: None,
            repairs: 0,
            last_repaired: Vec::new(),
        });
        let part = &mut touches.parts[(hash.0 >> (32 - PART_BITS)) as usize].bytes;
        let start = part.len();
        part.extend_from_slice(&hash.0.to_le_bytes());
        push_slice(part, key);
        touch.push_to(part, family.record.stamped);
        self.in_memory += part.len() - start;
        touches.len += 1;
        self.len += 1;
        self.has_unread |= touch.row == Row::Unread;
    }

    /// Notes that a repair caused the touch of `key` that has just been pushed.
    pub(crate) fn note_repair(&mut self, family: u32, key: &[u8]) {
        if let Some(touches) = self.families.get_mut(&family) {
            touches.repairs += 1;
            if *key > *touches.last_repaired {
                key.clone_into(&mut touches.last_repaired);
            }
        }
    }

    /// Whether a family may have a touch of `first` or a later key. It has none while a repair that
    /// goes in order of key is all that writes to it.
    pub(crate) fn may_reach(&self, family: u32, first: &[u8]) -> bool {
        (self.families.get(&family))
            .is_some_and(|own| own.repairs < own.len || *first <= *own.last_repaired)
    }

    /// Whether they must be spilled or committed before more come.
    pub(crate) fn is_heavy(&self) -> bool {
        self.in_memory >= HEAVY_BYTES
    }

    /// Whether they fit in memory, and no row must be read from the database but after a race.
    pub(crate) fn is_quick(&self) -> bool {
        self.spilled == 0 && !self.has_unread
    }

    /// Whether no more may be spilled. A part must fit in memory, though hot keys can swell one.
    pub(crate) fn is_full(&self) -> bool {
        self.spilled >= FULL_BYTES || self.largest_part >= HEAVY_BYTES / 2
    }

    /// Moves them to a file in `dir`.
    pub(crate) fn spill(&mut self, dir: &Path) -> io::Result<()> {
        let spill = match &mut self.spill {
            Some(spill) => spill,
            none => none.insert(Spill::new(dir)?),
        };
        let parts = self.families.values_mut().flat_map(|own| &mut own.parts);
        for part in parts.filter(|part| !part.bytes.is_empty()) {
            part.spilled.push(spill.push(&part.bytes)?);
            part.bytes = Vec::new();
            self.largest_part = self.largest_part.max(part.len());
        }
        self.spilled += std::mem::take(&mut self.in_memory);
        Ok(())
    }

    /// Each family's id and touches.
    pub(crate) fn into_families(self) -> impl Iterator<Item = (u32, Touches)> {
        let spill = self.spill.map(Arc::new);
        (self.families.into_iter()).map(move |(id, touches)| {
            let spill = spill.clone();
            (id, Touches { spill, ..touches })
        })
    }
}
