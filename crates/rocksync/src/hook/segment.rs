//! The writes between two cuts, as frames in the order in which they returned.

use std::mem::MaybeUninit;
use std::sync::Arc;

use rocksync_sketch::cursor::Cursor;

/// What the updater needs for each record beyond its bytes.
const RECORD_COST: usize = 24;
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

/// A frame is the length of the write's bytes, `began_at`, `succeeded`, and the bytes.
pub(crate) fn writes(frames: &[u8]) -> impl Iterator<Item = Write<'_>> {
    let mut rest = Cursor(frames);
    std::iter::from_fn(move || {
        let len = rest.u32()?;
        Some(Write {
            began_at: Some(rest.u32()?).filter(|turn| *turn != ALONE),
            succeeded: rest.byte()? != 0,
            bytes: rest.take(len as usize)?,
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
