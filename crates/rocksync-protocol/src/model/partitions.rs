//! Partitions by a function of the key, and the sets of them that an exchange can name.

use std::fmt;
use std::sync::Arc;

use crate::wire::KeyCheck;
use crate::{Error, MAX_PARTITIONS};

type Function = dyn Fn(&[u8]) -> u32 + Send + Sync;

/// Divides a family's keys into numbered partitions, as a token ring does.
#[derive(Clone)]
pub struct PartitionFunction {
    name: String,
    count: u32,
    function: Arc<Function>,
}

impl PartitionFunction {
    /// `count` partitions, numbered from 0. A key is in `function(key) % count`.
    ///
    /// `name` stands for the function: replicas must give the same one, and a new function needs a new name.
    pub fn new(
        name: impl Into<String>,
        count: u32,
        function: impl Fn(&[u8]) -> u32 + Send + Sync + 'static,
    ) -> Self {
        Self {
            name: name.into(),
            count,
            function: Arc::new(function),
        }
    }

    /// How many partitions there are.
    pub fn count(&self) -> u32 {
        self.count
    }

    /// The number of the partition that holds `key`.
    #[inline]
    pub fn partition_of(&self, key: &[u8]) -> u32 {
        (self.function)(key) % self.count.max(1)
    }
}

/// Its name and count. Sketch files hold this text, so it cannot change.
impl fmt::Display for PartitionFunction {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "partition function {:?} of {}", self.name, self.count)
    }
}

impl fmt::Debug for PartitionFunction {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

/// Partition numbers, strictly ascending and at least one.
#[derive(Debug, PartialEq, Eq)]
pub(crate) struct PartitionSet(Vec<u32>);

impl PartitionSet {
    pub(crate) fn new(mut numbers: Vec<u32>) -> Result<Self, Error> {
        numbers.sort_unstable();
        numbers.dedup();
        match numbers.last() {
            None => Err(Error::Selection(
                "it covers nothing, as its list of partitions is empty; name at least one".into(),
            )),
            Some(&last) if last as usize >= MAX_PARTITIONS => Err(Error::Selection(format!(
                "it names partition {last}, and the limit is {MAX_PARTITIONS} partitions, numbered from 0"
            ))),
            Some(_) => Ok(Self(numbers)),
        }
    }

    pub(crate) fn numbers(&self) -> &Vec<u32> {
        &self.0
    }

    pub(crate) fn contains(&self, number: u32) -> bool {
        self.0.binary_search(&number).is_ok()
    }

    /// Refuses a family that lacks some of them.
    pub(crate) fn check(
        &self,
        family: &str,
        function: Option<&PartitionFunction>,
    ) -> Result<(), Error> {
        let last = self.0.last().copied().unwrap_or(0);
        let problem = match function {
            Some(function) if last < function.count => return Ok(()),
            Some(function) => format!(
                "it names partition {last}, and family {family:?} has the {function}; give each \
                 replica the same function, and name partitions below its count"
            ),
            None => format!(
                "it names partitions, and family {family:?} has no partition function on this \
                 replica; give it one, leave the family out, or choose key ranges"
            ),
        };
        Err(Error::Selection(problem))
    }
}

/// Different sets read differently. Sketch files hold this text, so it cannot change.
impl fmt::Display for PartitionSet {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        const MAX_SHOWN: usize = 8;
        if self.0.len() <= MAX_SHOWN {
            return write!(f, "partitions {:?}", self.0);
        }
        let bytes = Vec::from_iter(self.0.iter().flat_map(|number| number.to_le_bytes()));
        let hash = u128::from_be_bytes(KeyCheck::from_iter([&bytes]).finish());
        write!(f, "{} partitions with hash {hash:032x}", self.0.len())
    }
}
