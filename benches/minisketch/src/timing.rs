use std::time::{Duration, Instant};

use anyhow::Result;

/// Does some work, and says how many operations that was.
pub type Runner<'a> = Box<dyn FnMut() -> Result<usize> + 'a>;

/// Each runner's median seconds an operation. They take turns, so that all meet the same noise.
pub fn race<const N: usize>(mut runners: [Runner; N]) -> Result<[f64; N]> {
    const BUDGET: Duration = Duration::from_millis(300);
    let mut samples = [const { Vec::new() }; N];
    let start = Instant::now();
    while start.elapsed() < BUDGET {
        for (runner, samples) in runners.iter_mut().zip(&mut samples) {
            let turn = Instant::now();
            let operations = runner()?;
            samples.push(turn.elapsed().as_secs_f64() / operations as f64);
        }
    }
    Ok(samples.map(|mut samples| {
        samples.sort_by(f64::total_cmp);
        samples[samples.len() / 2]
    }))
}

/// Seconds, in the unit that suits them.
pub fn show(seconds: f64) -> String {
    let (value, unit) = match seconds {
        ..1e-6 => (seconds * 1e9, "ns"),
        ..1e-3 => (seconds * 1e6, "µs"),
        ..1.0 => (seconds * 1e3, "ms"),
        _ => (seconds, "s"),
    };
    let decimals = usize::from(value < 20.0);
    format!("{value:.decimals$} {unit}")
}
