//! What each method adds to a write.

use std::path::Path;

use anyhow::Result;
use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};

use super::Args;
use super::subject::{Method, Subject};
use crate::meter::{Ratios, cpu_time, timed, wait_until_idle};
use crate::workload::{VALUE_LEN, fill_value, key};

/// The first is the baseline.
const METHODS: [Method; 4] = [
    Method::Plain,
    Method::Rocksync,
    Method::TreeOnDisk,
    Method::TreeInMemory,
];
const BATCH_ROWS: [u64; 2] = [1, 100];

#[derive(Clone, Copy, Default)]
struct Run {
    writer_rate: f64,
    cpu_micros: f64,
}

/// Overwrites rows at random. The same seed gives the same writes.
fn overwrite(subject: &mut Subject, args: &Args, batch_rows: u64, seed: u64) -> Result<Run> {
    let mut rng = SmallRng::seed_from_u64(seed);
    let mut batch = Vec::new();
    let batches = args.writes / batch_rows;
    let cpu_before = cpu_time()?;
    let ((), seconds) = timed(|| {
        (0..batches).try_for_each(|_| {
            batch.clear();
            for _ in 0..batch_rows {
                let mut value = [0; VALUE_LEN];
                fill_value(&mut rng, &mut value);
                batch.push((key(rng.random_range(0..args.rows)), Some(value)));
            }
            subject.write(&batch)
        })
    })?;
    subject.settle()?;
    wait_until_idle()?;
    let writes = (batches * batch_rows) as f64;
    Ok(Run {
        writer_rate: writes / seconds,
        cpu_micros: (cpu_time()? - cpu_before).as_secs_f64() * 1e6 / writes,
    })
}

pub(super) fn run(template: &Path, args: &Args) -> Result<()> {
    let subjects = METHODS.map(|method| Subject::copy(template, args.rows, method));
    let mut subjects = subjects.into_iter().collect::<Result<Vec<_>>>()?;
    wait_until_idle()?;
    println!("| rows a batch | method | writer's rate over plain | CPU over plain | CPU a row |");
    println!("| ---: | --- | ---: | ---: | ---: |");
    for batch_rows in BATCH_ROWS {
        let mut rounds = Vec::new();
        for round in 0..args.rounds {
            let mut runs = [Run::default(); METHODS.len()];
            // A different method goes first in each round.
            for turn in 0..METHODS.len() {
                let at = (turn + round as usize) % METHODS.len();
                let seed = batch_rows << 32 | round;
                runs[at] = overwrite(&mut subjects[at], args, batch_rows, seed)?;
            }
            rounds.push(runs);
        }
        for (at, method) in METHODS.into_iter().enumerate() {
            let mut rate = Ratios::default();
            let mut cpu = Ratios::default();
            for runs in &rounds {
                rate.push(runs[0].writer_rate, runs[at].writer_rate);
                cpu.push(runs[0].cpu_micros, runs[at].cpu_micros);
            }
            println!(
                "| {batch_rows} | {} | {rate} | {cpu} | {:.1} µs |",
                method.name(),
                cpu.ours()
            );
        }
    }
    Ok(())
}
