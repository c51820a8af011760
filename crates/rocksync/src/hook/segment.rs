//! The writes between two cuts, as frames in the order in which they returned.

use std::mem::MaybeUninit;
use std::sync::Arc;

/// What the updater needs for each record beyond its bytes.
const RECORD_COST: usize = 24;
/// The length of the write's bytes, the first turn that it overlapped, and whether it was made.
const HEADER_LEN: usize = 4 + 4 + 1;
const ALONE: u32 = u32::MAX;

/// One call that wrote. Its *turn* is its place in the segment.
#[derive(Clone, Copy)]
pub(crate) struct Write<'a> {
    pub(crate) bytes: &'a [u8],
    /// A call that failed may still have been applied.
    pub(crate) succeeded: bool,
    /// Set if it overlapped any other. Those of earlier turns than this had returned when it began.
    pub(crate) began_at: Option<u32>,
}

pub(crate) fn writes(mut frames: &[u8]) -> impl Iterator<Item = Write<'_>> {
    std::iter::from_fn(move || {
        let &[a, b, c, d, e, f, g, h, succeeded] = frames.first_chunk()?;
        let len = u32::from_le_bytes([a, b, c, d]) as usize;
        let began_at = u32::from_le_bytes([e, f, g, h]);
        Some(Write {
            bytes: &frames.split_off(..HEADER_LEN + len)?[HEADER_LEN..],
            succeeded: succeeded != 0,
            began_at: Some(began_at).filter(|turn| *turn != ALONE),
        })
    })
}

/// Where a sealed segment's frames are. `S` is their place on disk.
pub(crate) enum Frames<S> {
    Memory(Arc<Vec<u8>>),
    Spilled(Arc<S>),
}

impl<S> Clone for Frames<S> {
    fn clone(&self) -> Self {
        match self {
            Self::Memory(frames) => Self::Memory(Arc::clone(frames)),
            Self::Spilled(place) => Self::Spilled(Arc::clone(place)),
        }
    }
}

/// `F` holds the frames.
#[derive(Default)]
pub(crate) struct Segment<F> {
    pub(crate) frames: F,
    pub(crate) turns: u32,
    /// The sequence numbers that its writes took. If the database used more, some bypassed the hook.
    pub(crate) sequences: u64,
    /// Whether the queue itself let some writes go by.
    pub(crate) has_unqueued: bool,
    /// What it counts for against the queue's limits.
    pub(super) cost: usize,
}

impl Segment<Vec<u8>> {
    pub(super) fn starting_with(frames: Vec<u8>) -> Self {
        Self {
            frames,
            ..Self::default()
        }
    }

    /// Gives what the write costs.
    #[inline]
    pub(super) fn push(&mut self, write: Write<'_>, records: u32) -> usize {
        let Ok(len) = u32::try_from(write.bytes.len()) else {
            self.has_unqueued = true;
            return 0;
        };
        let start = self.frames.len();
        let [a, b, c, d] = len.to_le_bytes();
        let [e, f, g, h] = write.began_at.unwrap_or(ALONE).to_le_bytes();
        (self.frames).extend_from_slice(&[a, b, c, d, e, f, g, h, write.succeeded.into()]);
        self.frames.extend_from_slice(write.bytes);
        warm(&mut self.frames, start);
        self.turns += 1;
        let cost = self.frames.len() - start + RECORD_COST * records.min(len) as usize;
        self.cost += cost;
        cost
    }

    pub(super) fn sealed<S>(self) -> Segment<Frames<S>> {
        Segment {
            frames: Frames::Memory(Arc::new(self.frames)),
            turns: self.turns,
            sequences: self.sequences,
            has_unqueued: self.has_unqueued,
            cost: self.cost,
        }
    }
}

/// Claims the next page of a buffer that has grown past `old_len` into a new one. The updater's core
/// read it last, and taking its cache lines back in one sweep costs far less than a miss in each write.
#[inline]
fn warm(buffer: &mut Vec<u8>, old_len: usize) {
    const PAGE: usize = 4096;
    if buffer.len() / PAGE == old_len / PAGE + 1 && buffer.len() - old_len < PAGE / 4 {
        let spare = buffer.spare_capacity_mut();
        let len = spare.len().min(PAGE);
        spare[..len].fill(MaybeUninit::zeroed());
    }
}
