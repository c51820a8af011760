use std::collections::BTreeSet;

use super::{Branch, Difference, DifferenceTree};
use crate::bytes::envelope::Envelope;
use crate::{Checked, Element, Error, Iblt, Params, Scheme};

const ENVELOPE: Envelope = Envelope::new(*b"RSDE", 1);
const FIRST_CAPACITY: usize = 16;

/// A collection of sets, stored as its smallest set and each other set's difference from an
/// earlier one. No such encoding holds fewer elements.
///
/// # Bytes
///
/// `RSDE`, the version 1 in a byte, then 64-bit little-endian words, then the first 4 bytes of the
/// BLAKE3 hash of all that. The words are the number of sets; unless that is zero, the root's
/// position and its list; and for each branch `from`, `to` and the lists `only_left` and
/// `only_right`. A list is its length and its elements in ascending order.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Encoding {
    /// The position and elements of the set that is stored whole, unless there are no sets.
    root: Option<(usize, Vec<Element>)>,
    branches: Vec<Branch>,
}

impl Encoding {
    /// Encodes `sets`. Each is read once for each capacity tried, and no two are compared in full.
    ///
    /// It fails only if the sets cannot be connected by differences that fit the largest `iblt`.
    pub fn new(sets: &[BTreeSet<Element>]) -> Result<Self, Error> {
        Self::with_scheme(sets, &Iblt)
    }

    /// The same encoding, found with any scheme that tells sides. Under
    /// [`Iblt::in_rounds(k)`](Iblt::in_rounds), each capacity tried takes k rounds at most.
    pub fn with_scheme(sets: &[BTreeSet<Element>], scheme: &dyn Scheme) -> Result<Self, Error> {
        let Some(root) = (0..sets.len()).min_by_key(|&set| sets[set].len()) else {
            return Ok(Self::default());
        };
        let elements = |set: usize| sets[set].iter().copied().collect::<Vec<_>>();
        let sketch = |set, capacity| {
            let mut sketch = Checked::new(scheme, Params::new(capacity))?;
            sketch.add(&elements(set)).map(|()| sketch)
        };
        let tree = DifferenceTree::find(sets.len(), root, FIRST_CAPACITY..=usize::MAX, sketch)?;
        Ok(Self {
            root: Some((root, elements(root))),
            branches: tree.branches,
        })
    }

    /// The sets, in their first order. They can be as large as the number of sets times
    /// [`Self::elements`]; [`Self::set`] restores one at a time.
    pub fn decode(&self) -> Vec<BTreeSet<Element>> {
        let mut sets = vec![BTreeSet::new(); self.sets()];
        if let Some((root, elements)) = &self.root {
            sets[*root].extend(elements);
        }
        for branch in &self.branches {
            sets[branch.to] = follow(sets[branch.from].clone(), branch);
        }
        sets
    }

    /// The set at `position`, if there is one.
    pub fn set(&self, position: usize) -> Option<BTreeSet<Element>> {
        let (root, elements) = self.root.as_ref()?;
        let (mut path, mut at) = (Vec::new(), position);
        for branch in self.branches.iter().rev() {
            if branch.to == at {
                path.push(branch);
                at = branch.from;
            }
        }
        let whole = || elements.iter().copied().collect();
        (at == *root).then(|| path.into_iter().rev().fold(whole(), follow))
    }

    /// How many sets it holds.
    pub fn sets(&self) -> usize {
        usize::from(self.root.is_some()) + self.branches.len()
    }

    /// How many elements it stores: the smallest set, and the weight of the tree.
    pub fn elements(&self) -> usize {
        let whole = self.root.iter().map(|(_, elements)| elements.len());
        let differences = self.branches.iter().map(|branch| branch.difference.len());
        whole.chain(differences).sum()
    }

    /// Its bytes, the same on every platform.
    pub fn to_bytes(&self) -> Vec<u8> {
        let mut words = vec![self.sets() as u64];
        if let Some((root, elements)) = &self.root {
            words.push(*root as u64);
            write_list(&mut words, elements);
        }
        for branch in &self.branches {
            words.extend([branch.from as u64, branch.to as u64]);
            write_list(&mut words, &branch.difference.only_left);
            write_list(&mut words, &branch.difference.only_right);
        }
        let body: Vec<u8> = words.into_iter().flat_map(u64::to_le_bytes).collect();
        ENVELOPE.seal(&body)
    }

    /// Reads what [`Self::to_bytes`] wrote.
    pub fn from_bytes(bytes: &[u8]) -> Result<Self, Error> {
        let (words, rest) = ENVELOPE.open(bytes)?.as_chunks();
        let mut words = words.iter().map(|&word| u64::from_le_bytes(word));
        let encoding = Self::read(&mut words).filter(|_| words.len() == 0 && rest.is_empty());
        encoding.ok_or_else(|| Error::Malformed("it is not a tree of sets".to_owned()))
    }

    fn read(words: &mut impl ExactSizeIterator<Item = u64>) -> Option<Self> {
        let sets = read_usize(words).filter(|&sets| sets <= words.len())?;
        if sets == 0 {
            return Some(Self::default());
        }
        let mut reached = vec![false; sets];
        let root = read_usize(words)?;
        *reached.get_mut(root)? = true;
        let root = Some((root, read_list(words)?));
        let mut branches = Vec::new();
        for _ in 1..sets {
            let (from, to) = (read_usize(words)?, read_usize(words)?);
            if !*reached.get(from)? || std::mem::replace(reached.get_mut(to)?, true) {
                return None;
            }
            let difference = Difference {
                only_left: read_list(words)?,
                only_right: read_list(words)?,
            };
            branches.push(Branch {
                from,
                to,
                difference,
            });
        }
        Some(Self { root, branches })
    }
}

fn follow(mut set: BTreeSet<Element>, branch: &Branch) -> BTreeSet<Element> {
    for element in &branch.difference.only_left {
        set.remove(element);
    }
    set.extend(&branch.difference.only_right);
    set
}

fn write_list(words: &mut Vec<u64>, list: &[Element]) {
    words.push(list.len() as u64);
    words.extend(list.iter().map(|element| element.get()));
}

fn read_list(words: &mut impl Iterator<Item = u64>) -> Option<Vec<Element>> {
    let elements = (0..words.next()?).map(|_| Element::new(words.next()?).ok());
    let list: Vec<_> = elements.collect::<Option<_>>()?;
    list.is_sorted_by(|a, b| a < b).then_some(list)
}

fn read_usize(words: &mut impl Iterator<Item = u64>) -> Option<usize> {
    words.next()?.try_into().ok()
}
