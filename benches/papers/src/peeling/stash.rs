//! "Better Space-Time-Robustness Trade-Offs for Set Reconciliation": what a stash mends.

use anyhow::Result;
use rand::Rng;
use rand_chacha::ChaCha8Rng;
use rocksync_sketch::{Params, Scheme, Signed, Stash, Xor};

use super::sample::Sample;
use crate::claim::Claim;
use rocksync_plot::{Axis, Curve, Plot};

const ELEMENTS: usize = 32;
const CELLS: usize = 72;
const SIZES: [usize; 7] = [0, 2, 4, 6, 8, 10, 12];
const TRIALS_PER_SAMPLE: usize = 1000;

/// How one scheme fared with each size of stash.
#[derive(Default)]
struct Outcomes {
    trials: usize,
    failures: [usize; SIZES.len()],
    /// Lists with a wrong element or side.
    wrong: usize,
    /// Lists that left a side untold.
    unsided: usize,
}

impl Outcomes {
    fn measure<S: Scheme>(
        rng: &mut ChaCha8Rng,
        trials: usize,
        with_stash: impl Fn(usize) -> S,
    ) -> Result<Self> {
        let mut outcomes = Self {
            trials,
            ..Self::default()
        };
        for _ in 0..trials / TRIALS_PER_SAMPLE {
            let sample = Sample::new(rng, ELEMENTS, 64);
            for _ in 0..TRIALS_PER_SAMPLE {
                let params = Params::new(ELEMENTS).with_seed(rng.random());
                // The peel is the same at every size, so a stash that mends it ends the trial.
                for (failures, size) in outcomes.failures.iter_mut().zip(SIZES) {
                    let Some(list) = sample.decode(&with_stash(size), params)? else {
                        *failures += 1;
                        continue;
                    };
                    outcomes.wrong += usize::from(!sample.is(&list));
                    outcomes.unsided += usize::from(list.iter().any(|found| found.side.is_none()));
                    break;
                }
            }
        }
        Ok(outcomes)
    }

    fn curve(&self, label: &str) -> Curve {
        let seen = SIZES
            .into_iter()
            .zip(self.failures)
            .filter(|point| point.1 > 0);
        let point =
            |(size, failures)| (size as f64, (failures as f64 / self.trials as f64).log10());
        Curve {
            label: label.to_owned(),
            points: seen.map(point).collect(),
        }
    }

    fn claim_of_decay(&self, name: &str) -> Claim {
        // The theorem gives no constant. We ask for half a bit an element, at every size.
        let mut sizes = SIZES.into_iter().zip(self.failures);
        let halves = sizes.all(|(size, failures)| failures << (size / 2) <= self.failures[0]);
        let failures = self
            .failures
            .map(|failures| failures.to_string())
            .join(", ");
        Claim {
            statement: format!(
                "`{name}` failures in {} at that size, for r = 0, 2, ..., 12",
                self.trials
            ),
            paper: "2^-Ω(r)".to_owned(),
            ours: failures,
            holds: halves && self.failures[0] >= 40 && self.wrong == 0,
        }
    }
}

fn measure(rng: &mut ChaCha8Rng) -> Result<[Outcomes; 2]> {
    Ok([
        Outcomes::measure(rng, 1_000_000, |size| Stash::with_shape(CELLS, size))?,
        Outcomes::measure(rng, 300_000, |size| Signed::with_shape(CELLS, size))?,
    ])
}

pub(super) fn plot(rng: &mut ChaCha8Rng) -> Result<Plot> {
    let [stash, signed] = measure(rng)?;
    let powers = [-6.0, -5.0, -4.0, -3.0, -2.0, -1.0];
    Ok(Plot {
        title: format!("A stash mends failed peels: {ELEMENTS} elements in {CELLS} cells"),
        x: Axis::new(
            "r: elements in the stash",
            &SIZES.map(|size| size as f64),
            |size| size.to_string(),
        ),
        y: Axis::new("share of decodes that fail", &powers, |power| {
            format!("1e{power}")
        }),
        curves: vec![stash.curve("stash"), signed.curve("signed")],
        threshold: None,
    })
}

pub(crate) fn claims(rng: &mut ChaCha8Rng) -> Result<Vec<Claim>> {
    let [stash, signed] = measure(rng)?;
    let xor = Outcomes::measure(rng, 100_000, |_| Xor::with_cells(CELLS))?;
    let xor_rate = xor.failures[0] as f64 / xor.trials as f64;
    let never = signed.failures[SIZES.len() - 1];
    Ok(vec![
        Claim {
            statement: format!(
                "`xor` fails at least once in 100 with {ELEMENTS} elements in {CELLS} cells"
            ),
            paper: "Õ(1/n)".to_owned(),
            ours: format!("{:.2}%", xor_rate * 100.0),
            holds: xor_rate >= 0.01,
        },
        stash.claim_of_decay("stash"),
        signed.claim_of_decay("signed"),
        Claim {
            statement: "`signed` lists with a wrong or missing side".to_owned(),
            paper: "none".to_owned(),
            ours: format!(
                "{} of {}, of which {} needed the stash",
                signed.wrong + signed.unsided,
                signed.trials - never,
                signed.failures[0] - never
            ),
            holds: signed.wrong + signed.unsided == 0 && signed.failures[0] > never,
        },
    ])
}
