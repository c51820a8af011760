use std::collections::HashMap;
use std::ops::RangeInclusive;
use std::sync::{Mutex, PoisonError};

use rayon::prelude::*;

use super::{Difference, minimum_spanning_tree, pairs};
use crate::{Checked, Element, Error, Side};

/// An edge of a tree of sets, with the difference along it.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Branch {
    /// The root, or the `to` of an earlier branch.
    pub from: usize,
    /// The set that this branch joins to the tree.
    pub to: usize,
    /// Their difference, with `from` on the left.
    pub difference: Difference,
}

/// A minimum spanning tree of sets, where an edge weighs as much as its ends differ.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct DifferenceTree {
    /// One for each set but the root.
    pub branches: Vec<Branch>,
    /// The capacity at which the graph became connected.
    pub capacity: usize,
}

impl DifferenceTree {
    /// Finds the tree of the sets `0..sets`, rooted at `root`, doubling the capacity from the
    /// start of `capacities` until the pairs that decode connect all the sets.
    ///
    /// `sketch(set, capacity)` is called once for each set and each capacity tried, and the sets
    /// must not change meanwhile. If the last of `capacities` is not enough, the error is
    /// [`Error::TooManyDifferences`].
    ///
    /// The pairs of one capacity are decoded in parallel. So under
    /// [`Iblt::in_rounds(k)`](crate::Iblt::in_rounds), each capacity tried takes k rounds at most.
    pub fn find<E: From<Error>>(
        sets: usize,
        root: usize,
        capacities: RangeInclusive<usize>,
        mut sketch: impl FnMut(usize, usize) -> Result<Checked, E>,
    ) -> Result<Self, E> {
        if root >= sets {
            return Err(E::from(Error::Unsupported {
                setting: "root",
                reason: format!("it is {root}; use the position of one of the {sets} sets"),
            }));
        }
        let (mut capacity, last) = capacities.into_inner();
        let mut forest = Forest::new(sets);
        loop {
            let sketches = (0..sets).map(|set| sketch(set, capacity));
            forest.grow(&sketches.collect::<Result<Vec<_>, E>>()?)?;
            if forest.links.len() + 1 == sets {
                let branches = forest.lightest_tree(root);
                return Ok(Self { branches, capacity });
            }
            if capacity >= last {
                return Err(Error::TooManyDifferences { capacity }.into());
            }
            capacity = capacity.saturating_mul(2).clamp(1, last);
        }
    }

    /// The sum of the differences along its branches.
    pub fn weight(&self) -> usize {
        self.branches.iter().map(|b| b.difference.len()).sum()
    }
}

/// The pairs that have decoded so far, with no cycle among them.
struct Forest {
    /// Two sets are connected if they have the same label.
    labels: Vec<usize>,
    links: Vec<Branch>,
    /// For each set, the positions of the links that touch it.
    touching: Vec<Vec<usize>>,
}

/// The difference between the set where a walk began, on the left, and the set that it has reached.
type Drift = HashMap<Element, Side>;

impl Forest {
    fn new(sets: usize) -> Self {
        Self {
            labels: (0..sets).collect(),
            links: Vec::new(),
            touching: vec![Vec::new(); sets],
        }
    }

    /// Links the sets that these sketches can connect. Which links it keeps depends on the order in
    /// which threads finish, but which sets they connect does not.
    fn grow(&mut self, sketches: &[Checked]) -> Result<(), Error> {
        let shared = Mutex::new(self);
        let forest = || shared.lock().unwrap_or_else(PoisonError::into_inner);
        pairs::positions(sketches.len()).try_for_each(|(from, to)| {
            if forest().connects(from, to) {
                return Ok(());
            }
            if let Some(difference) = Difference::between(&sketches[from], &sketches[to])? {
                forest().link(Branch {
                    from,
                    to,
                    difference,
                });
            }
            Ok(())
        })
    }

    fn connects(&self, a: usize, b: usize) -> bool {
        self.labels[a] == self.labels[b]
    }

    /// Adds a link, unless it would close a cycle.
    fn link(&mut self, link: Branch) {
        if self.connects(link.from, link.to) {
            return;
        }
        let kept = self.labels[link.from];
        let dropped = self.labels[link.to];
        for label in self.labels.iter_mut().filter(|label| **label == dropped) {
            *label = kept;
        }
        self.touching[link.from].push(self.links.len());
        self.touching[link.to].push(self.links.len());
        self.links.push(link);
    }

    fn lightest_tree(&self, root: usize) -> Vec<Branch> {
        let sets = self.labels.len();
        let edges = minimum_spanning_tree(sets, root, |from| {
            let mut distances = vec![0; sets];
            self.walk(from, |set, drift| distances[set] = drift.len() as u64);
            distances
        });
        let branches = edges.iter().map(|edge| Branch {
            from: edge.from,
            to: edge.to,
            difference: self.difference(edge.from, edge.to),
        });
        branches.collect()
    }

    fn difference(&self, left: usize, right: usize) -> Difference {
        let mut difference = Difference::default();
        self.walk(left, |set, drift| {
            if set == right {
                drift
                    .iter()
                    .for_each(|(&x, &side)| difference.push(x, side));
            }
        });
        difference.only_left.sort_unstable();
        difference.only_right.sort_unstable();
        difference
    }

    /// Visits the other sets that are connected to `start`, crossing each link once each way.
    fn walk(&self, start: usize, mut visit: impl FnMut(usize, &Drift)) {
        let mut drift = Drift::new();
        // Each step of the path: the set, the link that led to it, and its links not yet tried.
        let mut path = vec![(start, None, self.touching[start].iter())];
        while let Some((set, entry, untried)) = path.last_mut() {
            if let Some(&link) = untried.find(|&&link| Some(link) != *entry) {
                let next = self.cross(link, *set, &mut drift);
                visit(next, &drift);
                path.push((next, Some(link), self.touching[next].iter()));
            } else if let Some((set, Some(entry), _)) = path.pop() {
                self.cross(entry, set, &mut drift);
            }
        }
    }

    /// Moves `drift` from `set` to the other end of a link, and returns that end.
    fn cross(&self, link: usize, set: usize, drift: &mut Drift) -> usize {
        let link = &self.links[link];
        let (left, right) = (&link.difference.only_left, &link.difference.only_right);
        let (next, lost, gained) = if set == link.from {
            (link.to, left, right)
        } else {
            (link.from, right, left)
        };
        for (elements, side) in [(lost, Side::Left), (gained, Side::Right)] {
            for &element in elements {
                if drift.remove(&element).is_none() {
                    drift.insert(element, side);
                }
            }
        }
        next
    }
}
