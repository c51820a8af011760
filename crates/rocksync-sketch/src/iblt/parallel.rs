//! Round-synchronous peeling: figure 1 of the paper.
//!
//! A round peels exactly the elements that are alone in some cell when it begins. First the table
//! is only read: each block of cells finds its single cells and posts their elements to the blocks
//! that hold their other cells. Then each block takes in its post. No cell is shared while it is
//! written, so there are no locks or atomics, and the number of blocks cannot change the outcome.

use rayon::prelude::*;

use super::cell::Cell;
use super::{IbltLayout, IbltSketch};
use crate::{Decoded, Element};

/// Blocks post to each other pair by pair, which more than this many would make slow.
const MAX_BLOCKS: usize = 64;
/// A round with fewer candidates than this is over before other threads have woken.
const FEWEST_TO_SHARE: usize = 256;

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
    /// The cells that changed in the last round to a count of 1 or -1, each once. Every single
    /// cell is among them, since any older one has been peeled.
    candidates: Vec<u32>,
    is_candidate: Vec<bool>,
}

/// What one block has found.
struct Finds {
    elements: Vec<Decoded>,
    /// For each block, what this round adds to its cells.
    post: Vec<Vec<(u32, Cell)>>,
}

/// Peels in blocks enough for `threads`. Above one they run on the current rayon pool.
/// `None` if cells are left over.
pub(super) fn peel(sketch: &IbltSketch, threads: usize) -> Option<Peeled> {
    let block_len = sketch.cells.len().div_ceil((2 * threads).min(MAX_BLOCKS));
    let chunks = sketch.cells.chunks(block_len);
    let mut blocks: Vec<Block> = match threads {
        1 => chunks.map(Block::new).collect(),
        _ => sketch.cells.par_chunks(block_len).map(Block::new).collect(),
    };
    let new_finds = |_| Finds {
        elements: Vec::new(),
        post: vec![Vec::new(); blocks.len()],
    };
    let mut finds: Vec<Finds> = (0..blocks.len()).map(new_finds).collect();

    let (mut rounds, mut peeled) = (0, 0);
    loop {
        let candidates: usize = blocks.iter().map(|block| block.candidates.len()).sum();
        let share = threads > 1 && candidates >= FEWEST_TO_SHARE;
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
            block.receive(finds.iter().map(|finds| &finds.post[at][..]))
        })?;
    }

    all(&mut blocks, threads > 1, |_, block| {
        block
            .cells
            .iter()
            .all(|&cell| cell == Cell::default())
            .then_some(())
    })?;
    let mut elements = Vec::with_capacity(peeled);
    finds
        .iter()
        .for_each(|finds| elements.extend_from_slice(&finds.elements));
    match threads {
        1 => elements.sort_unstable_by_key(|decoded| decoded.element),
        _ => elements.par_sort_unstable_by_key(|decoded| decoded.element),
    }
    let distinct = elements.is_sorted_by(|a, b| a.element < b.element);
    distinct.then_some(Peeled { elements, rounds })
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
    fn new(cells: &[Cell]) -> Self {
        let is_candidate: Vec<bool> = cells.iter().map(|cell| cell.may_be_single()).collect();
        let candidates = (0..cells.len() as u32).filter(|&at| is_candidate[at as usize]);
        Self {
            cells: cells.to_vec(),
            candidates: candidates.collect(),
            is_candidate,
        }
    }

    /// `None` if an element is missing from one of its cells.
    fn receive<'a>(&mut self, post: impl Iterator<Item = &'a [(u32, Cell)]>) -> Option<()> {
        for at in self.candidates.drain(..) {
            self.is_candidate[at as usize] = false;
        }
        let mut sound = true;
        for post in post {
            let mut len = self.candidates.len();
            self.candidates.resize(len + post.len(), 0);
            // With no branch on a cell's contents, many cells are fetched from memory at once.
            for &(at, change) in post {
                let cell = &mut self.cells[at as usize];
                sound &= *cell != Cell::default();
                cell.add(change);
                let is_new = cell.may_be_single() & !self.is_candidate[at as usize];
                self.is_candidate[at as usize] |= is_new;
                self.candidates[len] = at;
                len += usize::from(is_new);
            }
            self.candidates.truncate(len);
        }
        sound.then_some(())
    }
}

impl Finds {
    /// `None` if a cell holds a zero, which no element is.
    fn search(&mut self, sketch: &IbltSketch, blocks: &[Block], block: usize) -> Option<()> {
        let IbltLayout { tables, width } = sketch.layout;
        let block_len = blocks[0].cells.len() as u32;
        self.post.iter_mut().for_each(Vec::clear);
        for &at in &blocks[block].candidates {
            let cell = blocks[block].cells[at as usize];
            let Some(hashes) = sketch.single_in(cell) else {
                continue;
            };
            let place = |table: usize| {
                let at = (table * width + hashes.below(table, width)) as u32;
                ((at / block_len) as usize, at % block_len)
            };
            // An element that is alone in several cells is peeled from the first.
            let mut places = (0..tables).map(place);
            let first = places.find(|&(block, at)| blocks[block].cells[at as usize] == cell);
            if first != Some((block, at)) {
                continue;
            }
            self.elements.push(Decoded {
                element: Element::new(cell.key_sum).ok()?,
                side: Some(cell.side()),
            });
            for (block, at) in (0..tables).map(place) {
                self.post[block].push((at, cell.negated()));
            }
        }
        Some(())
    }
}
