//! The bytes and time of each scheme, for docs/schemes.md.

use std::hint::black_box;
use std::io::Write;
use std::time::{Duration, Instant};

use anyhow::Result;
use rand_chacha::ChaCha8Rng;
use rocksync_sketch::{Params, Registry};

use super::sample::Sample;

/// The mean nanoseconds of `work`, over a twentieth of a second.
fn nanoseconds(mut work: impl FnMut() -> Result<()>) -> Result<f64> {
    let (start, mut runs) = (Instant::now(), 0u32);
    while start.elapsed() < Duration::from_millis(50) {
        let batch = runs / 4 + 1;
        (0..batch).try_for_each(|_| work())?;
        runs += batch;
    }
    Ok(start.elapsed().as_secs_f64() * 1e9 / f64::from(runs))
}

pub(crate) fn write_table(out: &mut impl Write, rng: &mut ChaCha8Rng) -> Result<()> {
    writeln!(
        out,
        "| scheme | capacity | bytes an element | update, ns | lone update, ns | decode, ns an element | make, ns | read, ns | merge, ns |"
    )?;
    writeln!(out, "|{}", " --- |".repeat(9))?;
    for scheme in Registry::default().iter() {
        for capacity in [32, 1000, 10_000] {
            let (params, len) = (Params::new(capacity), capacity as f64);
            // Several sets, or the processor would learn a small decode's branches by heart.
            let mut full = Vec::new();
            for _ in 0..10_000 / capacity {
                let mut sketch = scheme.empty(params)?;
                Sample::new(rng, capacity, 64).add_to(&mut *sketch)?;
                full.push(sketch);
            }
            let (sample, bytes) = (Sample::new(rng, capacity, 64), full[0].to_bytes());
            let mut sketch = scheme.empty(params)?;
            let mut sketches = full.iter().cycle();
            let mut elements = sample.left.chunks(1).cycle();
            let times = [
                nanoseconds(|| sample.add_to(&mut *sketch))? / len,
                nanoseconds(|| Ok(sketch.add(elements.next().unwrap_or_default())?))?,
                nanoseconds(|| {
                    black_box(sketches.next().map(|sketch| sketch.decode()));
                    Ok(())
                })? / len,
                nanoseconds(|| Ok(black_box(scheme.empty(params)).map(drop)?))?,
                nanoseconds(|| Ok(black_box(scheme.read(params, &bytes)).map(drop)?))?,
                nanoseconds(|| Ok(sketch.merge(&*full[0])?))?,
            ];
            let times = times.map(|time| format!("{time:.0}")).join(" | ");
            let (name, size) = (scheme.name(), bytes.len() as f64 / len);
            writeln!(out, "| `{name}` | {capacity} | {size:.1} | {times} |")?;
        }
    }
    Ok(())
}
