//! Round-synchronous peeling: figure 1 of the paper.
//!
//! A round peels exactly the elements that are alone in some cell when it begins. First the table
//! is only read: each block of cells posts the elements of its single cells to the blocks that hold
//! their cells. Then each block takes in its post and notes which cells are single now. No cell is shared while it is
//! written, so there are no locks or atomics, and the number of blocks cannot change the outcome.

use std::num::NonZeroU64;

use rayon::prelude::*;

use super::cell::Cell;
use super::{IbltLayout, IbltSketch};
use crate::{Decoded, Element};

/// Blocks of about this many cells stay in a core's cache while they are written.
const BLOCK_LEN: usize = 1 << 15;
/// Blocks post to each other pair by pair, which more than this many would make slow.
const MAX_BLOCKS: usize = 64;
/// A round with fewer single cells than this is over before other threads have woken.
const FEWEST_TO_SHARE: usize = 256;
/// Cells are sifted this many at a time, with no branch on what they hold.
const BATCH: usize = 128;

/// What a peel listed, and how long it took.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Peeled {
    /// The elements in ascending order, with their sides.
    pub elements: Vec<Decoded>,
    /// The rounds in which something was peeled.
    pub rounds: usize,
}

/// A run of cells that one thread at a time writes.
struct Block {
    cells: Vec<Cell>,
    /// The cells that hold one element, with their positions.
    singles: Vec<(u32, Cell)>,
    /// A bit for each cell in `singles`. Other blocks look here, since it fits in a cache.
    is_single: Vec<u64>,
}

/// What one block has found.
struct Finds {
    elements: Vec<Decoded>,
    /// For each block, what this round adds to its cells.
    post: Vec<Vec<(u32, Cell)>>,
}

/// Peels in blocks enough for `threads`. Above one they run on the current rayon pool.
/// `None` if cells are left over, or the sketch allows too few rounds.
pub(super) fn peel(sketch: &IbltSketch, threads: usize) -> Option<Peeled> {
    let block_len = sketch.cells.len().div_ceil(
        (2 * threads)
            .max(sketch.cells.len() / BLOCK_LEN)
            .min(MAX_BLOCKS),
    );
    let new_block = |cells| Block::new(sketch, cells);
    let mut blocks: Vec<Block> = match threads {
        1 => sketch.cells.chunks(block_len).map(new_block).collect(),
        _ => sketch.cells.par_chunks(block_len).map(new_block).collect(),
    };
    let new_finds = |_| Finds {
        elements: Vec::new(),
        post: vec![Vec::new(); blocks.len()],
    };
    let mut finds: Vec<Finds> = (0..blocks.len()).map(new_finds).collect();

    let (mut rounds, mut peeled) = (0, 0);
    while rounds < sketch.most_rounds() {
        let singles: usize = blocks.iter().map(|block| block.singles.len()).sum();
        let share = threads > 1 && singles >= FEWEST_TO_SHARE;
        all(&mut finds, share, |block, finds| {
            finds.search(sketch, &blocks, block)
        })?;
        let found = finds.iter().map(|finds| finds.elements.len()).sum();
        if found == peeled {
            break;
        }
        // Each true element empties a cell for good.
        if found > sketch.cells.len() {
            return None;
        }
        (rounds, peeled) = (rounds + 1, found);
        all(&mut blocks, share, |at, block| {
            block.receive(sketch, finds.iter().map(|finds| &finds.post[at][..]))
        })?;
    }

    all(&mut blocks, threads > 1, |_, block| {
        // Taken, so that this thread also does the freeing.
        let cells = std::mem::take(&mut block.cells);
        cells
            .iter()
            .all(|&cell| cell == Cell::default())
            .then_some(())
    })?;
    let elements = gather(finds, threads)?;
    let distinct = elements.is_sorted_by(|a, b| a.element < b.element);
    distinct.then_some(Peeled { elements, rounds })
}

/// The elements that all blocks found, in ascending order.
fn gather(finds: Vec<Finds>, threads: usize) -> Option<Vec<Decoded>> {
    let len = finds.iter().map(|finds| finds.elements.len()).sum();
    let blank = Decoded {
        element: NonZeroU64::MIN.into(),
        side: None,
    };
    // The first touch of fresh memory is slow, so that is shared too.
    let mut elements: Vec<Decoded> = match threads {
        1 => vec![blank; len],
        _ => rayon::iter::repeat_n(blank, len).collect(),
    };
    let mut rest = &mut elements[..];
    let with_room = |finds: Finds| Some((rest.split_off_mut(..finds.elements.len())?, Some(finds)));
    let mut moves: Vec<_> = finds.into_iter().map(with_room).collect::<Option<_>>()?;
    all(&mut moves, threads > 1, |_, (room, finds)| {
        finds
            .take()
            .map(|finds| room.copy_from_slice(&finds.elements))
    })?;
    sort(&mut elements, threads);
    Some(elements)
}

/// Splits at medians, then uses the standard sort, which is faster than rayon's.
fn sort(elements: &mut [Decoded], threads: usize) {
    let key = |decoded: &Decoded| decoded.element;
    if threads == 1 || elements.len() < FEWEST_TO_SHARE {
        return elements.sort_unstable_by_key(key);
    }
    let (low, _, high) = elements.select_nth_unstable_by_key(elements.len() / 2, key);
    let half = threads.div_ceil(2);
    rayon::join(|| sort(low, half), || sort(high, half));
}

/// Runs `task` on each item with its position, on other threads too if `share`, until one fails.
fn all<T: Send>(
    items: &mut [T],
    share: bool,
    task: impl Fn(usize, &mut T) -> Option<()> + Sync,
) -> Option<()> {
    let task = |(at, item)| task(at, item);
    match share {
        true => items.par_iter_mut().enumerate().try_for_each(task),
        false => items.iter_mut().enumerate().try_for_each(task),
    }
}

impl Block {
    fn new(sketch: &IbltSketch, cells: &[Cell]) -> Self {
        let mut block = Self {
            cells: cells.to_vec(),
            singles: Vec::new(),
            is_single: vec![0; cells.len().div_ceil(64)],
        };
        for start in (0..cells.len()).step_by(BATCH) {
            block.note_singles(sketch, start as u32..cells.len().min(start + BATCH) as u32);
        }
        block
    }

    #[inline]
    fn is_single(&self, at: u32) -> bool {
        self.is_single[at as usize / 64] >> (at % 64) & 1 == 1
    }

    /// Notes which of up to [`BATCH`] cells are single.
    #[inline]
    fn note_singles(&mut self, sketch: &IbltSketch, positions: impl Iterator<Item = u32>) {
        let (mut found, mut len) = ([0; BATCH], 0);
        for at in positions {
            found[len] = at;
            len += usize::from(sketch.is_single(self.cells[at as usize]));
        }
        for &at in &found[..len] {
            if !self.is_single(at) {
                self.is_single[at as usize / 64] |= 1 << (at % 64);
                self.singles.push((at, self.cells[at as usize]));
            }
        }
    }

    /// `None` if an element is missing from one of its cells.
    fn receive<'a>(
        &mut self,
        sketch: &IbltSketch,
        post: impl Iterator<Item = &'a [(u32, Cell)]> + Clone,
    ) -> Option<()> {
        // All that was single is being peeled, so only a cell that changes can be single next.
        for (at, _) in self.singles.drain(..) {
            self.is_single[at as usize / 64] = 0;
        }
        // A loop this short has many cells on their way from memory at once.
        let mut sound = true;
        post.clone().flatten().for_each(|&(at, change)| {
            let cell = &mut self.cells[at as usize];
            sound &= *cell != Cell::default();
            cell.add(change);
        });
        for batch in post.flat_map(|post| post.chunks(BATCH)) {
            self.note_singles(sketch, batch.iter().map(|&(at, _)| at));
        }
        sound.then_some(())
    }
}

impl Finds {
    /// `None` if a cell is single but not as any element would leave it.
    fn search(&mut self, sketch: &IbltSketch, blocks: &[Block], block: usize) -> Option<()> {
        let IbltLayout { tables, width } = sketch.layout;
        let block_len = blocks[0].cells.len() as u32;
        self.post.iter_mut().for_each(Vec::clear);
        let mut places = vec![(0, 0); tables];
        for &(at, cell) in &blocks[block].singles {
            let hashes = sketch.mixer.hash(cell.key_sum);
            for (table, place) in places.iter_mut().enumerate() {
                let at = (table * width + hashes.below(table, width)) as u32;
                *place = ((at / block_len) as usize, at % block_len);
            }
            // An element that is alone in several cells is peeled from the first.
            let alone = (places.iter().rev()).fold(0u64, |tables, &(block, at)| {
                tables << 1 | u64::from(blocks[block].is_single(at))
            });
            if *places.get(alone.trailing_zeros() as usize)? != (block, at) {
                continue;
            }
            self.elements.push(Decoded {
                element: Element::new(cell.key_sum).ok()?,
                side: Some(cell.side()),
            });
            for &(block, at) in &places {
                self.post[block].push((at, cell.negated()));
            }
        }
        Some(())
    }
}
