use crate::{Element, Error};

/// What a sketch is sized for. Sketches combine only if their scheme and parameters are equal.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub struct Params {
    /// How many elements the sketch can list.
    pub capacity: usize,
    /// The width of an element.
    pub bits: u32,
    /// A decode within the capacity fails with probability at most `2^-failure_bits`.
    pub failure_bits: u32,
    /// Chooses the hash functions of the schemes that have any.
    pub seed: u64,
}

impl Params {
    /// For `capacity` elements of 64 bits, failing at most once in 1,024 decodes.
    pub const fn new(capacity: usize) -> Self {
        Self {
            capacity,
            bits: 64,
            failure_bits: 10,
            seed: 0,
        }
    }

    /// The same, with another capacity.
    #[must_use]
    pub const fn with_capacity(self, capacity: usize) -> Self {
        Self { capacity, ..self }
    }

    /// The same, for elements of `bits` bits.
    #[must_use]
    pub const fn with_bits(self, bits: u32) -> Self {
        Self { bits, ..self }
    }

    /// The same, failing with probability at most `2^-failure_bits`.
    #[must_use]
    pub const fn with_failure_bits(self, failure_bits: u32) -> Self {
        Self {
            failure_bits,
            ..self
        }
    }

    /// The same, with other hash functions.
    #[must_use]
    pub const fn with_seed(self, seed: u64) -> Self {
        Self { seed, ..self }
    }

    /// Refuses the first element that is too wide.
    pub fn check_elements(&self, elements: &[Element]) -> Result<(), Error> {
        if self.bits >= u64::BITS {
            return Ok(());
        }
        match elements
            .iter()
            .find(|element| element.get() >> self.bits != 0)
        {
            Some(wide) => Err(Error::ElementTooWide {
                element: wide.get(),
                bits: self.bits,
            }),
            None => Ok(()),
        }
    }

    /// Names the first setting in which `other` differs.
    pub fn check_same(&self, other: &Self) -> Result<(), Error> {
        let settings = [
            ("capacity", self.capacity as u64, other.capacity as u64),
            ("bits", self.bits.into(), other.bits.into()),
            (
                "failure probability",
                self.failure_bits.into(),
                other.failure_bits.into(),
            ),
            ("seed", self.seed, other.seed),
        ];
        match settings.into_iter().find(|(_, left, right)| left != right) {
            Some((setting, left, right)) => Err(Error::Mismatch {
                setting,
                left: left.to_string(),
                right: right.to_string(),
            }),
            None => Ok(()),
        }
    }
}
