use std::collections::BTreeSet;

use itertools::Itertools;
use rand::Rng;
use rand::seq::{IteratorRandom, SliceRandom};
use rocksync_sketch::many::{Difference, DifferenceTree, Encoding, all_pairs};
use rocksync_sketch::{
    Bch, Checked, Element, Error, Iblt, IbltLayout, IbltSketch, Params, Scheme, Sketch,
};

use crate::{assert_golden, elements, refused, resealed, rng};

type Set = BTreeSet<Element>;

/// Sets that each descend from an earlier one by up to `step` changes.
fn lineage(rng: &mut impl Rng, count: usize, step: usize) -> Vec<Set> {
    let mut sets = vec![Set::from_iter(elements(1..=150))];
    while sets.len() < count {
        let mut set = sets[rng.random_range(0..sets.len())].clone();
        let changes = rng.random_range(0..=step);
        for element in elements((1..=300).choose_multiple(rng, changes)) {
            if !set.remove(&element) {
                set.insert(element);
            }
        }
        sets.push(set);
    }
    sets.shuffle(rng);
    sets
}

fn sketch(scheme: &dyn Scheme, set: &Set, params: Params) -> Result<Checked, Error> {
    let mut sketch = Checked::new(scheme, params)?;
    sketch.add(&set.iter().copied().collect_vec())?;
    Ok(sketch)
}

fn difference(left: &Set, right: &Set) -> Difference {
    Difference {
        only_left: left.difference(right).copied().collect(),
        only_right: right.difference(left).copied().collect(),
    }
}

/// The fewest elements in any order of the sets, each after the first taken from its nearest
/// predecessor. `first` is the cost of the first.
fn best_order(sets: &[Set], first: impl Fn(&Set) -> usize) -> usize {
    let distances = sets.iter().cartesian_product(sets);
    let distances = distances.map(|(a, b)| (a ^ b).len()).collect_vec();
    let cost = |order: Vec<usize>| {
        let distance = |a: usize, b: usize| distances[order[a] * sets.len() + order[b]];
        let nearest = |at| (0..at).map(|earlier| distance(earlier, at)).min().unwrap();
        first(&sets[order[0]]) + (1..order.len()).map(nearest).sum::<usize>()
    };
    (0..sets.len())
        .permutations(sets.len())
        .map(cost)
        .min()
        .unwrap()
}

#[test]
fn each_pair_is_exact_or_said_to_be_too_large() {
    let mut sets = lineage(&mut rng(), 7, 10);
    sets.push(elements(1000..2000).into_iter().collect());
    let sketches = sets.iter().map(|set| sketch(&Iblt, set, Params::new(60)));
    let pairs = all_pairs(&sketches.collect::<Result<Vec<_>, _>>().unwrap()).unwrap();
    let found = pairs.into_iter().map(|p| (p.left, p.right, p.difference));
    let expected = (0..8).tuple_combinations().map(|(left, right)| {
        let difference = (right < 7).then(|| difference(&sets[left], &sets[right]));
        (left, right, difference)
    });
    itertools::assert_equal(found, expected);
}

#[test]
fn the_tree_is_minimal_even_where_decodes_often_fail() {
    let mut rng = rng();
    for trial in 0..60 {
        let sets = lineage(&mut rng, 6, 40);
        let mut fetched = Vec::new();
        let tree = DifferenceTree::find(6, trial % 6, 1..=1 << 12, |set, capacity| {
            fetched.push((capacity, set));
            sketch(
                &Iblt,
                &sets[set],
                Params::new(capacity).with_failure_bits(0),
            )
        })
        .unwrap();
        assert_eq!(tree.weight(), best_order(&sets, |_| 0));
        let mut reached = BTreeSet::from([trial % 6]);
        for branch in &tree.branches {
            assert!(reached.contains(&branch.from) && reached.insert(branch.to));
            let expected = difference(&sets[branch.from], &sets[branch.to]);
            assert_eq!(branch.difference, expected);
        }
        let capacities = (0..=tree.capacity.ilog2()).map(|doublings| 1 << doublings);
        itertools::assert_equal(fetched, capacities.cartesian_product(0..6));
    }
}

/// The rounds that a difference needs in the two-round layout, where nothing limits them.
fn rounds_needed(left: &Set, right: &Set, params: Params) -> Option<usize> {
    let layout = IbltLayout::for_rounds(params, 2).unwrap();
    let mut sketch = IbltSketch::new(params, layout).unwrap();
    sketch
        .add(&(left ^ right).into_iter().collect_vec())
        .unwrap();
    sketch.peel(1).ok().map(|peeled| peeled.rounds)
}

#[test]
fn under_two_rounds_exactly_the_pairs_that_need_no_more_decode() {
    let sets = lineage(&mut rng(), 16, 40);
    let scheme = Iblt::in_rounds(2).unwrap();
    let params = Params::new(20);
    let sketches = sets.iter().map(|set| sketch(&scheme, set, params).unwrap());
    let mut needed = BTreeSet::new();
    for pair in all_pairs(&sketches.collect_vec()).unwrap() {
        let left = &sets[pair.left];
        let right = &sets[pair.right];
        let rounds = rounds_needed(left, right, params);
        let in_time = rounds.filter(|&rounds| rounds <= 2);
        assert_eq!(pair.difference, in_time.map(|_| difference(left, right)));
        needed.extend(rounds);
    }
    assert!(needed.contains(&2) && needed.contains(&3), "{needed:?}");
}

#[test]
fn under_two_rounds_the_tree_is_found_at_the_first_capacity_that_connects_the_sets() {
    let mut rng = rng();
    let scheme = Iblt::in_rounds(2).unwrap();
    for _ in 0..30 {
        let sets = lineage(&mut rng, 6, 60);
        let connects = |&capacity: &usize| {
            let mut reached = BTreeSet::from([0]);
            for (from, to) in (0..6).flat_map(|_| (0..6).cartesian_product(0..6)) {
                let rounds = || rounds_needed(&sets[from], &sets[to], Params::new(capacity));
                if reached.contains(&from) && rounds().is_some_and(|rounds| rounds <= 2) {
                    reached.insert(to);
                }
            }
            reached.len() == 6
        };
        let tree = DifferenceTree::find(6, 0, 1..=1 << 12, |set, capacity| {
            sketch(&scheme, &sets[set], Params::new(capacity))
        })
        .unwrap();
        assert_eq!(tree.weight(), best_order(&sets, |_| 0));
        let first = (0..=12).map(|doublings| 1 << doublings).find(connects);
        assert_eq!(Some(tree.capacity), first);
    }
}

#[test]
fn the_tree_is_the_same_on_any_number_of_threads() {
    let sets = lineage(&mut rng(), 60, 4);
    let on = |threads| {
        let pool = rayon::ThreadPoolBuilder::new().num_threads(threads).build();
        pool.unwrap().install(|| Encoding::new(&sets).unwrap())
    };
    let expected = on(1);
    assert_eq!(expected.decode(), sets);
    for threads in [2, 5, 16] {
        assert_eq!(on(threads), expected);
    }
}

#[test]
fn what_cannot_be_compared_is_refused() {
    let sets = [1..3, 1..500].map(|range| Set::from_iter(elements(range)));
    let find = |scheme: &dyn Scheme, root, last| {
        DifferenceTree::find(2, root, 4..=last, |set, capacity| {
            sketch(scheme, &sets[set], Params::new(capacity))
        })
    };
    let too_small = Error::TooManyDifferences { capacity: 20 };
    assert_eq!(find(&Iblt, 0, 20), Err(too_small));
    assert_eq!(refused(find(&Iblt, 2, 1000)), "root");
    assert_eq!(refused(find(&Bch, 0, 1000)), "scheme");
    assert_eq!(refused(Encoding::with_scheme(&sets, &Bch)), "scheme");
    let unlike = [4, 8].map(|capacity| sketch(&Iblt, &sets[0], Params::new(capacity)).unwrap());
    assert_eq!(refused(all_pairs(&unlike)), "capacity");
}

#[test]
fn no_order_encodes_in_fewer_elements_and_decoding_restores_the_sets() {
    let mut rng = rng();
    for count in (1..=6).cycle().take(30) {
        let sets = lineage(&mut rng, count, 120);
        let bytes = Encoding::new(&sets).unwrap().to_bytes();
        let encoding = Encoding::from_bytes(&bytes).unwrap();
        assert_eq!(encoding.elements(), best_order(&sets, Set::len));
        assert_eq!(encoding.decode(), sets);
        let in_two_rounds = Encoding::with_scheme(&sets, &Iblt::in_rounds(2).unwrap());
        assert_eq!(in_two_rounds.as_ref(), Ok(&encoding));
        for position in 0..=count {
            assert_eq!(encoding.set(position).as_ref(), sets.get(position));
        }
    }
    for sets in [vec![], vec![Set::new(); 3]] {
        let bytes = Encoding::new(&sets).unwrap().to_bytes();
        assert_eq!(Encoding::from_bytes(&bytes).unwrap().decode(), sets);
    }
}

fn small_encoding() -> Vec<u8> {
    let sets = [1..5, 2..5, 2..7].map(|range| Set::from_iter(elements(range)));
    Encoding::new(&sets).unwrap().to_bytes()
}

#[test]
fn a_damaged_encoding_is_refused_and_a_forged_one_is_harmless() {
    let bytes = small_encoding();
    for at in 0..bytes.len() {
        assert!(Encoding::from_bytes(&bytes[..at]).is_err());
        for flip in [1, 2, 3, 0x80] {
            let mut damaged = bytes.clone();
            damaged[at] ^= flip;
            assert!(Encoding::from_bytes(&damaged).is_err());
            if let Ok(forged) = Encoding::from_bytes(&resealed(damaged)) {
                let one_by_one = (0..3).map(|position| forged.set(position).unwrap());
                assert_eq!(forged.decode(), one_by_one.collect_vec());
            }
        }
    }
}

#[test]
fn the_bytes_never_change() {
    let actual = [("three-sets".to_owned(), small_encoding())];
    assert_golden(include_str!("golden/encoding.txt"), actual);
}
