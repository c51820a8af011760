use std::collections::BTreeSet;
use std::fmt;
use std::sync::Arc;

use super::key_set::{KeySet, Quoted, Range, with_prefix};
use super::partitions::PartitionSet;
use crate::{Error, FamilyView, MAX_PARTITIONS, MAX_RANGES};

/// The most bytes in the bounds of all the ranges together.
const MAX_BOUNDS_LEN: usize = 1 << 20;

/// The rows that an exchange covers, or that a server shows. The default is all of them.
///
/// Keys are compared bytewise, whatever a family's own order. The same keys are chosen in each family.
///
/// ```
/// use rocksync_protocol::{DiffOptions, MemoryConfig, MemoryStore, Selection, diff};
///
/// let ours = MemoryStore::new(MemoryConfig::default())?;
/// let theirs = MemoryStore::new(MemoryConfig::default())?;
/// ours.put("users", "eu/ada", "1815")?;
/// ours.put("users", "us/grace", "1906")?;
/// theirs.put("users", "eu/ada", "1815")?;
///
/// let shared = Selection::builder().prefix("eu/").build()?;
/// let report = diff(&ours, &theirs, &DiffOptions::default().select(shared), |_| {})?;
/// assert_eq!(report.differences(), 0);
/// # Ok::<(), rocksync_protocol::Error>(())
/// ```
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Selection {
    pub(crate) keys: Arc<KeySet>,
    /// `None` for all of them.
    pub(crate) partitions: Option<Arc<PartitionSet>>,
    pub(crate) ignored: Ignored,
    pub(crate) excluded_families: BTreeSet<String>,
}

/// How many bytes at each end of a value are not compared.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Ignored {
    pub(crate) head: usize,
    pub(crate) tail: usize,
}

impl Selection {
    /// Starts from every row.
    pub fn builder() -> SelectionBuilder {
        SelectionBuilder::default()
    }

    /// Whether this key is in its ranges. Only a replica can tell which partition a key is in.
    pub fn contains(&self, key: &[u8]) -> bool {
        self.keys.contains(key)
    }

    /// Its keys, as ascending ranges that do not touch: the first key of each, and the key past its
    /// last if it has an end.
    pub fn ranges(&self) -> impl ExactSizeIterator<Item = (&[u8], Option<&[u8]>)> {
        self.keys.ranges()
    }

    /// The numbers of the partitions that it names, in order, if it names any.
    pub fn partitions(&self) -> Option<&[u32]> {
        self.partitions.as_ref().map(|set| &set.numbers()[..])
    }

    /// Whether it leaves out no key of the families that it covers.
    pub fn takes_all_keys(&self) -> bool {
        self.keys.is_all() && self.partitions.is_none()
    }

    /// Whether it covers the row of `family` with this key.
    pub(crate) fn covers(&self, family: &FamilyView, key: &[u8]) -> bool {
        let is_in = |set: &PartitionSet| {
            (family.partition_function.as_ref())
                .is_some_and(|own| set.contains(own.partition_of(key)))
        };
        self.contains(key) && self.partitions.as_deref().is_none_or(is_in)
    }

    /// The part of a value that is compared. Of a value shorter than what is ignored, it is empty.
    pub fn compared<'a>(&self, value: &'a [u8]) -> &'a [u8] {
        let end = value.len().saturating_sub(self.ignored.tail);
        value.get(self.ignored.head..end).unwrap_or_default()
    }

    /// Whether it compares less than whole values, so that no kept fingerprint serves.
    pub fn trims_values(&self) -> bool {
        self.ignored != Ignored::default()
    }

    pub(crate) fn excludes(&self, family: &str) -> bool {
        self.excluded_families.contains(family)
    }

    /// Whether a family's kept sketch is that of the chosen rows.
    pub(crate) fn takes_whole_families(&self) -> bool {
        self.takes_all_keys() && !self.trims_values()
    }

    /// Names the keys and the part of each value. It is empty for whole families.
    pub(crate) fn rule(&self) -> String {
        let Ignored { head, tail } = self.ignored;
        let keys = (!self.takes_all_keys()).then(|| self.show_keys());
        let values = (self.trims_values())
            .then(|| format!("values without their first {head} and last {tail} bytes"));
        Vec::from_iter(keys.into_iter().chain(values)).join(", ")
    }

    pub(crate) fn show_keys(&self) -> String {
        match &self.partitions {
            Some(set) if self.keys.is_all() => format!("keys in {set}"),
            Some(set) => format!("{} in {set}", self.keys),
            None => self.keys.to_string(),
        }
    }

    /// What a peer that asks for this may see of a replica with these bounds.
    ///
    /// Keys past the bounds are refused, since leaving them out would call them equal. A peer that
    /// names no keys gets those of the bounds, under a [`Selection::rule`] that says so.
    pub(crate) fn within(mut self, bounds: &Self) -> Result<Self, Error> {
        if self.keys.is_all() {
            self.keys = Arc::clone(&bounds.keys);
        }
        let beyond = (self.keys).combine(&bounds.keys, |asked, shown| asked && !shown);
        self.partitions = self.partitions.or_else(|| bounds.partitions.clone());
        let is_shown = |number: &u32| (bounds.partitions.iter()).all(|set| set.contains(*number));
        if !beyond.is_empty() || !self.partitions().unwrap_or_default().iter().all(is_shown) {
            return Err(bounds.refusal());
        }
        (self.excluded_families).extend(bounds.excluded_families.iter().cloned());
        Ok(self)
    }

    /// The error for a key that it does not cover.
    pub(crate) fn refusal(&self) -> Error {
        Error::OutOfBounds(self.show_keys())
    }
}

/// Says which keys, and which part of each value, in a line.
impl fmt::Display for Selection {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(show_rule(&self.rule()))
    }
}

pub(crate) fn show_rule(rule: &str) -> &str {
    if rule.is_empty() { "all keys" } else { rule }
}

/// Makes a [`Selection`]. A key is covered if it is in a prefix or range given, or none is given;
/// and it is within the start and end keys; and it has no excluded prefix; and it is in a partition
/// named, or none is named.
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct SelectionBuilder {
    included: Vec<Range<Vec<u8>>>,
    bounds: Range<Vec<u8>>,
    excluded: Vec<Range<Vec<u8>>>,
    partitions: Option<Vec<u32>>,
    ignored: Ignored,
    excluded_families: BTreeSet<String>,
}

impl SelectionBuilder {
    /// Covers the keys that start with this. It may be repeated.
    pub fn prefix(mut self, prefix: impl AsRef<[u8]>) -> Self {
        self.included.push(with_prefix(prefix.as_ref()));
        self
    }

    /// Covers the keys from `start`, up to but not including `end`, or with no end. It may be repeated.
    pub fn range(mut self, start: &[u8], end: Option<&[u8]>) -> Self {
        self.included
            .push((start.to_vec(), end.map(<[u8]>::to_vec)));
        self
    }

    /// Covers no key before this one.
    pub fn start_key(mut self, key: impl AsRef<[u8]>) -> Self {
        self.bounds.0 = key.as_ref().to_vec();
        self
    }

    /// Covers only the keys before this one.
    pub fn end_key(mut self, key: impl AsRef<[u8]>) -> Self {
        self.bounds.1 = Some(key.as_ref().to_vec());
        self
    }

    /// Leaves out the keys that start with this. It may be repeated.
    pub fn exclude_prefix(mut self, prefix: impl AsRef<[u8]>) -> Self {
        self.excluded.push(with_prefix(prefix.as_ref()));
        self
    }

    /// Covers only the keys that each family's [`PartitionFunction`](crate::PartitionFunction) puts
    /// in these partitions. It may be repeated. Partitions between split keys are chosen as ranges.
    pub fn partitions(mut self, numbers: impl IntoIterator<Item = u32>) -> Self {
        let own = self.partitions.get_or_insert_default();
        // One past the limit is enough to be refused for, however many follow.
        for number in numbers {
            own.push(number);
            if number as usize >= MAX_PARTITIONS {
                break;
            }
        }
        self
    }

    /// Leaves out this family. It may be repeated.
    pub fn exclude_family(mut self, name: impl Into<String>) -> Self {
        self.excluded_families.insert(name.into());
        self
    }

    /// Compares each value without its first `bytes` bytes. A repair copies the whole value.
    pub fn ignore_value_head(mut self, bytes: usize) -> Self {
        self.ignored.head = bytes;
        self
    }

    /// Compares each value without its last `bytes` bytes. A repair copies the whole value.
    pub fn ignore_value_tail(mut self, bytes: usize) -> Self {
        self.ignored.tail = bytes;
        self
    }

    /// Refuses bounds in the wrong order, a choice of no key, and more than [`MAX_RANGES`] ranges.
    pub fn build(self) -> Result<Selection, Error> {
        for (start, end) in self.included.iter().chain([&self.bounds]) {
            if let Some(end) = end.as_ref().filter(|end| *end < start) {
                let (start, end) = (Quoted(start), Quoted(end));
                return Err(Error::Selection(format!(
                    "the start key {start} is after the end key {end}; they are in the wrong \
                     order, so swap them"
                )));
            }
        }
        let included = match self.included.is_empty() {
            true => KeySet::default(),
            false => KeySet::union_of(self.included),
        };
        let keys = included
            .combine(&KeySet::union_of(vec![self.bounds]), |a, b| a && b)
            .combine(&KeySet::union_of(self.excluded), |a, b| a && !b);
        check_keys(&keys)?;
        let partitions = self.partitions.map(PartitionSet::new).transpose()?;
        Ok(Selection {
            keys: Arc::new(keys),
            partitions: partitions.map(Arc::new),
            ignored: self.ignored,
            excluded_families: self.excluded_families,
        })
    }
}

pub(crate) fn check_keys(keys: &KeySet) -> Result<(), Error> {
    check_range_count(keys.ranges().len())?;
    let len = keys.edges().iter().map(Vec::len).sum();
    if len > MAX_BOUNDS_LEN {
        return Err(Error::TooLarge {
            what: "a list of key ranges",
            len,
            limit: MAX_BOUNDS_LEN,
        });
    }
    if keys.is_empty() {
        let problem = "it covers nothing, as no key is within the prefixes and bounds and outside \
            the exclusions; widen it";
        return Err(Error::Selection(problem.to_owned()));
    }
    Ok(())
}

pub(crate) fn check_range_count(ranges: usize) -> Result<(), Error> {
    if ranges > MAX_RANGES {
        return Err(Error::Selection(format!(
            "it has {ranges} separate key ranges, over the limit of {MAX_RANGES}; take them in \
             several exchanges"
        )));
    }
    Ok(())
}
