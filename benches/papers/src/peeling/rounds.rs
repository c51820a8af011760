//! "Parallel Peeling of Invertible Bloom Lookup Tables in a Constant Number of Rounds".

use anyhow::{Context, Result};
use rand::Rng;
use rand_chacha::ChaCha8Rng;
use rocksync_sketch::{IbltLayout, IbltSketch, Params};

use super::sample::Sample;
use crate::claim::Claim;
use rocksync_plot::{Axis, Curve, Plot};

const THRESHOLD: f64 = 1.443;

/// The paper's table of c·n·log2(n) cells.
fn layout(n: usize, c: f64) -> Result<IbltLayout> {
    Ok(IbltLayout::new(
        n.ilog2() as usize,
        (c * n as f64) as usize,
    )?)
}

/// In how many of `trials` tables `n` elements are not listed within `rounds`.
fn failures(
    rng: &mut ChaCha8Rng,
    n: usize,
    layout: IbltLayout,
    rounds: usize,
    trials: usize,
) -> Result<usize> {
    let sample = Sample::new(rng, n, 64);
    let mut failures = 0;
    for _ in 0..trials {
        let mut sketch = IbltSketch::new(Params::new(n).with_seed(rng.random()), layout)?;
        sample.add_to(&mut sketch)?;
        let in_time = (sketch.peel(1))
            .is_ok_and(|peeled| peeled.rounds <= rounds && sample.is(&peeled.elements));
        failures += usize::from(!in_time);
    }
    Ok(failures)
}

/// Whether a count is within three standard deviations of a bound on its mean.
fn is_within(count: usize, bound: f64) -> bool {
    count as f64 <= bound + 3.0 * bound.sqrt()
}

pub(super) fn plot(rng: &mut ChaCha8Rng) -> Result<Plot> {
    let mut curves = Vec::new();
    for (n, trials) in [(64, 1000), (512, 250), (4096, 60)] {
        let mut points = Vec::new();
        for c in (10..=22).map(|tenths| f64::from(tenths) / 10.0) {
            let failures = failures(rng, n, layout(n, c)?, 1, trials)?;
            points.push((c, 1.0 - failures as f64 / trials as f64));
        }
        curves.push(Curve {
            label: format!("n = {n}"),
            points,
        });
    }
    Ok(Plot {
        title: "Peeling n elements in one round".to_owned(),
        x: Axis::new(
            "c, in c·n·log2(n) cells",
            &[1.0, 1.2, 1.4, 1.6, 1.8, 2.0, 2.2],
            |c| format!("{c:.1}"),
        ),
        y: Axis::shares("peels that take one round"),
        curves,
        threshold: Some(THRESHOLD),
    })
}

pub(crate) fn claims(rng: &mut ChaCha8Rng) -> Result<Vec<Claim>> {
    let mut claims = Vec::new();
    for curve in &plot(rng)?.curves[1..] {
        let midpoint = curve.midpoint().context("the curve never rises")?;
        claims.push(Claim {
            statement: format!("c at which half of peels take one round, {}", curve.label),
            paper: format!("slightly over {THRESHOLD}"),
            ours: format!("{midpoint:.3}"),
            holds: (midpoint / THRESHOLD - 1.0).abs() < 0.1,
        });
    }
    for (n, trials) in [(64, 128_000), (256, 25_600), (1024, 5120)] {
        let failures = failures(rng, n, layout(n, 3.5)?, 1, trials)?;
        claims.push(Claim {
            statement: format!("one round fails in {trials} trials, c = 3.5, n = {n}"),
            paper: format!(
                "at most {} ± {:.0}",
                trials / n,
                ((trials / n) as f64).sqrt()
            ),
            ours: failures.to_string(),
            holds: is_within(failures, (trials / n) as f64),
        });
    }

    let (n, trials) = (1024, 4096);
    let one = failures(rng, n, layout(n, 1.0)?, 1, trials)?;
    let two = failures(rng, n, layout(n, 1.0)?, 2, trials)?;
    claims.push(Claim {
        statement: format!("two rounds fail in {trials} trials, c = 1, n = {n}"),
        paper: "negligibly often".to_owned(),
        ours: format!("{two}; one round, {one}"),
        holds: two == 0,
    });
    for k in 1..=3 {
        let layout = IbltLayout::for_rounds(Params::new(n), k + 1)?;
        let failures = failures(rng, n, layout, k + 1, trials)?;
        claims.push(Claim {
            statement: format!(
                "k + 1 rounds fail in {trials} trials, sized for 2^-10, k = {k}, n = {n}"
            ),
            paper: format!("O(n·log2(n)^(1/{k})) cells"),
            ours: format!(
                "{failures}, with {:.1}·n cells",
                layout.cells() as f64 / n as f64
            ),
            holds: is_within(failures, 4.0),
        });
    }
    Ok(claims)
}
