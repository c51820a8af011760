//! The applications of parallel peeling: all pairs, the spanning tree and the difference encoding.

use std::collections::BTreeSet;
use std::num::NonZeroU64;

use anyhow::Result;
use itertools::Itertools;
use rand::Rng;
use rand::seq::IteratorRandom;
use rand_chacha::ChaCha8Rng;
use rocksync_sketch::many::{DifferenceTree, Encoding, all_pairs};
use rocksync_sketch::{Checked, Element, Error, Iblt, Params};

use crate::claim::Claim;

const SETS: usize = 24;
const SET_SIZE: usize = 10_000;
/// The most elements that a set swaps with its parent's.
const SWAPS: usize = 100;

type Set = BTreeSet<Element>;

pub(crate) fn claims(rng: &mut ChaCha8Rng) -> Result<Vec<Claim>> {
    let sets = lineage(rng);
    let distance = |(a, b): (usize, usize)| (sets[a].symmetric_difference(&sets[b]).count(), a, b);
    let edges: Vec<_> = (0..SETS)
        .tuple_combinations()
        .map(distance)
        .sorted()
        .collect();
    let largest = edges.last().map_or(1, |edge| edge.0);
    let weight = kruskal(&edges);
    Ok(vec![
        pairs(&sets, largest)?,
        tree(&sets, weight)?,
        encoding(&sets, weight)?,
    ])
}

fn lineage(rng: &mut ChaCha8Rng) -> Vec<Set> {
    let fresh = |rng: &mut ChaCha8Rng| Element::from(rng.random::<NonZeroU64>());
    let mut sets = vec![(0..SET_SIZE).map(|_| fresh(rng)).collect::<Set>()];
    while sets.len() < SETS {
        let mut child = sets[rng.random_range(0..sets.len())].clone();
        let swaps = rng.random_range(1..=SWAPS);
        for old in child.iter().copied().choose_multiple(rng, swaps) {
            child.remove(&old);
            child.insert(fresh(rng));
        }
        sets.push(child);
    }
    sets
}

/// The weight of a minimum spanning tree, from edges in ascending order.
fn kruskal(edges: &[(usize, usize, usize)]) -> usize {
    let mut component: [usize; SETS] = std::array::from_fn(|set| set);
    let mut total = 0;
    for &(weight, a, b) in edges {
        let (a, b) = (component[a], component[b]);
        if a != b {
            component = component.map(|c| if c == a { b } else { c });
            total += weight;
        }
    }
    total
}

fn sketch(set: &Set, capacity: usize) -> Result<Checked, Error> {
    let mut sketch = Checked::new(&Iblt, Params::new(capacity).with_failure_bits(20))?;
    sketch.add(&set.iter().copied().collect_vec())?;
    Ok(sketch)
}

fn pairs(sets: &[Set], capacity: usize) -> Result<Claim> {
    let sketches: Vec<_> = sets.iter().map(|set| sketch(set, capacity)).try_collect()?;
    let exact = all_pairs(&sketches)?.into_iter().filter(|pair| {
        let (left, right) = (&sets[pair.left], &sets[pair.right]);
        pair.difference.as_ref().is_some_and(|found| {
            left.difference(right).eq(&found.only_left)
                && right.difference(left).eq(&found.only_right)
        })
    });
    let (exact, all) = (exact.count(), SETS * (SETS - 1) / 2);
    Ok(Claim {
        statement: format!("theorem 4: signed differences of {SETS} sets of {SET_SIZE}"),
        paper: format!("{all} pairs from {SETS} sketches"),
        ours: format!("{exact} exact, from {} sketches", sketches.len()),
        holds: exact == all,
    })
}

fn tree(sets: &[Set], weight: usize) -> Result<Claim> {
    let mut asked = Vec::new();
    let tree = DifferenceTree::find(SETS, 0, 8..=SET_SIZE, |set, capacity| {
        asked.push(capacity);
        sketch(&sets[set], capacity)
    })?;
    let (sketches, capacities) = (asked.len(), asked.iter().unique().count());
    Ok(Claim {
        statement: "theorem 5: doubling finds the minimum spanning tree".to_owned(),
        paper: format!("weight {weight}, by brute force"),
        ours: format!(
            "weight {}; {sketches} sketches at {capacities} capacities",
            tree.weight()
        ),
        holds: tree.weight() == weight && sketches == SETS * capacities,
    })
}

fn encoding(sets: &[Set], weight: usize) -> Result<Claim> {
    let encoding = Encoding::new(sets)?;
    let restored = Encoding::from_bytes(&encoding.to_bytes())?.decode() == sets;
    Ok(Claim {
        statement: "lemma 1: the encoding is one set and that tree".to_owned(),
        paper: format!("{} elements", SET_SIZE + weight),
        ours: format!("{}, in place of {}", encoding.elements(), SETS * SET_SIZE),
        holds: restored && encoding.elements() == SET_SIZE + weight,
    })
}
