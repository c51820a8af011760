//! `bch`: the odd power sums of the elements in a binary field, which are the syndromes of a BCH code.
//!
//! Every difference up to the capacity decodes (theorem 3 of "Coding for IBLTs with Listing
//! Guarantees"), from one field element for each unit of capacity. An update costs the capacity, and
//! a decode its square.

mod packing;
#[cfg(test)]
mod tests;

use crate::fields::berlekamp_massey::binary_locator;
use crate::fields::binary::BinaryField;
use crate::{Decoded, Description, Element, Error, Params, Scheme, Sketch};
use packing::{pack, packed_len, unpack};

const NAME: &str = "bch";

/// The smallest sketch there can be, and one that decodes every difference up to its capacity.
///
/// Elements have 2 to 64 bits, and the bytes are the same as minisketch's. The seed and the failure
/// probability do not change them.
///
/// The sketch has no bits to spare for a check. When it is overfull, it equals the sketch of some
/// smaller set about once in `capacity!` times, and decodes as that set. A digest tells the two apart.
#[derive(Clone, Copy, Debug, Default)]
pub struct Bch;

impl Bch {
    /// The largest capacity. Decoding is quadratic, and this bounds its time and memory.
    pub const MAX_CAPACITY: usize = 1 << 14;
}

impl Scheme for Bch {
    fn name(&self) -> &str {
        NAME
    }

    fn description(&self) -> Description {
        Description::new(
            "every difference up to the capacity decodes",
            "8 bytes an element; an update costs the capacity, and a decode its square",
        )
    }

    fn encoded_len(&self, params: Params) -> Result<usize, Error> {
        field_for(params).map(|_| packed_len(params))
    }

    fn empty(&self, params: Params) -> Result<Box<dyn Sketch>, Error> {
        Ok(Box::new(BchSketch::new(params)?))
    }

    fn read(&self, params: Params, bytes: &[u8]) -> Result<Box<dyn Sketch>, Error> {
        Ok(Box::new(BchSketch::read(params, bytes)?))
    }

    fn nests(&self) -> bool {
        true
    }
}

/// The field of such a sketch, or why there can be none.
fn field_for(params: Params) -> Result<BinaryField, Error> {
    if !(1..=Bch::MAX_CAPACITY).contains(&params.capacity) {
        return Err(Error::Unsupported {
            setting: "capacity",
            reason: format!(
                "a bch sketch holds 1 to {} elements, not {}; for more, use shards or another scheme",
                Bch::MAX_CAPACITY,
                params.capacity
            ),
        });
    }
    BinaryField::new(params.bits)
}

/// The power sums 1, 3, 5, ... of a set.
#[derive(Clone, Debug)]
pub(crate) struct BchSketch {
    params: Params,
    field: BinaryField,
    syndromes: Vec<u64>,
}

impl BchSketch {
    /// The sketch of the empty set.
    pub(crate) fn new(params: Params) -> Result<Self, Error> {
        Ok(Self {
            params,
            field: field_for(params)?,
            syndromes: vec![0; params.capacity],
        })
    }

    /// Reads syndromes that are packed least significant bit first.
    pub(crate) fn read(params: Params, bytes: &[u8]) -> Result<Self, Error> {
        let field = field_for(params)?;
        let expected = packed_len(params);
        if bytes.len() != expected {
            return Err(Error::Malformed(format!(
                "{} bytes, where a bch sketch of capacity {} has {expected}",
                bytes.len(),
                params.capacity
            )));
        }
        Ok(Self {
            params,
            field,
            syndromes: unpack(params, bytes)?,
        })
    }

    /// The odd power sums, lowest first.
    pub(crate) fn syndromes(&self) -> &[u64] {
        &self.syndromes
    }

    /// Whether this is the sketch of the empty set.
    pub(crate) fn is_empty(&self) -> bool {
        self.syndromes.iter().all(|&syndrome| syndrome == 0)
    }

    /// The one set within the capacity that has this sketch, in ascending order.
    pub(crate) fn elements(&self) -> Result<Vec<Element>, Error> {
        if self.is_empty() {
            return Ok(Vec::new());
        }
        // A locator with distinct roots, none of them zero, needs no further check: the even sums
        // are squares, which forces the weight of each root to be one.
        let mut roots = binary_locator(&self.field, &self.syndromes)
            .filter(|locator| locator[0] != 0)
            .and_then(|locator| self.field.roots(&locator))
            .ok_or(Error::TooManyDifferences {
                capacity: self.params.capacity,
            })?;
        roots.sort_unstable();
        roots.into_iter().map(Element::new).collect()
    }
}

impl Sketch for BchSketch {
    fn scheme(&self) -> &str {
        NAME
    }

    fn params(&self) -> Params {
        self.params
    }

    fn add(&mut self, elements: &[Element]) -> Result<(), Error> {
        self.params.check_elements(elements)?;
        self.field.add_odd_powers(&mut self.syndromes, elements);
        Ok(())
    }

    fn remove(&mut self, elements: &[Element]) -> Result<(), Error> {
        self.add(elements)
    }

    fn merge(&mut self, other: &dyn Sketch) -> Result<(), Error> {
        let other = other.matching(self)?;
        for (ours, theirs) in self.syndromes.iter_mut().zip(other.syndromes()) {
            *ours ^= theirs;
        }
        Ok(())
    }

    fn subtract(&mut self, other: &dyn Sketch) -> Result<(), Error> {
        self.merge(other)
    }

    fn decode(&self) -> Result<Vec<Decoded>, Error> {
        let unsided = |element| Decoded {
            element,
            side: None,
        };
        Ok(self.elements()?.into_iter().map(unsided).collect())
    }

    fn to_bytes(&self) -> Vec<u8> {
        pack(self.params, &self.syndromes)
    }

    fn boxed_clone(&self) -> Box<dyn Sketch> {
        Box::new(self.clone())
    }
}
