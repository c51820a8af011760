//! "Simple Set Sketching": the load up to which `xor` decodes.

use anyhow::{Context, Result};
use rand::Rng;
use rand_chacha::ChaCha8Rng;
use rocksync_sketch::{Params, Xor};

use super::sample::Sample;
use crate::claim::Claim;
use rocksync_plot::{Axis, Curve, Plot};

const THRESHOLD: f64 = 0.818;
/// Cells, and trials at each load.
const SIZES: [(usize, usize); 3] = [(1000, 400), (10_000, 60), (100_000, 12)];

/// The share of decodes that succeed at each load.
fn sweep(rng: &mut ChaCha8Rng, (cells, trials): (usize, usize)) -> Result<Curve> {
    let mut points = Vec::new();
    for thousandths in (740..=860).step_by(10).chain([815, 825]) {
        let len = cells * thousandths / 1000;
        let sample = Sample::new(rng, len, 64);
        let mut decoded = 0;
        for _ in 0..trials {
            let params = Params::new(len).with_seed(rng.random());
            let list = sample.decode(&Xor::with_cells(cells), params)?;
            decoded += usize::from(list.is_some_and(|list| sample.is(&list)));
        }
        points.push((thousandths as f64 / 1000.0, decoded as f64 / trials as f64));
    }
    points.sort_by(|a, b| a.0.total_cmp(&b.0));
    Ok(Curve {
        label: format!("{cells} cells"),
        points,
    })
}

pub(super) fn plot(rng: &mut ChaCha8Rng) -> Result<Plot> {
    let loads = [0.74, 0.76, 0.78, 0.80, 0.82, 0.84, 0.86];
    Ok(Plot {
        title: "xor decodes up to a load of 0.81".to_owned(),
        x: Axis::new("load: elements a cell", &loads, |load| format!("{load:.2}")),
        y: Axis::shares("decodes that succeed"),
        curves: SIZES
            .iter()
            .map(|&size| sweep(rng, size))
            .collect::<Result<_>>()?,
        threshold: Some(THRESHOLD),
    })
}

pub(crate) fn claims(rng: &mut ChaCha8Rng) -> Result<Vec<Claim>> {
    let largest = plot(rng)?.curves.pop().context("no sizes")?;
    let share = |keep: fn(f64) -> bool| {
        let kept: Vec<_> = largest
            .points
            .iter()
            .filter(|point| keep(point.0))
            .collect();
        kept.iter().map(|point| point.1).sum::<f64>() / kept.len() as f64
    };
    let (below, beyond) = (share(|load| load <= 0.81), share(|load| load >= 0.83));
    let midpoint = largest.midpoint().context("the curve never falls")?;
    let size = &largest.label;
    Ok(vec![
        Claim {
            statement: format!("decodes that succeed at loads 0.74 to 0.81, {size}"),
            paper: "nearly all".to_owned(),
            ours: format!("{:.0}%", below * 100.0),
            holds: below > 0.98,
        },
        Claim {
            statement: format!("decodes that succeed at loads 0.83 to 0.86, {size}"),
            paper: "nearly none".to_owned(),
            ours: format!("{:.0}%", beyond * 100.0),
            holds: beyond < 0.02,
        },
        Claim {
            statement: format!("the load at which half succeed, {size}"),
            paper: format!("{THRESHOLD}, or 1/1.222"),
            ours: format!("{midpoint:.3}"),
            holds: (midpoint - THRESHOLD).abs() < 0.005,
        },
    ])
}
