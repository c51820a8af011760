//! Every registered scheme conforms, and the suite catches schemes that do not.

use rocksync_sketch::conformance::{Promise, check};
use rocksync_sketch::{
    Decoded, Description, Element, Error, Iblt, Params, Registry, Scheme, Side, Signed, Sketch,
    Stash, Xor,
};

#[test]
fn every_registered_scheme_conforms() {
    let registry = Registry::default();
    let names: Vec<&str> = registry.iter().map(|scheme| scheme.name()).collect();
    assert_eq!(names, ["iblt", "xor", "stash", "signed", "bch"]);
    for scheme in registry.iter() {
        let capacities = [1, 2, 3, 8, 9, 32, 300].map(Params::new);
        let widths = (2..64).map(|bits| Params::new(10).with_bits(bits).with_seed(bits.into()));
        let chances = [0, 3, 25].map(|bits| Params::new(12).with_failure_bits(bits));
        for params in capacities.into_iter().chain(widths).chain(chances) {
            check(&**scheme, params).unwrap();
        }
    }
}

#[test]
fn schemes_of_a_given_shape_conform() {
    check(&Xor::with_cells(400), Params::new(20)).unwrap();
    check(&Stash::with_shape(400, 0), Params::new(20)).unwrap();
    check(&Signed::with_shape(400, 0), Params::new(20)).unwrap();
    // Three cells leave everything to the stash.
    check(
        &Stash::with_shape(3, 6),
        Params::new(6).with_failure_bits(48),
    )
    .unwrap();
    check(
        &Signed::with_shape(3, 6),
        Params::new(6).with_failure_bits(48),
    )
    .unwrap();
}

#[test]
fn schemes_with_a_limit_on_rounds_conform() {
    for rounds in [1, 2, 5, 64] {
        for params in [Params::new(1), Params::new(40).with_bits(20)] {
            check(&Iblt::in_rounds(rounds).unwrap(), params).unwrap();
        }
    }
}

#[test]
fn each_flaw_is_caught_under_the_promise_that_it_breaks() {
    let params = Params::new(10).with_bits(32);
    check(&Flaw::None, params).unwrap();
    for (flaw, promise) in [
        (Flaw::CopiesStartEmpty, Promise::Identity),
        (Flaw::DropsTheEndOfLongBatches, Promise::Order),
        (Flaw::RemoveAdds, Promise::Inverse),
        (Flaw::SubtractAdds, Promise::Linearity),
        (Flaw::ReadsEmpty, Promise::RoundTrip),
        (Flaw::SaysAllAreLeft, Promise::Capacity),
        (Flaw::ListsBackwards, Promise::Capacity),
        (Flaw::TooSmall, Promise::Capacity),
        (Flaw::OverfullLooksEmpty, Promise::Refusal),
        (Flaw::IgnoresWideElements, Promise::Mismatch),
        (Flaw::PanicsOnCutBytes, Promise::BadInput),
    ] {
        assert_eq!(
            check(&flaw, params).unwrap_err().promise,
            promise,
            "{flaw:?}"
        );
    }
    let failure = check(&Flaw::ClaimsToNest, Params::new(10)).unwrap_err();
    assert_eq!(failure.promise, Promise::Nesting);
}

/// `iblt` with one mistake.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Flaw {
    None,
    CopiesStartEmpty,
    DropsTheEndOfLongBatches,
    RemoveAdds,
    SubtractAdds,
    ReadsEmpty,
    ClaimsToNest,
    SaysAllAreLeft,
    ListsBackwards,
    TooSmall,
    OverfullLooksEmpty,
    IgnoresWideElements,
    PanicsOnCutBytes,
}

#[derive(Clone, Debug)]
struct Flawed(Flaw, Box<dyn Sketch>);

impl Scheme for Flaw {
    fn name(&self) -> &str {
        "flawed"
    }

    fn description(&self) -> Description {
        Iblt.description()
    }

    fn encoded_len(&self, params: Params) -> Result<usize, Error> {
        Iblt.encoded_len(params)
    }

    fn empty(&self, params: Params) -> Result<Box<dyn Sketch>, Error> {
        Ok(Box::new(Flawed(*self, Iblt.empty(params)?)))
    }

    fn read(&self, params: Params, bytes: &[u8]) -> Result<Box<dyn Sketch>, Error> {
        match self {
            Self::ReadsEmpty => self.empty(params),
            Self::PanicsOnCutBytes if bytes.is_empty() => panic!("no bytes"),
            _ => Ok(Box::new(Flawed(*self, Iblt.read(params, bytes)?))),
        }
    }

    fn nests(&self) -> bool {
        *self == Self::ClaimsToNest
    }
}

impl Sketch for Flawed {
    fn scheme(&self) -> &str {
        self.0.name()
    }

    fn params(&self) -> Params {
        self.1.params()
    }

    fn add(&mut self, elements: &[Element]) -> Result<(), Error> {
        match self.0 {
            Flaw::DropsTheEndOfLongBatches => self.1.add(&elements[..elements.len().min(64)]),
            Flaw::IgnoresWideElements => self.1.add(elements).or(Ok(())),
            _ => self.1.add(elements),
        }
    }

    fn remove(&mut self, elements: &[Element]) -> Result<(), Error> {
        match self.0 {
            Flaw::RemoveAdds => self.1.add(elements),
            _ => self.1.remove(elements),
        }
    }

    fn merge(&mut self, other: &dyn Sketch) -> Result<(), Error> {
        self.1.merge(&*other.matching(self)?.1)
    }

    fn subtract(&mut self, other: &dyn Sketch) -> Result<(), Error> {
        match self.0 {
            Flaw::SubtractAdds => self.merge(other),
            _ => self.1.subtract(&*other.matching(self)?.1),
        }
    }

    fn decode(&self) -> Result<Vec<Decoded>, Error> {
        let mut list = match self.1.decode() {
            Err(_) if self.0 == Flaw::OverfullLooksEmpty => Vec::new(),
            list => list?,
        };
        let capacity = self.params().capacity;
        match self.0 {
            Flaw::SaysAllAreLeft => list
                .iter_mut()
                .for_each(|found| found.side = Some(Side::Left)),
            Flaw::ListsBackwards => list.reverse(),
            Flaw::TooSmall if list.len() >= capacity => {
                return Err(Error::TooManyDifferences { capacity });
            }
            _ => {}
        }
        Ok(list)
    }

    fn to_bytes(&self) -> Vec<u8> {
        self.1.to_bytes()
    }

    fn boxed_clone(&self) -> Box<dyn Sketch> {
        match self.0 {
            Flaw::CopiesStartEmpty => self.0.empty(self.params()).unwrap(),
            _ => Box::new(self.clone()),
        }
    }
}
