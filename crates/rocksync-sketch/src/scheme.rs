use std::any::Any;
use std::fmt::Debug;

use crate::{Element, Error, Params};

/// A way to make linear sketches. Implement it, and add it to a [`Registry`](crate::Registry).
pub trait Scheme: Debug + Send + Sync + 'static {
    /// The name under which the registry, sketch files and peers know it.
    fn name(&self) -> &str;

    /// Its guarantee and cost, in words.
    fn description(&self) -> Description;

    /// The exact length of such a sketch in bytes, or why there can be none. Allocates nothing.
    fn encoded_len(&self, params: Params) -> Result<usize, Error>;

    /// The sketch of the empty set.
    fn empty(&self, params: Params) -> Result<Box<dyn Sketch>, Error>;

    /// Reads what [`Sketch::to_bytes`] wrote. The length is checked before anything is allocated.
    fn read(&self, params: Params, bytes: &[u8]) -> Result<Box<dyn Sketch>, Error>;

    /// Whether, at 64 bits, the first bytes of a sketch are the sketch of a smaller capacity.
    /// An exchange then sends a sketch a little at a time.
    fn nests(&self) -> bool {
        false
    }
}

/// A linear summary of a set: the difference of two sketches is the sketch of the sets' difference.
///
/// A call that fails leaves the sketch as it was.
pub trait Sketch: Any + Debug + Send + Sync {
    /// The name of its scheme.
    fn scheme(&self) -> &str;

    /// What it was made with.
    fn params(&self) -> Params;

    /// Adds elements.
    fn add(&mut self, elements: &[Element]) -> Result<(), Error>;

    /// Removes elements, whether or not they were added.
    fn remove(&mut self, elements: &[Element]) -> Result<(), Error>;

    /// Adds every element of `other`.
    fn merge(&mut self, other: &dyn Sketch) -> Result<(), Error>;

    /// Removes every element of `other`.
    fn subtract(&mut self, other: &dyn Sketch) -> Result<(), Error>;

    /// Lists the elements in ascending order, in bounded time whatever the sketch holds.
    ///
    /// An overfull sketch can be equal to the sketch of a small set, so a list is certain only
    /// once a digest has confirmed it.
    fn decode(&self) -> Result<Vec<Decoded>, Error>;

    /// Its bytes, with no header: equal sets give equal bytes on every platform.
    fn to_bytes(&self) -> Vec<u8>;

    /// A copy.
    fn boxed_clone(&self) -> Box<dyn Sketch>;
}

impl dyn Sketch {
    /// This sketch as the type of `like`, or the setting in which the two differ.
    /// It is the first step of [`Sketch::merge`] and [`Sketch::subtract`].
    pub fn matching<S: Sketch>(&self, like: &S) -> Result<&S, Error> {
        let same = (self as &dyn Any)
            .downcast_ref::<S>()
            .filter(|s| s.scheme() == like.scheme());
        let same = same.ok_or_else(|| Error::Mismatch {
            setting: "scheme",
            left: like.scheme().to_owned(),
            right: self.scheme().to_owned(),
        })?;
        like.params().check_same(&same.params())?;
        Ok(same)
    }
}

impl Clone for Box<dyn Sketch> {
    fn clone(&self) -> Self {
        self.boxed_clone()
    }
}

/// An element that a decode listed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Decoded {
    /// The element.
    pub element: Element,
    /// Which set has it, where the scheme can tell.
    pub side: Option<Side>,
}

/// One of the two sets in `left - right`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Side {
    /// The element was added.
    Left,
    /// The element was removed.
    Right,
}

impl Side {
    pub(crate) fn opposite(self) -> Self {
        match self {
            Self::Left => Self::Right,
            Self::Right => Self::Left,
        }
    }
}

/// What `rocksync schemes` says of a scheme.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Description {
    /// When a decode succeeds.
    pub guarantee: String,
    /// Its size, and the work of an update and a decode.
    pub cost: String,
}

impl Description {
    /// A description from its two parts.
    pub fn new(guarantee: impl Into<String>, cost: impl Into<String>) -> Self {
        Self {
            guarantee: guarantee.into(),
            cost: cost.into(),
        }
    }
}
