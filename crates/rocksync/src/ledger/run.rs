//! A run: entries in order of key hash and key, which never change once written.
//!
//! Its bytes are pages, each from the start of a block, then the fences and their checksum. A small
//! run is a value in the store, and a large one a file.

use std::fs::File;
use std::io::{self, ErrorKind};
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::Held;
use super::filter::{Budget, Filter};
use super::page::{BLOCK_LEN, Page, checksum};
use crate::error::Trouble;
use crate::system;

pub(super) const FILE_SUFFIX: &str = ".run";
/// The most blocks that are read at once, but for a longer page.
pub(super) const LONGEST_READ: u64 = 32;

/// Where a state's runs are, and how they are read.
#[derive(Clone)]
pub(super) struct Shelf {
    pub(super) dir: Arc<Path>,
    pub(super) direct_reads: bool,
    pub(super) filters: Budget,
}

impl Shelf {
    pub(super) fn path(&self, run: u64) -> PathBuf {
        self.dir.join(format!("{run:06}{FILE_SUFFIX}"))
    }

    pub(super) fn trouble(&self, run: u64, error: io::Error) -> Trouble {
        match error.kind() {
            ErrorKind::NotFound => damaged(run, "is missing"),
            ErrorKind::UnexpectedEof => damaged(run, "is cut short"),
            _ => Trouble::of_state_file(&self.path(run), &error),
        }
    }
}

fn damaged(run: u64, finding: &str) -> Trouble {
    Trouble::Damaged(format!("the ledger's run {run} {finding}"))
}

/// What the store says of a run. This is a stored format.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Listing {
    /// Never used twice in a state.
    pub(super) number: u64,
    pub(super) entries: u64,
    /// Where its pages end, and its fences start.
    pub(super) pages_len: u64,
    pub(super) fences: u32,
    pub(super) is_a_file: bool,
}

impl Listing {
    fn blocks(&self) -> u64 {
        self.pages_len.div_ceil(BLOCK_LEN as u64)
    }
}

/// The first key hash of a page, and its block. A very large run has one only for every few pages.
#[derive(Clone, Copy)]
pub(super) struct Fence {
    pub(super) hash: u32,
    pub(super) block: u32,
}

pub(super) fn push_fences(listing: &Listing, fences: &[Fence], out: &mut Vec<u8>) {
    let start = out.len();
    for fence in fences {
        out.extend_from_slice(&fence.hash.to_le_bytes());
        out.extend_from_slice(&fence.block.to_le_bytes());
    }
    let sum = checksum(listing.number, listing.blocks(), &out[start..]);
    out.extend_from_slice(&sum.to_le_bytes());
}

fn read_fences(listing: &Listing, bytes: &[u8]) -> Option<Vec<Fence>> {
    let (bytes, sum) = bytes.split_last_chunk()?;
    let fence = |&[a, b, c, d, e, f, g, h]: &[u8; 8]| Fence {
        hash: u32::from_le_bytes([a, b, c, d]),
        block: u32::from_le_bytes([e, f, g, h]),
    };
    (checksum(listing.number, listing.blocks(), bytes) == u32::from_le_bytes(*sum))
        .then(|| bytes.as_chunks().0.iter().map(fence).collect())
}

pub(super) enum Body {
    Memory(Vec<u8>),
    /// It stays readable for the views that hold it after a merge has removed its name.
    File(File),
}

pub(super) struct Run {
    pub(super) listing: Listing,
    pub(super) body: Body,
    pub(super) fences: Vec<Fence>,
    pub(super) filter: Option<Filter>,
    /// No key of its is greater, bytewise, so new keys in order need no lookup.
    pub(super) ceiling: Option<Vec<u8>>,
    pub(super) shelf: Shelf,
}

impl Run {
    /// `value` is what the store holds for a run that is no file.
    pub(super) fn open(
        shelf: &Shelf,
        listing: Listing,
        value: Option<Vec<u8>>,
        ceiling: Option<Vec<u8>>,
    ) -> Result<Self, Trouble> {
        let number = listing.number;
        let trouble = |error| shelf.trouble(number, error);
        let fences_len = 8 * u64::from(listing.fences) + 4;
        let (body, fences) = match value {
            Some(bytes) => {
                let fences = bytes.get(listing.pages_len as usize..);
                let fences = fences.and_then(|fences| read_fences(&listing, fences));
                (Body::Memory(bytes), fences)
            }
            None => {
                let path = shelf.path(number);
                let file = File::open(&path).map_err(trouble)?;
                if file
                    .metadata()
                    .map_err(trouble)?
                    .len()
                    .checked_sub(fences_len)
                    != Some(listing.pages_len)
                {
                    return Err(damaged(number, "has the wrong length"));
                }
                let mut fences = vec![0; fences_len as usize];
                system::read_at(&file, &mut fences, listing.pages_len).map_err(trouble)?;
                let file = system::for_reading(file, &path, shelf.direct_reads);
                (Body::File(file), read_fences(&listing, &fences))
            }
        };
        Ok(Self {
            listing,
            body,
            fences: fences.ok_or_else(|| damaged(number, "has damaged fences"))?,
            filter: None,
            ceiling,
            shelf: shelf.clone(),
        })
    }

    pub(super) fn blocks(&self) -> u64 {
        self.listing.blocks()
    }

    /// The blocks that hold every entry with `hash`. `passed` is how many fences are known to be
    /// below it, and moves on.
    #[inline]
    pub(super) fn blocks_of(&self, hash: u32, passed: &mut usize) -> Range<u64> {
        let below = |fence: &Fence| fence.hash < hash;
        let ahead = &self.fences[*passed..];
        let mut reach = 1;
        while ahead.get(reach - 1).is_some_and(below) {
            reach *= 2;
        }
        *passed += ahead[..ahead.len().min(reach - 1)].partition_point(below);
        let first = self.fences[..*passed].last().map_or(0, |fence| fence.block);
        let after = self.fences[*passed..]
            .iter()
            .find(|fence| fence.hash > hash);
        first.into()..after.map_or(self.blocks(), |fence| fence.block.into())
    }

    pub(super) fn unreadable(&self) -> Trouble {
        damaged(self.listing.number, "has a damaged page")
    }
}

/// Goes through a run's entries in order.
pub(super) struct RunReader<'a> {
    run: &'a Run,
    buffer: Vec<u8>,
    /// Where the buffer is aligned, as direct reads need.
    base: usize,
    buffered: Range<u64>,
    /// How many blocks the next read takes.
    appetite: u64,
    page: Page,
    /// The blocks of `page`.
    at: Range<u64>,
    index: usize,
    /// The block at which reading ends.
    end: u64,
    /// The key hash of the entry that it is at, or [`END`].
    pub(super) hash: u64,
}

pub(super) const END: u64 = u64::MAX;

impl<'a> RunReader<'a> {
    pub(super) fn new(run: &'a Run) -> Self {
        Self {
            run,
            buffer: Vec::new(),
            base: 0,
            buffered: 0..0,
            appetite: 1,
            page: Page::default(),
            at: 0..0,
            index: 0,
            end: 0,
            hash: END,
        }
    }

    #[inline]
    fn bytes(&self) -> &[u8] {
        match &self.run.body {
            Body::Memory(bytes) => bytes,
            Body::File(_) => &self.buffer,
        }
    }

    /// Reads on up to block `end`. The next read takes `appetite` blocks, and later ones more.
    pub(super) fn aim(&mut self, end: u64, appetite: u64) {
        self.end = end;
        self.appetite = appetite.max(1);
    }

    /// Goes to the first entry whose key hash is at least `hash`, which is not before block `from`.
    /// It never goes back, so hashes must ascend from call to call.
    #[inline]
    pub(super) fn seek(&mut self, from: u64, hash: u32) -> Result<(), Trouble> {
        if self.at.is_empty() || from > self.at.start {
            self.load(from)?;
        }
        while !self.at.is_empty() {
            // Where seeks are many, each goes a few entries on. Where they are few, the read costs far more.
            let hashes = self.page.hashes(self.bytes()).iter();
            let mut ahead =
                (hashes.map(|own| u32::from_le_bytes(*own)).enumerate()).skip(self.index);
            if let Some((index, found)) = ahead.find(|(_, own)| *own >= hash) {
                self.hash = found.into();
                self.index = index;
                break;
            }
            self.load(self.at.end)?;
        }
        Ok(())
    }

    #[inline]
    pub(super) fn advance(&mut self) -> Result<(), Trouble> {
        self.index += 1;
        match self.page.hashes(self.bytes()).get(self.index) {
            Some(hash) => self.hash = u32::from_le_bytes(*hash).into(),
            None => self.load(self.at.end)?,
        }
        Ok(())
    }

    #[inline]
    pub(super) fn stored(&self) -> &[u8] {
        self.page.entry(self.bytes(), self.index)
    }

    #[inline]
    pub(super) fn entry(&self) -> Result<(Held, &[u8]), Trouble> {
        Held::read(self.stored()).ok_or_else(|| self.run.unreadable())
    }

    fn load(&mut self, block: u64) -> Result<(), Trouble> {
        if block >= self.end {
            self.at = block..block;
            self.hash = END;
            return Ok(());
        }
        let mut start = self.fetch(block..block + 1)?;
        let claimed = self.bytes().get(start..).and_then(Page::claimed_len);
        let blocks = block..block + claimed.unwrap_or(0).div_ceil(BLOCK_LEN) as u64;
        if blocks.end > self.run.blocks() {
            return Err(self.run.unreadable());
        }
        if blocks.end > block + 1 {
            start = self.fetch(blocks.clone())?;
        }
        self.page = Page::check(self.bytes(), start, self.run.listing.number, block)
            .ok_or_else(|| self.run.unreadable())?;
        self.at = blocks;
        self.index = 0;
        self.hash = u32::from_le_bytes(self.page.hashes(self.bytes())[0]).into();
        Ok(())
    }

    /// Gives where `blocks` are in [`Self::bytes`].
    fn fetch(&mut self, blocks: Range<u64>) -> Result<usize, Trouble> {
        let Body::File(file) = &self.run.body else {
            return Ok(blocks.start as usize * BLOCK_LEN);
        };
        if blocks.start < self.buffered.start || blocks.end > self.buffered.end {
            let end = blocks.end.max(self.end.min(blocks.start + self.appetite));
            let len = (end - blocks.start) as usize * BLOCK_LEN;
            if self.buffer.len() < len + BLOCK_LEN {
                self.buffer = vec![0; len + BLOCK_LEN];
                self.base = self.buffer.as_ptr().addr().wrapping_neg() % BLOCK_LEN;
            }
            self.buffered = 0..0;
            let into = &mut self.buffer[self.base..][..len];
            system::read_at(file, into, blocks.start * BLOCK_LEN as u64)
                .map_err(|error| self.run.shelf.trouble(self.run.listing.number, error))?;
            self.buffered = blocks.start..end;
            self.appetite = LONGEST_READ.min(self.appetite * 2);
        }
        Ok(self.base + (blocks.start - self.buffered.start) as usize * BLOCK_LEN)
    }
}
