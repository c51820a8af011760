use super::{Shape, Syndromes};
use crate::bytes::fixed::Fields;
use crate::mix::Mixer;
use crate::schemes::simple_table::{self, HASHES, KeySum, SimpleTable, Term};
use crate::{Decoded, Element, Error, Params, Side, Sketch};

const CHECKSUM_LEN: usize = 8;

/// In bytes: the checksum, the cells, then the stash.
#[derive(Clone, Debug)]
pub(super) struct StashedSketch<S: Syndromes> {
    checksum: u64,
    table: SimpleTable<S::Cell>,
    stash_size: usize,
    stash: S,
}

impl<S: Syndromes> StashedSketch<S> {
    pub(super) fn encoded_len(params: Params, shape: Shape) -> usize {
        CHECKSUM_LEN
            + S::Cell::encoded_len(shape.cells, params.bits)
            + S::encoded_len(shape.stash, params.bits)
    }

    pub(super) fn new(params: Params, shape: Shape) -> Result<Self, Error> {
        Ok(Self {
            checksum: 0,
            table: SimpleTable::new(params, shape.cells),
            stash_size: shape.stash,
            stash: S::new(shape.stash, params.bits)?,
        })
    }

    pub(super) fn read(params: Params, shape: Shape, bytes: &[u8]) -> Result<Self, Error> {
        Error::check_len(bytes, Self::encoded_len(params, shape))?;
        let (checksum, rest) = bytes.split_at(CHECKSUM_LEN);
        let (cells, stash) = rest.split_at(S::Cell::encoded_len(shape.cells, params.bits));
        Ok(Self {
            checksum: Fields::new(checksum).u64()?,
            table: SimpleTable::read(params, shape.cells, cells)?,
            stash_size: shape.stash,
            stash: S::read(shape.stash, params.bits, stash)?,
        })
    }

    fn checksum_of(&self, terms: impl Iterator<Item = Term>) -> u64 {
        let mixer = Mixer::new(self.table.params.seed);
        terms.fold(0, |checksum, (element, side)| {
            S::fold_checksum(checksum, mixer.hash(element.get()).check(), side)
        })
    }

    fn update(&mut self, elements: &[Element], side: Side) -> Result<(), Error> {
        self.table.params.check_elements(elements)?;
        self.stash.update(elements, side)?;
        self.table.update(elements, side);
        let hashes = self.checksum_of(elements.iter().map(|&element| (element, Side::Left)));
        self.checksum = S::fold_checksum(self.checksum, hashes, side);
        Ok(())
    }

    fn combine(&mut self, other: &dyn Sketch, side: Side) -> Result<(), Error> {
        let other = other.matching(self)?;
        Error::check_equal("stash size", self.stash_size, other.stash_size)?;
        self.table.combine(&other.table, side)?;
        self.checksum = S::fold_checksum(self.checksum, other.checksum, side);
        self.stash.combine(&other.stash, side)
    }

    /// Whether `terms` account for the checksum, and leave nothing of the table.
    fn is_complete(&self, rest: &SimpleTable<S::Cell>, terms: &[Term]) -> bool {
        rest.occupied() == 0 && self.checksum_of(terms.iter().copied()) == self.checksum
    }

    fn terms(&self) -> Option<Vec<Term>> {
        let mut rest = self.table.clone();
        let peeled = rest.peel();
        if self.is_complete(&rest, &peeled) {
            return Some(peeled);
        }
        // In a tiny table, foreign keys can leave more than there was. Trying the stash alone too
        // makes every difference up to its size certain.
        let moved = !peeled.is_empty();
        self.mend(rest, peeled)
            .or_else(|| moved.then(|| self.mend(self.table.clone(), Vec::new()))?)
    }

    /// Corrects `terms`, whose peeling left `rest`, by what the stash holds besides them.
    fn mend(&self, mut rest: SimpleTable<S::Cell>, mut terms: Vec<Term>) -> Option<Vec<Term>> {
        // What the stash can list fills no more cells than this, so an overfull sketch fails fast.
        if rest.occupied() > HASHES * self.stash_size {
            return None;
        }

        let mut stash = self.stash.clone();
        for side in [Side::Left, Side::Right] {
            let peeled = terms.iter().filter(|term| term.1 == side);
            let peeled: Vec<Element> = peeled.map(|term| term.0).collect();
            stash.update(&peeled, side.opposite()).ok()?;
        }
        for (element, side) in stash.terms()? {
            rest.update(&[element], side.opposite());
            terms.push((element, side));
        }
        let terms = simple_table::net::<S::Cell>(terms);
        self.is_complete(&rest, &terms).then_some(terms)
    }
}

impl<S: Syndromes> Sketch for StashedSketch<S> {
    fn scheme(&self) -> &str {
        S::SCHEME
    }

    fn params(&self) -> Params {
        self.table.params
    }

    fn add(&mut self, elements: &[Element]) -> Result<(), Error> {
        self.update(elements, Side::Left)
    }

    fn remove(&mut self, elements: &[Element]) -> Result<(), Error> {
        self.update(elements, Side::Right)
    }

    fn merge(&mut self, other: &dyn Sketch) -> Result<(), Error> {
        self.combine(other, Side::Left)
    }

    fn subtract(&mut self, other: &dyn Sketch) -> Result<(), Error> {
        self.combine(other, Side::Right)
    }

    fn decode(&self) -> Result<Vec<Decoded>, Error> {
        let list = self.terms().map(simple_table::report::<S::Cell>);
        list.ok_or(Error::TooManyDifferences {
            capacity: self.table.params.capacity,
        })
    }

    fn to_bytes(&self) -> Vec<u8> {
        let checksum = self.checksum.to_le_bytes();
        [
            &checksum[..],
            &self.table.to_bytes(),
            &self.stash.to_bytes(),
        ]
        .concat()
    }

    fn boxed_clone(&self) -> Box<dyn Sketch> {
        Box::new(self.clone())
    }
}
