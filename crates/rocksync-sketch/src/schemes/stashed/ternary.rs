use super::{Stashed, Syndromes};
use crate::fields::Field;
use crate::fields::berlekamp_massey::shortest_recurrence;
use crate::fields::ternary::{TernaryField, Trits, packing, polynomial};
use crate::schemes::simple_table::{KeySum, Term};
use crate::{Description, Element, Error, Params, Scheme, Side, Sketch};

const SCHEME: Stashed<TernaryStash> = Stashed::SELF_SIZING;

/// The scheme `signed`: [`Stash`](crate::Stash) over GF(3), where adding and removing differ, so
/// that it tells sides with no counter.
///
/// It follows section 6 of "Better Space-Time-Robustness Trade-Offs for Set Reconciliation"
/// (Belazzougui, Kucherov and Walzer). A cell is a sign trit and a sum of keys in base 3, the
/// checksum is arithmetic, and the stash is a BCH code over GF(3^41) for 64-bit elements. An update
/// costs three cells and 4r/3 multiplications, and a decode takes linear time on average.
///
/// Its bytes are 8 of checksum, then the cells and the syndromes, each at five trits a byte.
#[derive(Clone, Copy, Debug, Default)]
pub struct Signed;

impl Signed {
    /// The scheme with this many cells and a stash of 0 to 64 elements, whatever the capacity and
    /// failure probability. Whoever reads its sketches must choose the same numbers.
    pub fn with_shape(cells: usize, stash: usize) -> impl Scheme {
        Stashed::<TernaryStash>::with_shape(cells, stash)
    }
}

impl Scheme for Signed {
    fn name(&self) -> &str {
        TernaryStash::SCHEME
    }

    fn description(&self) -> Description {
        TernaryStash::description()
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

/// The lowest trit is the sign, and the key lies above it.
impl KeySum for Trits {
    const CHARACTERISTIC: usize = 3;

    #[inline]
    fn of(key: u64) -> Self {
        (Self::from_integer(key) << 1) + Self::ONE
    }

    #[inline]
    fn as_key(self) -> Option<(u64, Side)> {
        let side = match self.digit(0) {
            0 => return None,
            1 => Side::Left,
            _ => Side::Right,
        };
        Some(((self.on(side) >> 1).to_integer()?, side))
    }

    #[inline]
    fn plus(self, other: Self) -> Self {
        self + other
    }

    #[inline]
    fn on(self, side: Side) -> Self {
        if side == Side::Left { self } else { -self }
    }

    fn encoded_len(cells: usize, bits: u32) -> usize {
        packing::len(cells, Self::needed_for(bits) + 1)
    }

    fn write(cells: &[Self], bits: u32) -> Vec<u8> {
        packing::pack(cells, Self::needed_for(bits) + 1)
    }

    fn read(bytes: &[u8], cells: usize, bits: u32) -> Result<Vec<Self>, Error> {
        packing::unpack(bytes, cells, Self::needed_for(bits) + 1)
    }
}

/// The signed power sums 1 to 2r, less every third. A sign is its own cube and cubing is linear,
/// so sum 3j is the cube of sum j.
#[derive(Clone, Debug)]
struct TernaryStash {
    size: usize,
    bits: u32,
    field: TernaryField,
    /// Sums 1, 2, 4, 5, 7, ...
    sums: Vec<Trits>,
}

fn kept_sums(size: usize) -> usize {
    2 * size - 2 * size / 3
}

impl TernaryStash {
    fn with_sums(size: usize, bits: u32, sums: Vec<Trits>) -> Self {
        let field = TernaryField::new(Trits::needed_for(bits));
        Self {
            size,
            bits,
            field,
            sums,
        }
    }

    /// Sums 1 to 2r.
    fn all_sums(&self) -> Vec<Trits> {
        let mut all = Vec::with_capacity(2 * self.size);
        for power in 1..=2 * self.size {
            all.push(match power % 3 {
                0 => self.field.cube(all[power / 3 - 1]),
                _ => self.sums[power - power / 3 - 1],
            });
        }
        all
    }

    /// The sign with which `root` is in `sums`, by Forney's argument: the locator over its own
    /// factor is zero at every other root, so weighting the sums by it leaves only this one's term.
    fn side_of(&self, root: Trits, locator: &[Trits], sums: &[Trits]) -> Option<Side> {
        let field = &self.field;
        let (others, _) = polynomial::divide(field, locator, &[-root, Trits::ONE]);
        let found = field.dot(&others, &sums[..others.len()]);
        let if_added = field.mul(root, polynomial::evaluate(field, &others, root));
        [Side::Left, Side::Right]
            .into_iter()
            .find(|&side| if_added.on(side) == found)
    }
}

impl Syndromes for TernaryStash {
    type Cell = Trits;

    const SCHEME: &'static str = "signed";

    fn description() -> Description {
        Description::new(
            "as stash, and tells sides",
            "about 11 bytes an element when large; constant-time but slower update; linear decode",
        )
    }

    #[inline]
    fn fold_checksum(checksum: u64, hash: u64, side: Side) -> u64 {
        match side {
            Side::Left => checksum.wrapping_add(hash),
            Side::Right => checksum.wrapping_sub(hash),
        }
    }

    fn encoded_len(size: usize, bits: u32) -> usize {
        packing::len(kept_sums(size), Trits::needed_for(bits))
    }

    fn new(size: usize, bits: u32) -> Result<Self, Error> {
        Ok(Self::with_sums(
            size,
            bits,
            vec![Trits::ZERO; kept_sums(size)],
        ))
    }

    fn read(size: usize, bits: u32, bytes: &[u8]) -> Result<Self, Error> {
        let sums = packing::unpack(bytes, kept_sums(size), Trits::needed_for(bits))?;
        Ok(Self::with_sums(size, bits, sums))
    }

    fn to_bytes(&self) -> Vec<u8> {
        packing::pack(&self.sums, Trits::needed_for(self.bits))
    }

    fn update(&mut self, elements: &[Element], side: Side) -> Result<(), Error> {
        if self.sums.is_empty() {
            return Ok(());
        }
        let mut multiplier = self.field.multiplier();
        for element in elements {
            let x = Trits::from_integer(element.get());
            multiplier.set(x);
            let square = multiplier.times(x);
            multiplier.set(multiplier.times(square));
            // Two chains that each step by x³ pass over the sums that are not kept.
            let mut powers = [x.on(side), square.on(side)];
            for (step, pair) in self.sums.chunks_mut(2).enumerate() {
                for (sum, power) in pair.iter_mut().zip(&mut powers) {
                    if step > 0 {
                        *power = multiplier.times(*power);
                    }
                    *sum = *sum + *power;
                }
            }
        }
        Ok(())
    }

    fn combine(&mut self, other: &Self, side: Side) -> Result<(), Error> {
        for (ours, theirs) in self.sums.iter_mut().zip(&other.sums) {
            *ours = *ours + theirs.on(side);
        }
        Ok(())
    }

    fn terms(&self) -> Option<Vec<Term>> {
        let sums = self.all_sums();
        let locator = shortest_recurrence(&self.field, &sums, self.size)?;
        let term = |root: Trits| {
            let element = Element::new(root.to_integer()?).ok()?;
            let width = Params::new(self.size).with_bits(self.bits);
            width.check_elements(&[element]).ok()?;
            Some((element, self.side_of(root, &locator, &sums)?))
        };
        polynomial::roots(&self.field, &locator)?
            .into_iter()
            .map(term)
            .collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_stash_alone_lists_every_signed_set_up_to_its_size() {
        let (size, bits) = (3, 4);
        let mut pending = vec![(TernaryStash::new(size, bits).unwrap(), Vec::<Term>::new())];
        let mut checked = 0;
        while let Some((stash, terms)) = pending.pop() {
            let mut listed = stash.terms().unwrap();
            listed.sort_unstable();
            assert_eq!(listed, terms);
            checked += 1;
            if terms.len() == size {
                continue;
            }
            for value in terms.last().map_or(1, |last| last.0.get() + 1)..1 << bits {
                for side in [Side::Left, Side::Right] {
                    let (mut stash, element) = (stash.clone(), Element::new(value).unwrap());
                    stash.update(&[element], side).unwrap();
                    pending.push((stash, [&terms[..], &[(element, side)]].concat()));
                }
            }
        }
        assert_eq!(checked, 1 + 15 * 2 + 105 * 4 + 455 * 8);
    }
}
