//! A page of entries: a header, their key hashes, where each starts, and the entries themselves.
//!
//! The hashes stand together so that a search touches little else. Only a page with one very long
//! key takes more than one block.

use std::ops::Range;

pub(super) const BLOCK_LEN: usize = 4096;
/// A checksum, the page's length and the number of entries.
pub(super) const HEADER_LEN: usize = 4 + 4 + 2;
/// An entry's key hash and its start.
const SLOT_LEN: usize = 4 + 2;

/// Ties a page to its place, so that one from another run or block reads as damaged.
pub(super) fn checksum(run: u64, block: u64, bytes: &[u8]) -> u32 {
    let place = run.wrapping_mul(0x9e37_79b9_7f4a_7c15) ^ block;
    crc32c::crc32c_append((place ^ place >> 32) as u32, bytes)
}

#[derive(Default)]
pub(super) struct PageBuilder {
    hashes: Vec<[u8; 4]>,
    starts: Vec<[u8; 2]>,
    entries: Vec<u8>,
}

impl PageBuilder {
    pub(super) fn first_hash(&self) -> Option<u32> {
        self.hashes.first().copied().map(u32::from_le_bytes)
    }

    fn len(&self) -> usize {
        HEADER_LEN + SLOT_LEN * self.hashes.len() + self.entries.len()
    }

    #[inline]
    pub(super) fn has_room(&self, entry_len: usize) -> bool {
        self.hashes.is_empty() || self.len() + SLOT_LEN + entry_len <= BLOCK_LEN
    }

    #[inline]
    pub(super) fn push(&mut self, hash: u32, entry: &[u8]) {
        self.hashes.push(hash.to_le_bytes());
        self.starts.push((self.entries.len() as u16).to_le_bytes());
        self.entries.extend_from_slice(entry);
    }

    /// Appends the page to `out`, with no padding, and starts an empty one.
    pub(super) fn finish(&mut self, run: u64, block: u64, out: &mut Vec<u8>) {
        let start = out.len();
        out.extend_from_slice(&[0; 4]);
        out.extend_from_slice(&(self.len() as u32).to_le_bytes());
        out.extend_from_slice(&(self.hashes.len() as u16).to_le_bytes());
        out.extend_from_slice(self.hashes.as_flattened());
        out.extend_from_slice(self.starts.as_flattened());
        out.extend_from_slice(&self.entries);
        let (sum, rest) = out[start..].split_at_mut(4);
        sum.copy_from_slice(&checksum(run, block, rest).to_le_bytes());
        self.hashes.clear();
        self.starts.clear();
        self.entries.clear();
    }
}

/// Where the parts of a checked page are, in the bytes that hold it.
#[derive(Clone, Default)]
pub(super) struct Page {
    hashes: usize,
    starts: usize,
    entries: Range<usize>,
}

impl Page {
    /// The length that the page at the start of `bytes` claims.
    pub(super) fn claimed_len(bytes: &[u8]) -> Option<usize> {
        Some(u32::from_le_bytes(*bytes.get(4..)?.first_chunk()?) as usize)
    }

    /// The page at `at` in `bytes`, unless it is damaged.
    pub(super) fn check(bytes: &[u8], at: usize, run: u64, block: u64) -> Option<Self> {
        let rest = bytes.get(at..)?;
        let (sum, page) = rest.get(..Self::claimed_len(rest)?)?.split_first_chunk()?;
        let count = usize::from(u16::from_le_bytes(*page.get(4..)?.first_chunk()?));
        let entries = at + HEADER_LEN + SLOT_LEN * count..at + sum.len() + page.len();
        let is_sound = u32::from_le_bytes(*sum) == checksum(run, block, page);
        (is_sound && count > 0 && !entries.is_empty()).then_some(Self {
            hashes: at + HEADER_LEN,
            starts: at + HEADER_LEN + 4 * count,
            entries,
        })
    }

    #[inline]
    pub(super) fn hashes<'a>(&self, bytes: &'a [u8]) -> &'a [[u8; 4]] {
        bytes[self.hashes..self.starts].as_chunks().0
    }

    /// Empty, which is no entry, if the page's own offsets are out of order.
    #[inline]
    pub(super) fn entry<'a>(&self, bytes: &'a [u8], index: usize) -> &'a [u8] {
        let starts: &[[u8; 2]] = bytes[self.starts..self.entries.start].as_chunks().0;
        let entries = &bytes[self.entries.clone()];
        let start = |index: usize| {
            (starts.get(index)).map_or(entries.len(), |start| u16::from_le_bytes(*start).into())
        };
        entries.get(start(index)..start(index + 1)).unwrap_or(&[])
    }
}
