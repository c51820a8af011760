//! What a second thread gains in peeling a million elements.

use std::time::Instant;

use anyhow::{Result, ensure};
use rand_chacha::ChaCha8Rng;
use rocksync_sketch::{IbltLayout, IbltSketch, Params, Sketch};

use super::sample::Sample;
use crate::claim::Claim;

const ELEMENTS: usize = 1_000_000;
const REPEATS: usize = 9;

pub(crate) fn claims(rng: &mut ChaCha8Rng) -> Result<Vec<Claim>> {
    let params = Params::new(ELEMENTS);
    let sample = Sample::new(rng, ELEMENTS, 64);
    let mut sketch = IbltSketch::new(params, IbltLayout::smallest(params)?)?;
    sample.add_to(&mut sketch)?;
    let rounds = sketch.peel(1)?.rounds;

    // With one thread in its pool, a decode peels cell by cell.
    let lone = rayon::ThreadPoolBuilder::new().num_threads(1).build()?;
    let ways: [&dyn Fn() -> _; 3] = [
        &|| lone.install(|| sketch.decode()),
        &|| sketch.peel(1).map(|peeled| peeled.elements),
        &|| sketch.peel(2).map(|peeled| peeled.elements),
    ];
    let mut times = [const { Vec::new() }; 3];
    for _ in 0..REPEATS {
        for (way, times) in ways.iter().zip(&mut times) {
            let start = Instant::now();
            let list = way()?;
            times.push(start.elapsed());
            ensure!(sample.is(&list), "a peel listed the wrong elements");
        }
    }
    let [in_turn, one, two] = times.map(|mut times| {
        times.sort_unstable();
        times[REPEATS / 2].as_secs_f64() * 1e3
    });
    let claim = |baseline: &str, time: f64, target: f64| Claim {
        statement: format!(
            "a million elements in {rounds} rounds on two threads, against {baseline}"
        ),
        paper: format!("no figure; our target is {target}x"),
        ours: format!("{:.2}x: {two:.0} ms against {time:.0} ms", time / two),
        holds: time / two >= target,
    };
    Ok(vec![
        claim("one thread", one, 1.5),
        claim("one thread with no rounds", in_turn, 1.0),
    ])
}
