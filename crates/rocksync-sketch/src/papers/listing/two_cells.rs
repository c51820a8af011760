//! Constructions 2 and 3: cells are the vertices of a graph, and each block of elements is an edge.
//!
//! The element labelled x adds (x, x³, ..., x^(d−1)) to its block's upper cell, flips the block's
//! parity bit there, and adds the same powers of 1/x to the lower cell.
//!
//! No 2d elements cancel. Each block would hold an even number of them, so at most d blocks hold
//! any, and these form a forest, since the graph has no cycle that short. A lone block would have
//! its power sums −d to d all zero, which takes more than 2d elements. Otherwise two blocks each
//! have a cell to themselves, and more than d elements are needed to cancel in each.

use std::collections::{BTreeMap, BTreeSet};

use super::columns::Columns;
use super::mapping::{Cell, Mapping, Size, check_cells, largest};
use crate::error::check_range;
use crate::fields::Field;
use crate::fields::berlekamp_massey::shortest_recurrence;
use crate::{Error, Params};

/// A decode tries both ends of the path for each element, and past this a bitmap is smaller anyway.
const MAX_PATH_CAPACITY: usize = 12;
const RING_CAPACITY: usize = 4;
/// The blocks in a ring. It shares a cell with the next ring, so it costs one cell fewer.
const RING: usize = RING_CAPACITY + 1;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Graph {
    /// Construction 2.
    Path,
    /// Construction 3.
    Rings,
}

#[derive(Debug)]
pub(super) struct TwoCells {
    graph: Graph,
    columns: Columns,
    blocks: usize,
}

/// Where a block lies.
struct Edge {
    upper: usize,
    lower: usize,
    /// Its parity bit in the upper cell.
    parity: Cell,
}

/// The cells that are not empty.
type Occupied = BTreeMap<usize, Cell>;

impl TwoCells {
    pub(super) fn new(graph: Graph, params: Params) -> Result<Self, Error> {
        let most = match graph {
            Graph::Path => MAX_PATH_CAPACITY,
            Graph::Rings => RING_CAPACITY,
        };
        check_range("capacity", params.capacity, 1..=most)?;
        // The theorems are for even capacities from 4 up.
        let columns = Columns::fitting(params, params.capacity.div_ceil(2).max(2) as u32)?;
        let blocks = largest(params.bits).div_ceil(columns.len());
        check_cells(graph.cells(blocks), params)?;
        Ok(Self {
            graph,
            columns,
            blocks: blocks as usize,
        })
    }

    fn edge(&self, block: usize) -> Edge {
        let start = block / RING * (RING - 1);
        let (upper, span, slot) = match (self.graph, block % RING) {
            (Graph::Path, _) => (block, 1, 0),
            (Graph::Rings, step) if step < RING - 1 => (start + step, 1, 0),
            (Graph::Rings, _) => (start, RING - 1, 1),
        };
        Edge {
            upper,
            lower: upper + span,
            parity: 1 << (self.columns.width() + slot),
        }
    }

    /// The blocks that end in a cell.
    fn blocks_at(&self, cell: usize) -> impl Iterator<Item = (usize, Edge)> {
        let near = match self.graph {
            Graph::Path => cell.saturating_sub(1)..cell + 1,
            Graph::Rings => {
                let start = cell / (RING - 1) * RING;
                start.saturating_sub(2)..start + RING
            }
        };
        near.filter(|&block| block < self.blocks)
            .map(|block| (block, self.edge(block)))
            .filter(move |(_, edge)| edge.upper == cell || edge.lower == cell)
    }

    fn updates(&self, block: usize, label: u64) -> [(usize, Cell); 2] {
        let (edge, inverse) = (self.edge(block), self.columns.field.invert(label));
        [
            (edge.upper, self.columns.column(label) | edge.parity),
            (edge.lower, self.columns.column(inverse)),
        ]
    }

    /// A set of at most `room` elements with these cells. There is only one, so guesses are safe.
    fn search(&self, occupied: &Occupied, room: usize) -> Option<BTreeSet<u64>> {
        let Some((&first, _)) = occupied.first_key_value() else {
            return Some(BTreeSet::new());
        };
        if occupied.len() > 2 * room {
            return None;
        }
        let take = |block, labels: Vec<u64>, room: usize| {
            let mut rest = occupied.clone();
            for (cell, update) in labels.iter().flat_map(|&x| self.updates(block, x)) {
                *rest.entry(cell).or_default() ^= update;
            }
            rest.retain(|_, cell| *cell != 0);
            let taken = labels.iter().map(|&x| self.columns.element(block, x));
            Some(&self.search(&rest, room)? ^ &taken.collect())
        };
        let lone = |(block, edge)| take(block, self.lone_block(occupied, &edge, room)?, 0);
        // Of two blocks or more, two have a cell to themselves, and one of those has at most half
        // of the elements: few enough to read from that cell alone.
        let leaf = |(cell, (block, edge))| {
            let labels = self.leaf_block(occupied, cell, &edge)?;
            let count = Some(labels.len()).filter(|count| (1..=room / 2).contains(count))?;
            take(block, labels, room - count)
        };
        let last = *occupied.last_key_value()?.0;
        let may_be_leaf = |&(cell, (_, ref edge)): &(usize, (usize, Edge))| {
            self.graph == Graph::Rings
                || (cell, cell) == (first, edge.upper)
                || (cell, cell) == (last, edge.lower)
        };
        let ends = |&cell| self.blocks_at(cell).map(move |block| (cell, block));
        (self.blocks_at(first).find_map(lone)).or_else(|| {
            occupied
                .keys()
                .flat_map(ends)
                .filter(may_be_leaf)
                .find_map(leaf)
        })
    }

    /// The labels in a block, supposing that no other block has any.
    fn lone_block(&self, occupied: &Occupied, edge: &Edge, room: usize) -> Option<Vec<u64>> {
        if !occupied.keys().eq([&edge.upper, &edge.lower]) {
            return None;
        }
        let (upper, lower) = (occupied[&edge.upper], occupied[&edge.lower]);
        let mut sums = self.power_sums(lower);
        sums.reverse();
        sums.push(u64::from(upper & edge.parity != 0));
        sums.extend(self.power_sums(upper));
        (self.columns).roots(&shortest_recurrence(&self.columns.field, &sums, room)?)
    }

    /// The labels in a block, supposing that they are few and that it has `cell` to itself.
    fn leaf_block(&self, occupied: &Occupied, cell: usize, edge: &Edge) -> Option<Vec<u64>> {
        let mut labels = self.columns.labels(occupied[&cell])?;
        if cell == edge.lower {
            (labels.iter_mut()).for_each(|x| *x = self.columns.field.invert(*x));
        }
        let upper = occupied.get(&edge.upper).unwrap_or(&0);
        ((labels.len() % 2 == 1) == (upper & edge.parity != 0)).then_some(labels)
    }

    /// The power sums 1 to d in a cell. Each even one is the square of an earlier one.
    fn power_sums(&self, cell: Cell) -> Vec<u64> {
        let mut sums = Vec::new();
        for (index, odd) in self.columns.odd_sums(cell).into_iter().enumerate() {
            sums.push(odd);
            sums.push(self.columns.field.square(sums[index]));
        }
        sums
    }
}

impl Graph {
    fn cells(self, blocks: u64) -> u64 {
        match self {
            Self::Path => blocks + 1,
            Self::Rings => blocks + 1 - blocks / RING as u64,
        }
    }
}

impl Mapping for TwoCells {
    fn size(&self) -> Size {
        let cells = self.graph.cells(self.blocks as u64) as usize;
        Size {
            cells,
            bits: cells * self.columns.width() + self.blocks,
            cells_per_update: 2,
        }
    }

    fn width(&self, cell: usize) -> usize {
        let parities = self.blocks_at(cell).filter(|(_, edge)| edge.upper == cell);
        self.columns.width() + parities.count()
    }

    fn insert(&self, cells: &mut [Cell], element: u64) {
        let (block, label) = self.columns.place(element);
        for (cell, update) in self.updates(block, label) {
            cells[cell] ^= update;
        }
    }

    fn candidates(&self, cells: &[Cell], capacity: usize) -> Option<Vec<u64>> {
        let occupied = cells.iter().copied().enumerate().filter(|&(_, c)| c != 0);
        let found = self.search(&occupied.take(2 * capacity + 1).collect(), capacity)?;
        Some(found.into_iter().collect())
    }
}
