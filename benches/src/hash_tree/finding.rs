//! What each method pays to find a planted difference.

use std::path::Path;

use anyhow::{Result, ensure};
use rand::rngs::SmallRng;
use rand::seq::SliceRandom;
use rand::{Rng, SeedableRng};
use rocksync::DifferenceKind;

use super::Args;
use super::index::Key;
use super::subject::{Method, Subject, Write};
use crate::meter::{median, timed, wait_until_idle};
use crate::workload::key;

const DIFFS: usize = 5;

/// Writes that make the left replica differ, and the difference that they must show as.
struct Planted {
    writes: Vec<Write>,
    difference: Vec<(Key, DifferenceKind)>,
}

impl Planted {
    /// Changes a third of `rows`, deletes a third, and adds a new row for each of the rest.
    fn new(rows: &[u64], first_new_row: u64, rng: &mut SmallRng) -> Self {
        let mut writes = Vec::new();
        let mut difference = Vec::new();
        for (at, &row) in rows.iter().enumerate() {
            let (key, kind) = match at % 3 {
                0 => (key(row), DifferenceKind::Changed),
                1 => (key(row), DifferenceKind::OnlyRight),
                _ => (key(first_new_row + row), DifferenceKind::OnlyLeft),
            };
            let is_put = kind != DifferenceKind::OnlyRight;
            writes.push((key, is_put.then(|| rng.random())));
            difference.push((key, kind));
        }
        difference.sort_unstable();
        Self { writes, difference }
    }
}

struct Sample {
    bytes: u64,
    round_trips: u64,
    seconds: f64,
}

/// One line of the table.
struct Line {
    differing: usize,
    method: String,
    samples: Vec<Sample>,
}

fn measure(template: &Path, args: &Args, method: Method) -> Result<Vec<Line>> {
    let mut left = Subject::copy(template, args.rows, method)?;
    let mut right = Subject::copy(template, args.rows, method)?;
    let fan_outs = match method {
        Method::Rocksync => &[0][..],
        _ => &args.fan_out,
    };
    // Every method gets the same differences, and no row is used twice.
    let mut rng = SmallRng::seed_from_u64(1);
    let mut unused: Vec<u64> = (0..args.rows).collect();
    unused.shuffle(&mut rng);
    wait_until_idle()?;

    let mut lines = Vec::new();
    for &differing in &args.differing {
        let first_line = lines.len();
        lines.extend(fan_outs.iter().map(|fan_out| Line {
            differing,
            method: match method {
                Method::Rocksync => method.name().into(),
                _ => format!("{}, fan-out {fan_out}", method.name()),
            },
            samples: Vec::new(),
        }));
        for _ in 0..DIFFS {
            let rows = unused.split_off(unused.len() - differing);
            let planted = Planted::new(&rows, args.rows, &mut rng);
            left.write(&planted.writes)?;
            left.catch_up()?;
            // Whichever went first would warm the caches for the rest, so one run is not timed.
            left.diff(&right, fan_outs[0])?;
            for (line, &fan_out) in lines[first_line..].iter_mut().zip(fan_outs) {
                let (found, seconds) = timed(|| left.diff(&right, fan_out))?;
                let is_right = found.rows == planted.difference;
                ensure!(is_right, "{} found the wrong rows", line.method);
                line.samples.push(Sample {
                    bytes: found.bytes,
                    round_trips: found.round_trips,
                    seconds,
                });
            }
            right.write(&planted.writes)?;
            right.catch_up()?;
        }
    }
    Ok(lines)
}

pub(super) fn run(template: &Path, args: &Args) -> Result<()> {
    let needed = (args.differing.iter()).map(|&rows| rows as u128 * DIFFS as u128);
    let needed: u128 = needed.sum();
    ensure!(
        needed <= args.rows.into(),
        "these differences need --rows {needed} or more"
    );
    let mut lines = Vec::new();
    for method in [Method::Rocksync, Method::TreeOnDisk, Method::TreeInMemory] {
        lines.extend(measure(template, args, method)?);
    }
    lines.sort_by_key(|line| line.differing);
    println!("| differing rows | method | bytes | round trips | time |");
    println!("| ---: | --- | ---: | ---: | ---: |");
    for line in lines {
        let of = |figure: fn(&Sample) -> f64| median(line.samples.iter().map(figure));
        println!(
            "| {} | {} | {} | {} | {:.3} ms |",
            line.differing,
            line.method,
            of(|sample| sample.bytes as f64),
            of(|sample| sample.round_trips as f64),
            of(|sample| sample.seconds * 1e3),
        );
    }
    Ok(())
}
