//! The applications of parallel peeling: all pairs, the spanning tree and the difference encoding.

use std::collections::BTreeSet;
use std::num::NonZeroU64;

use anyhow::Result;
use itertools::Itertools;
use rand::Rng;
use rand::seq::IteratorRandom;
use rand_chacha::ChaCha8Rng;
use rocksync_sketch::many::{DifferenceTree, Encoding, all_pairs};
use rocksync_sketch::{
    Checked, Element, Error, Iblt, IbltLayout, IbltSketch, Params, Scheme, Sketch,
};

use crate::claim::Claim;

const SETS: usize = 24;
const SET_SIZE: usize = 10_000;
/// The most elements that a set swaps with its parent's.
const SWAPS: usize = 100;
const FIRST_CAPACITY: usize = 8;
/// The rounds of peeling in theorems 4 and 5.
const ROUNDS: usize = 2;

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
    let tree_edges = kruskal(&edges);
    let weight = tree_edges.iter().sum();
    // The sets are connected by the edges up to this weight.
    let bottleneck = tree_edges.last().copied().unwrap_or(1);
    let in_rounds = Iblt::in_rounds(ROUNDS)?;
    let mut claims = Vec::new();
    for scheme in [&Iblt as &dyn Scheme, &in_rounds] {
        for mut claim in [
            pairs(scheme, &sets, largest)?,
            tree(scheme, &sets, weight)?,
            encoding(scheme, &sets, weight)?,
        ] {
            claim.statement = format!("`{}`, {}", scheme.name(), claim.statement);
            claims.push(claim);
        }
    }
    claims.push(rounds_of_pairs(&sets, largest)?);
    claims.push(rounds_of_tree(&in_rounds, &sets, bottleneck)?);
    Ok(claims)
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

/// The weights in a minimum spanning tree, from edges in ascending order.
fn kruskal(edges: &[(usize, usize, usize)]) -> Vec<usize> {
    let mut component: [usize; SETS] = std::array::from_fn(|set| set);
    let mut weights = Vec::new();
    for &(weight, a, b) in edges {
        let (a, b) = (component[a], component[b]);
        if a != b {
            component = component.map(|c| if c == a { b } else { c });
            weights.push(weight);
        }
    }
    weights
}

fn params(capacity: usize) -> Params {
    Params::new(capacity).with_failure_bits(20)
}

fn sketch(scheme: &dyn Scheme, set: &Set, capacity: usize) -> Result<Checked, Error> {
    let mut sketch = Checked::new(scheme, params(capacity))?;
    sketch.add(&set.iter().copied().collect_vec())?;
    Ok(sketch)
}

fn pairs(scheme: &dyn Scheme, sets: &[Set], capacity: usize) -> Result<Claim> {
    let sketches: Vec<_> = sets
        .iter()
        .map(|set| sketch(scheme, set, capacity))
        .try_collect()?;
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

/// Peels with no limit, to count the rounds that the pairs need.
fn rounds_of_pairs(sets: &[Set], capacity: usize) -> Result<Claim> {
    let params = params(capacity);
    let most_rounds = |layout| {
        let mut most = 0;
        for (left, right) in sets.iter().tuple_combinations() {
            let mut sketch = IbltSketch::new(params, layout)?;
            sketch.add(&left.difference(right).copied().collect_vec())?;
            sketch.remove(&right.difference(left).copied().collect_vec())?;
            most = most.max(sketch.peel(1)?.rounds);
        }
        Ok::<_, Error>(most)
    };
    let bounded = IbltLayout::for_rounds(params, ROUNDS)?;
    let smallest = IbltLayout::smallest(params)?;
    let rounds = most_rounds(bounded)?;
    Ok(Claim {
        statement: "theorem 4: the rounds of the slowest pair".to_owned(),
        paper: format!("at most {ROUNDS}"),
        ours: format!(
            "{rounds} in {} cells; `iblt` takes {} in {}",
            bounded.cells(),
            most_rounds(smallest)?,
            smallest.cells()
        ),
        holds: rounds <= ROUNDS,
    })
}

fn tree(scheme: &dyn Scheme, sets: &[Set], weight: usize) -> Result<Claim> {
    let mut asked = Vec::new();
    let tree = DifferenceTree::find(SETS, 0, FIRST_CAPACITY..=SET_SIZE, |set, capacity| {
        asked.push(capacity);
        sketch(scheme, &sets[set], capacity)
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

/// Under `scheme`, which stops a decode after [`ROUNDS`], each capacity takes no more than those.
fn rounds_of_tree(scheme: &dyn Scheme, sets: &[Set], bottleneck: usize) -> Result<Claim> {
    let rounds_up_to = |capacity: usize| {
        let doublings = capacity
            .div_ceil(FIRST_CAPACITY)
            .next_power_of_two()
            .ilog2();
        ROUNDS * (doublings as usize + 1)
    };
    let tree = DifferenceTree::find(SETS, 0, FIRST_CAPACITY..=SET_SIZE, |set, capacity| {
        sketch(scheme, &sets[set], capacity)
    })?;
    let rounds = rounds_up_to(tree.capacity);
    let bound = rounds_up_to(bottleneck);
    Ok(Claim {
        statement: "theorem 5: the rounds to connect the sets".to_owned(),
        paper: format!("at most {bound}, for n = {bottleneck}"),
        ours: format!("at most {rounds}, at capacity {}", tree.capacity),
        holds: rounds <= bound,
    })
}

fn encoding(scheme: &dyn Scheme, sets: &[Set], weight: usize) -> Result<Claim> {
    let encoding = Encoding::with_scheme(sets, scheme)?;
    let restored = Encoding::from_bytes(&encoding.to_bytes())?.decode() == sets;
    Ok(Claim {
        statement: "lemma 1: the encoding is one set and that tree".to_owned(),
        paper: format!("{} elements", SET_SIZE + weight),
        ours: format!("{}, in place of {}", encoding.elements(), SETS * SET_SIZE),
        holds: restored && encoding.elements() == SET_SIZE + weight,
    })
}
