//! What a second thread gains in peeling a million elements.

use std::time::Instant;

use anyhow::{Result, ensure};
use rand_chacha::ChaCha8Rng;
use rocksync_sketch::{IbltLayout, IbltSketch, Params};

use super::sample::Sample;

const ELEMENTS: usize = 1_000_000;
const REPEATS: usize = 15;

pub(crate) fn figure(rng: &mut ChaCha8Rng) -> Result<String> {
    let params = Params::new(ELEMENTS);
    let sample = Sample::new(rng, ELEMENTS, 64);
    let mut sketch = IbltSketch::new(params, IbltLayout::smallest(params)?)?;
    sample.add_to(&mut sketch)?;
    let rounds = sketch.peel(1)?.rounds;

    // The two take turns, so that both meet the same noise.
    let mut times = [Vec::new(), Vec::new()];
    for _ in 0..REPEATS {
        for (threads, times) in (1..).zip(&mut times) {
            let start = Instant::now();
            let peeled = sketch.peel(threads)?;
            times.push(start.elapsed().as_secs_f64() * 1e3);
            ensure!(
                sample.is(&peeled.elements),
                "a peel listed the wrong elements"
            );
            ensure!(peeled.rounds == rounds, "the threads changed the rounds");
        }
    }
    // Another program takes more from two threads than from one, so each is judged by its best.
    let [one, two] = times.map(|times| times.into_iter().fold(f64::INFINITY, f64::min));
    Ok(format!(
        "Two threads peel a million elements, in {rounds} rounds, {:.2} times as fast as one: \
         {two:.0} ms against {one:.0} ms, each the best of {REPEATS}.",
        one / two
    ))
}
