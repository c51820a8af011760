//! Times rocksync's sketches beside minisketch's CLMUL path, at 64 bits, in one run.
//!
//! Run it from this folder, with `cargo run --release`. An argument keeps to one table: `update`,
//! `decode`, `parts` or `schemes`. It fails if a decode is wrong or a target is missed.

#[cfg(test)]
mod agreement;
mod peer;
mod timing;
mod workload;

use anyhow::{Result, bail, ensure};
use rand::SeedableRng;
use rand::rngs::StdRng;
use rocksync_sketch::{Bch, Params, Registry, Scheme};

use timing::{race, show};
use workload::Workload;

/// Prints a table, and says whether its targets were met.
type Table = fn(&mut StdRng) -> Result<bool>;

const TABLES: [(&str, Table); 4] = [
    ("update", update),
    ("decode", decode),
    ("parts", parts),
    ("schemes", schemes),
];

fn main() -> Result<()> {
    let only = std::env::args().nth(1);
    let chosen = |name: &str| only.as_deref().is_none_or(|only| only == name);
    if !TABLES.iter().any(|(name, _)| chosen(name)) {
        bail!(
            "no such table; choose one of {:?}",
            TABLES.map(|(name, _)| name)
        );
    }
    let mut met = true;
    for (name, table) in TABLES.into_iter().filter(|(name, _)| chosen(name)) {
        println!("\n### {name}\n");
        met &= table(&mut StdRng::seed_from_u64(1))?;
    }
    ensure!(met, "a target was missed");
    Ok(())
}

fn verdict(met: bool) -> &'static str {
    if met { "met" } else { "MISSED" }
}

fn header(columns: &[&str]) {
    println!(
        "| {} |\n|{}",
        columns.join(" | "),
        " --- |".repeat(columns.len())
    );
}

fn update(rng: &mut StdRng) -> Result<bool> {
    const TARGET: f64 = 4.0;
    header(&[
        "capacity",
        "minisketch",
        "`bch`, 1 a call",
        "8 a call",
        "100 a call",
        "target",
    ]);
    let mut all_met = true;
    for capacity in [32, 128, 1024] {
        let work = Workload::new(rng, Params::new(capacity), 1, 4000);
        let [theirs, ours @ ..] = race([
            work.peer_updates()?,
            work.updates(&Bch, 1)?,
            work.updates(&Bch, 8)?,
            work.updates(&Bch, 100)?,
        ])?;
        let met = ours.iter().all(|ours| theirs / ours >= TARGET);
        let cells = ours.map(|ours| format!("{} ({:.1}x)", show(ours), theirs / ours));
        println!(
            "| {capacity} | {} | {} | {TARGET}x, {} |",
            show(theirs),
            cells.join(" | "),
            verdict(met)
        );
        all_met &= met;
    }
    Ok(all_met)
}

fn decode(rng: &mut StdRng) -> Result<bool> {
    header(&["elements", "minisketch", "`bch`", "ratio", "target"]);
    let mut all_met = true;
    for (len, target) in [(32, 2.0), (128, 4.0), (1024, 4.0), (4096, 4.0)] {
        let work = Workload::new(rng, Params::new(len), (2048 / len).max(1), len);
        let [theirs, ours] = race([work.peer_decodes()?, work.decodes(&Bch)?])?;
        let met = theirs / ours >= target;
        println!(
            "| {len} | {} | {} | {:.0}x | {target}x, {} |",
            show(theirs),
            show(ours),
            theirs / ours,
            verdict(met)
        );
        all_met &= met;
    }
    Ok(all_met)
}

/// The sizes that an exchange decodes, and the largest there is.
fn parts(rng: &mut StdRng) -> Result<bool> {
    header(&[
        "capacity",
        "decode when full",
        "an element",
        "refuse when overfull",
    ]);
    for len in [4, 8, 12, 16, 20, 24, 32, 40, Bch::MAX_CAPACITY] {
        let (params, sets) = (Params::new(len), (8192 / len).max(1));
        let full = Workload::new(rng, params, sets, len);
        let overfull = Workload::new(rng, params, sets, len + 5);
        let [decode, refuse] = race([full.decodes(&Bch)?, overfull.refusals(&Bch)?])?;
        println!(
            "| {len} | {} | {} | {} |",
            show(decode),
            show(decode / len as f64),
            show(refuse)
        );
    }
    Ok(true)
}

/// The other schemes, scaled to a machine where minisketch updates capacity 32 in 160 ns.
fn schemes(rng: &mut StdRng) -> Result<bool> {
    const LEN: usize = 10_000;
    header(&[
        "scheme",
        "update",
        "decode, an element",
        "scaled update",
        "scaled decode",
        "targets",
    ]);
    let yardstick = Workload::new(rng, Params::new(32), 1, LEN);
    let work = Workload::new(rng, Params::new(LEN), 8, LEN);
    let mut all_met = true;
    for scheme in Registry::default()
        .iter()
        .filter(|scheme| scheme.name() != Bch.name())
    {
        let (update_target, decode_target) = match scheme.name() {
            "signed" => (1e-6, 1e-6),
            _ => (30e-9, 200e-9),
        };
        let [theirs, update, decode] = race([
            yardstick.peer_updates()?,
            work.updates(&**scheme, LEN)?,
            work.decodes(&**scheme)?,
        ])?;
        let (scale, decode) = (160e-9 / theirs, decode / LEN as f64);
        let met = update * scale < update_target && decode * scale < decode_target;
        let cells = [update, decode, update * scale, decode * scale].map(show);
        println!(
            "| `{}` | {} | {} and {}, {} |",
            scheme.name(),
            cells.join(" | "),
            show(update_target),
            show(decode_target),
            verdict(met)
        );
        all_met &= met;
    }
    Ok(all_met)
}
