//! Peeling in rounds.

use std::collections::BTreeSet;

use rand::Rng;
use rocksync_sketch::{
    Checked, Element, Error, Iblt, IbltLayout, IbltSketch, Params, Registry, Side, Sketch,
};

use crate::sample::{Sample, rng};

fn sketch(sample: &Sample, params: Params, layout: IbltLayout) -> IbltSketch {
    let mut sketch = IbltSketch::new(params, layout).unwrap();
    sample.add_to(&mut sketch);
    sketch
}

/// The rounds that the paper's figure 1 takes, on sets of cells. `None` if it gets stuck.
fn plain_rounds(elements: &[Element], params: Params, layout: IbltLayout) -> Option<usize> {
    let cells_of = |&element: &Element| -> BTreeSet<usize> {
        let mut alone = IbltSketch::new(params, layout).unwrap();
        alone.add(&[element]).unwrap();
        let bytes = alone.to_bytes();
        (0..layout.cells())
            .filter(|cell| bytes[13 * cell] == 1)
            .collect()
    };
    let mut left: Vec<_> = elements.iter().map(cells_of).collect();
    let mut rounds = 0;
    while !left.is_empty() {
        let mut counts = vec![0; layout.cells()];
        left.iter().flatten().for_each(|&cell| counts[cell] += 1);
        let before = left.len();
        left.retain(|cells| cells.iter().all(|&cell| counts[cell] > 1));
        if left.len() == before {
            return None;
        }
        rounds += 1;
    }
    Some(rounds)
}

#[test]
fn rounds_are_those_of_the_papers_algorithm() {
    let (rng, mut seen) = (&mut rng(1), BTreeSet::new());
    for len in (0..60).cycle().take(240) {
        let params = Params::new(60).with_seed(rng.random());
        let layout = IbltLayout::new(rng.random_range(1..6), rng.random_range(15..40)).unwrap();
        let sample = Sample::new(rng, len, 64);
        let all = [sample.on(Side::Left), sample.on(Side::Right)].concat();
        let expected = plain_rounds(&all, params, layout);
        for threads in [1, 3] {
            let peeled = sketch(&sample, params, layout).peel(threads).ok();
            assert_eq!(peeled.as_ref().map(|peeled| peeled.rounds), expected);
            assert!(peeled.is_none_or(|peeled| peeled.elements == sample.listed_by("iblt")));
        }
        seen.insert(expected);
    }
    assert!(seen.contains(&None) && seen.len() > 7, "{seen:?}");
}

#[test]
fn any_number_of_threads_gives_the_same_result() {
    let params = Params::new(110_000);
    let (sample, layout) = (
        Sample::new(&mut rng(2), 110_000, 64),
        IbltLayout::smallest(params).unwrap(),
    );
    let mut sketch = sketch(&sample, params, layout);
    let expected = sketch.peel(1).unwrap();
    assert_eq!(expected.elements, sample.listed_by("iblt"));
    assert_eq!(sketch.decode().unwrap(), expected.elements);
    for threads in [2, 3, 7, 40] {
        assert_eq!(sketch.peel(threads).unwrap(), expected);
    }

    Sample::new(&mut rng(3), 11_000, 64).add_to(&mut sketch);
    for threads in [1, 2, 7] {
        assert_eq!(
            sketch.peel(threads),
            Err(Error::TooManyDifferences { capacity: 110_000 })
        );
    }
}

#[test]
fn a_layout_for_some_rounds_peels_within_them() {
    let rng = &mut rng(4);
    for capacity in [1, 3, 20, 300] {
        let params = Params::new(capacity).with_failure_bits(5);
        let sample = Sample::new(rng, capacity, 64);
        for rounds in [1, 2, 3, 6, 64] {
            let layout = IbltLayout::for_rounds(params, rounds).unwrap();
            let is_late = |&seed: &u64| {
                let peeled = sketch(&sample, params.with_seed(seed), layout).peel(1);
                !peeled.is_ok_and(|peeled| peeled.rounds <= rounds)
            };
            // One round is sized with no slack: 20 on average, and this allows three deviations.
            let late = (0..640).filter(is_late).count();
            assert!(late <= 33, "{late} late at {capacity} in {rounds} rounds");
        }
    }
}

#[test]
fn a_checked_sketch_decodes_exactly_what_peels_within_its_schemes_rounds() {
    let rng = &mut rng(5);
    for limit in 1..=3 {
        let scheme = Iblt::in_rounds(limit).unwrap();
        let mut needed = BTreeSet::new();
        for len in 0..120 {
            let params = Params::new(20).with_seed(rng.random());
            let layout = IbltLayout::for_rounds(params, limit).unwrap();
            let sample = Sample::new(rng, len, 64);
            let mut sketch = Checked::new(&scheme, params).unwrap();
            sketch.add(&sample.on(Side::Left)).unwrap();
            sketch.remove(&sample.on(Side::Right)).unwrap();

            let all = [sample.on(Side::Left), sample.on(Side::Right)].concat();
            let rounds = plain_rounds(&all, params, layout);
            let expected = match rounds {
                Some(rounds) if rounds <= limit => Ok(sample.listed_by("iblt")),
                _ => Err(Error::TooManyDifferences { capacity: 20 }),
            };
            assert_eq!(sketch.decode(), expected, "{rounds:?} of {limit} rounds");
            let read = Checked::read_as(&scheme, params, &sketch.to_bytes()).unwrap();
            assert_eq!(read.decode(), expected);
            needed.extend(rounds);
        }
        assert!(needed.contains(&limit) && needed.contains(&(limit + 1)));
    }
}

#[test]
fn the_bytes_of_a_checked_sketch_name_its_rounds() {
    let params = Params::new(10);
    let scheme = Iblt::in_rounds(2).unwrap();
    let mut sketch = Checked::new(&scheme, params).unwrap();
    let mut registry = Registry::default();
    assert!(matches!(
        Checked::read(&registry, &sketch.to_bytes()),
        Err(Error::UnknownScheme { name, .. }) if name == "iblt-rounds-2"
    ));
    registry.register(scheme).unwrap();
    let read = Checked::read(&registry, &sketch.to_bytes()).unwrap();
    assert_eq!(sketch.subtract(&read), Ok(()));
    assert!(matches!(
        sketch.subtract(&Checked::new(&Iblt, params).unwrap()),
        Err(Error::Mismatch {
            setting: "scheme",
            ..
        })
    ));
}

#[test]
fn one_round_failing_once_in_n_takes_no_more_than_the_papers_cells() {
    let layout = IbltLayout::for_rounds(Params::new(1 << 16).with_failure_bits(16), 1).unwrap();
    let constant = layout.cells() as f64 / f64::from(16 << 16);
    assert!(
        layout.tables() >= 16 && (1.443..3.5).contains(&constant),
        "{layout}"
    );
}

#[test]
fn bad_layouts_and_thread_counts_are_refused() {
    let (params, layout) = (Params::new(5), IbltLayout::new(3, 8).unwrap());
    for (tables, width) in [(0, 1), (65, 1), (3, 0), (3, usize::MAX)] {
        assert!(IbltLayout::new(tables, width).is_err());
    }
    assert!(IbltLayout::for_rounds(params, 0).is_err());
    assert!(Iblt::in_rounds(0).is_err() && Iblt::in_rounds(65).is_err());
    let mut sketch = IbltSketch::new(params, layout).unwrap();
    assert!(sketch.peel(0).is_err() && sketch.peel(257).is_err());
    let other = IbltSketch::new(params, IbltLayout::new(4, 6).unwrap()).unwrap();
    assert!(matches!(
        sketch.merge(&other),
        Err(Error::Mismatch {
            setting: "layout",
            ..
        })
    ));
}
