//! The table of "Simple Set Sketching" (Houen, Pagh and Walzer): a cell is nothing but a sum of
//! keys. `xor` and `stash` sum over GF(2), and `signed` over GF(3).
//!
//! A cell "looks pure" when its sum, read as a key, hashes to that very cell. A sum of several
//! keys does so by chance a constant number of times in a decode. The foreign key that is then put
//! in is usually taken out again later, so the steps are netted at the end.

use std::fmt::Debug;

use crate::error::check_range;
use crate::mix::Mixer;
use crate::schemes::sizing;
use crate::{Decoded, Element, Error, Params, Side};

/// The hash functions. Three give the highest threshold.
pub(crate) const HASHES: usize = 3;

/// An element with the sign that it has in a sum. Over GF(2) the sign means nothing.
pub(crate) type Term = (Element, Side);

/// A cell's contents. The default is the empty sum.
pub(crate) trait KeySum: Copy + Default + Eq + Debug + Send + Sync + 'static {
    /// How many copies of a key cancel.
    const CHARACTERISTIC: usize;

    /// The sum of one key.
    fn of(key: u64) -> Self;

    /// The key and sign that would have this sum, if any would.
    fn as_key(self) -> Option<(u64, Side)>;

    fn plus(self, other: Self) -> Self;

    /// Itself on the left, and its inverse on the right.
    fn on(self, side: Side) -> Self;

    fn encoded_len(cells: usize, bits: u32) -> usize;

    fn write(cells: &[Self], bits: u32) -> Vec<u8>;

    /// Reads bytes of the right length.
    fn read(bytes: &[u8], cells: usize, bits: u32) -> Result<Vec<Self>, Error>;
}

#[derive(Clone, Debug)]
pub(crate) struct SimpleTable<K> {
    pub(crate) params: Params,
    mixer: Mixer,
    cells: Vec<K>,
}

/// Refuses a number of cells that no table can have.
pub(crate) fn check_cells(cells: usize) -> Result<(), Error> {
    check_range("cells", cells, HASHES..=sizing::MAX_CELLS)
}

impl<K: KeySum> SimpleTable<K> {
    pub(crate) fn new(params: Params, cells: usize) -> Self {
        Self::with_cells(params, vec![K::default(); cells])
    }

    pub(crate) fn read(params: Params, cells: usize, bytes: &[u8]) -> Result<Self, Error> {
        Error::check_len(bytes, K::encoded_len(cells, params.bits))?;
        Ok(Self::with_cells(
            params,
            K::read(bytes, cells, params.bits)?,
        ))
    }

    fn with_cells(params: Params, cells: Vec<K>) -> Self {
        Self {
            params,
            mixer: Mixer::new(params.seed),
            cells,
        }
    }

    pub(crate) fn to_bytes(&self) -> Vec<u8> {
        K::write(&self.cells, self.params.bits)
    }

    /// Three distinct cells, all such triples being equally likely. The paper lets them coincide to
    /// simplify its proof, which in a small table would cancel a key out of two of its cells.
    #[inline]
    fn places(&self, key: u64) -> [usize; HASHES] {
        let (hashes, len) = (self.mixer.hash(key), self.cells.len());
        let first = hashes.below(0, len);
        let mut second = hashes.below(1, len - 1);
        second += usize::from(second >= first);
        let mut third = hashes.below(2, len - 2);
        third += usize::from(third >= first.min(second));
        third += usize::from(third >= first.max(second));
        [first, second, third]
    }

    /// Adds elements on the left, or removes them on the right. They fit the width.
    #[inline]
    pub(crate) fn update(&mut self, elements: &[Element], side: Side) {
        for element in elements {
            let term = K::of(element.get()).on(side);
            for at in self.places(element.get()) {
                self.cells[at] = self.cells[at].plus(term);
            }
        }
    }

    /// Adds or subtracts a table with the same parameters.
    pub(crate) fn combine(&mut self, other: &Self, side: Side) -> Result<(), Error> {
        Error::check_equal("cells", self.cells.len(), other.cells.len())?;
        for (cell, other) in self.cells.iter_mut().zip(&other.cells) {
            *cell = cell.plus(other.on(side));
        }
        Ok(())
    }

    /// How many cells are not empty.
    pub(crate) fn occupied(&self) -> usize {
        self.cells
            .iter()
            .filter(|&&cell| cell != K::default())
            .count()
    }

    #[inline]
    fn looks_pure(&self, at: usize) -> bool {
        self.cells[at].as_key().is_some_and(|(key, _)| {
            let [first, second, third] = self.places(key);
            let fits = key.leading_zeros() >= u64::BITS - self.params.bits;
            ((first == at) | (second == at) | (third == at)) & (key != 0) & fits
        })
    }

    /// Peels breadth first, and returns the net terms taken out, in ascending order.
    ///
    /// Whatever happens, those terms and what stays in the table add up to the table as it was.
    /// Peeling may get stuck, or go round in circles, which a limit of two steps a cell ends; and
    /// an empty table may hide keys that cancel.
    pub(crate) fn peel(&mut self) -> Vec<Term> {
        let len = self.cells.len();
        let mut queue = Queue::new(len);
        for at in 0..len {
            queue.push_if(self.looks_pure(at), at);
        }
        let mut steps = Vec::with_capacity(len.min(self.params.capacity));
        while steps.len() < 2 * len
            && let Some(at) = queue.pop()
        {
            let cell = self.cells[at];
            let Some((key, side)) = cell.as_key().filter(|_| self.looks_pure(at)) else {
                continue;
            };
            let Ok(element) = Element::new(key) else {
                continue;
            };
            steps.push((element, side));
            for at in self.places(key) {
                self.cells[at] = self.cells[at].plus(cell.on(Side::Right));
                queue.push_if(self.looks_pure(at), at);
            }
        }
        net::<K>(steps)
    }
}

/// Cells that wait their turn, first in and first out. None waits twice over: in a loop, copies
/// would double in every round.
struct Queue {
    /// A ring, whose length is a power of two above the number of cells.
    ring: Vec<u32>,
    waiting: Vec<bool>,
    popped: usize,
    pushed: usize,
}

impl Queue {
    fn new(cells: usize) -> Self {
        Self {
            ring: vec![0; (cells + 1).next_power_of_two()],
            waiting: vec![false; cells],
            popped: 0,
            pushed: 0,
        }
    }

    /// Does not branch, since the condition is a coin toss.
    #[inline]
    fn push_if(&mut self, condition: bool, at: usize) {
        let slot = self.pushed & (self.ring.len() - 1);
        self.ring[slot] = at as u32;
        self.pushed += usize::from(condition & !self.waiting[at]);
        self.waiting[at] |= condition;
    }

    #[inline]
    fn pop(&mut self) -> Option<usize> {
        (self.popped < self.pushed).then(|| {
            let at = self.ring[self.popped & (self.ring.len() - 1)] as usize;
            self.popped += 1;
            self.waiting[at] = false;
            at
        })
    }
}

/// Sums the terms of each element: the papers' symmetric difference. Over GF(3), opposite signs
/// cancel and two of one sign make the other.
pub(crate) fn net<K: KeySum>(mut terms: Vec<Term>) -> Vec<Term> {
    terms.sort_unstable_by_key(|&(element, _)| element);
    let weight = |&(_, side): &Term| {
        if side == Side::Left {
            1
        } else {
            K::CHARACTERISTIC - 1
        }
    };
    let mut netted = Vec::with_capacity(terms.len());
    for copies in terms.chunk_by(|a, b| a.0 == b.0) {
        match copies.iter().map(weight).sum::<usize>() % K::CHARACTERISTIC {
            0 => {}
            1 => netted.push((copies[0].0, Side::Left)),
            _ => netted.push((copies[0].0, Side::Right)),
        }
    }
    netted
}

/// The terms as a decode reports them: with sides only where signs mean something.
pub(crate) fn report<K: KeySum>(terms: Vec<Term>) -> Vec<Decoded> {
    let decoded = |(element, side)| Decoded {
        element,
        side: (K::CHARACTERISTIC > 2).then_some(side),
    };
    terms.into_iter().map(decoded).collect()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{Checked, Scheme, Stash, Xor};

    const CELLS: usize = 8;

    /// Parameters at which 1 and 2 share all their cells, and their sum 3 has `shared` of them.
    fn twins(shared: usize) -> Params {
        let mut seeded = (0..).map(|seed| Params::new(3).with_seed(seed));
        let fits = |params: &Params| {
            let table = SimpleTable::<u64>::new(*params, CELLS);
            let with_one = |key| {
                let places = table.places(key).into_iter();
                places.filter(|at| table.places(1).contains(at)).count()
            };
            with_one(2) == HASHES && with_one(3) == shared
        };
        seeded.find(fits).unwrap()
    }

    #[test]
    fn each_of_the_three_failures_is_refused_by_xor_and_mended_by_a_stash() {
        // Stuck, looping for ever, and falsely empty.
        for (shared, len) in [(0, 2), (1, 2), (3, 3)] {
            let params = twins(shared);
            let set: Vec<Element> = (1..=len).flat_map(Element::new).collect();
            let mut xor = Checked::new(&Xor::with_cells(CELLS), params).unwrap();
            xor.add(&set).unwrap();
            assert_eq!(xor.sketch().decode() == Ok(Vec::new()), shared == 3);
            assert_eq!(xor.decode(), Err(Error::TooManyDifferences { capacity: 3 }));

            let mut stash = Stash::with_shape(CELLS, 3).empty(params).unwrap();
            stash.add(&set).unwrap();
            let listed = stash.decode().unwrap();
            assert!(listed.iter().map(|decoded| decoded.element).eq(set));
        }
    }

    #[test]
    fn every_key_has_three_distinct_cells() {
        for cells in [3, 4, 5, 100] {
            let table = SimpleTable::<u64>::new(Params::new(1), cells);
            for key in 1..2000 {
                let [a, b, c] = table.places(key);
                assert!(a != b && b != c && a != c && a.max(b).max(c) < cells);
            }
        }
    }
}
