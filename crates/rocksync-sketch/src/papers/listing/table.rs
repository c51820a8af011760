use std::sync::Arc;

use super::mapping::{Cell, Mapping};
use crate::{Decoded, Element, Error, Params, Sketch};

/// The sketch of every [`Listing`](super::Listing). Cells add by XOR, so removing is adding.
#[derive(Clone, Debug)]
pub(super) struct Table {
    pub(super) scheme: Arc<str>,
    pub(super) params: Params,
    pub(super) mapping: Arc<dyn Mapping>,
    pub(super) cells: Vec<Cell>,
}

impl Sketch for Table {
    fn scheme(&self) -> &str {
        &self.scheme
    }

    fn params(&self) -> Params {
        self.params
    }

    fn add(&mut self, elements: &[Element]) -> Result<(), Error> {
        self.params.check_elements(elements)?;
        for element in elements {
            self.mapping.insert(&mut self.cells, element.get());
        }
        Ok(())
    }

    fn remove(&mut self, elements: &[Element]) -> Result<(), Error> {
        self.add(elements)
    }

    fn merge(&mut self, other: &dyn Sketch) -> Result<(), Error> {
        let theirs = &other.matching(self)?.cells;
        (self.cells.iter_mut().zip(theirs)).for_each(|(ours, theirs)| *ours ^= theirs);
        Ok(())
    }

    fn subtract(&mut self, other: &dyn Sketch) -> Result<(), Error> {
        self.merge(other)
    }

    fn decode(&self) -> Result<Vec<Decoded>, Error> {
        let list = self.mapping.list(&self.cells, self.params)?.into_iter();
        let side = None;
        Ok(list.map(|element| Decoded { element, side }).collect())
    }

    fn to_bytes(&self) -> Vec<u8> {
        self.mapping.pack(&self.cells)
    }

    fn boxed_clone(&self) -> Box<dyn Sketch> {
        Box::new(self.clone())
    }
}
