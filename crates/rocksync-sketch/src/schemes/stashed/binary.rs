use super::{Stashed, Syndromes};
use crate::schemes::bch::BchSketch;
use crate::schemes::simple_table::Term;
use crate::{Description, Element, Error, Params, Scheme, Side, Sketch};

const SCHEME: Stashed<BinaryStash> = Stashed::SELF_SIZING;

/// The scheme `stash`: [`Xor`](crate::Xor), a checksum, and a BCH stash of r elements that mends a
/// peel which is incomplete or wrong.
///
/// It follows sections 3 to 5 of "Better Space-Time-Robustness Trade-Offs for Set Reconciliation"
/// (Belazzougui, Kucherov and Walzer). The failure probability falls exponentially in r
/// (theorem 17), which is three quarters of the failure bits. An update costs three cells and r
/// multiplications, and a decode takes linear time on average. It tells no sides.
///
/// Its bytes are 8 of checksum, the cells as in `xor`, and the stash as in `bch`.
#[derive(Clone, Copy, Debug, Default)]
pub struct Stash;

impl Stash {
    /// The scheme with this many cells and a stash of 0 to 64 elements, whatever the capacity and
    /// failure probability. Whoever reads its sketches must choose the same numbers.
    pub fn with_shape(cells: usize, stash: usize) -> impl Scheme {
        Stashed::<BinaryStash>::with_shape(cells, stash)
    }
}

impl Scheme for Stash {
    fn name(&self) -> &str {
        BinaryStash::SCHEME
    }

    fn description(&self) -> Description {
        BinaryStash::description()
    }

    fn encoded_len(&self, params: Params) -> Result<usize, Error> {
        SCHEME.encoded_len(params)
    }

    fn empty(&self, params: Params) -> Result<Box<dyn Sketch>, Error> {
        SCHEME.empty(params)
    }

    fn read(&self, params: Params, bytes: &[u8]) -> Result<Box<dyn Sketch>, Error> {
        SCHEME.read(params, bytes)
    }
}

/// `None` at size zero, which `bch` does not have.
#[derive(Clone, Debug)]
struct BinaryStash(Option<BchSketch>);

fn stash_params(size: usize, bits: u32) -> Option<Params> {
    (size > 0).then(|| Params::new(size).with_bits(bits))
}

impl Syndromes for BinaryStash {
    type Cell = u64;

    const SCHEME: &'static str = "stash";

    fn description() -> Description {
        Description::new(
            "decodes up to its capacity; failure is as rare as asked, for little more space",
            "about 10 bytes an element when large; constant-time update; linear decode",
        )
    }

    #[inline]
    fn fold_checksum(checksum: u64, hash: u64, _: Side) -> u64 {
        checksum ^ hash
    }

    fn encoded_len(size: usize, bits: u32) -> usize {
        (size * bits as usize).div_ceil(8)
    }

    fn new(size: usize, bits: u32) -> Result<Self, Error> {
        stash_params(size, bits)
            .map(BchSketch::new)
            .transpose()
            .map(Self)
    }

    fn read(size: usize, bits: u32, bytes: &[u8]) -> Result<Self, Error> {
        let read = |params| BchSketch::read(params, bytes);
        stash_params(size, bits).map(read).transpose().map(Self)
    }

    fn to_bytes(&self) -> Vec<u8> {
        self.0.as_ref().map(Sketch::to_bytes).unwrap_or_default()
    }

    fn update(&mut self, elements: &[Element], _: Side) -> Result<(), Error> {
        self.0.as_mut().map_or(Ok(()), |bch| bch.add(elements))
    }

    fn combine(&mut self, other: &Self, _: Side) -> Result<(), Error> {
        let both = self.0.as_mut().zip(other.0.as_ref());
        both.map_or(Ok(()), |(ours, theirs)| ours.merge(theirs))
    }

    fn terms(&self) -> Option<Vec<Term>> {
        let elements = self.0.as_ref()?.elements().ok()?;
        Some(
            elements
                .into_iter()
                .map(|element| (element, Side::Left))
                .collect(),
        )
    }
}
