//! Times rocksync's sketches beside minisketch's CLMUL path, at 64 bits, in one run.
//!
//! Run it from this folder, with `cargo run --release`. An argument keeps to one table: `update`,
//! `decode`, `parts` or `schemes`. It fails if a decode is wrong.

#[cfg(test)]
mod agreement;
mod peer;
mod timing;
mod workload;

use anyhow::{Result, bail};
use rand::SeedableRng;
use rand::rngs::StdRng;
use rocksync_sketch::{Bch, Params, Registry, Scheme};

use timing::{race, show};
use workload::Workload;

/// Measures and prints a table.
type Table = fn(&mut StdRng) -> Result<()>;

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
    for (name, table) in TABLES.into_iter().filter(|(name, _)| chosen(name)) {
        println!("\n### {name}\n");
        table(&mut StdRng::seed_from_u64(1))?;
    }
    Ok(())
}

fn header(columns: &[&str]) {
    println!(
        "| {} |\n|{}",
        columns.join(" | "),
        " --- |".repeat(columns.len())
    );
}

fn update(rng: &mut StdRng) -> Result<()> {
    header(&[
        "capacity",
        "minisketch",
        "`bch`, 1 a call",
        "8 a call",
        "100 a call",
    ]);
    for capacity in [32, 128, 1024] {
        let work = Workload::new(rng, Params::new(capacity), 1, 4000);
        let [theirs, ours @ ..] = race([
            work.peer_updates()?,
            work.updates(&Bch, 1)?,
            work.updates(&Bch, 8)?,
            work.updates(&Bch, 100)?,
        ])?;
        let cells = ours.map(|ours| format!("{} ({:.1}x)", show(ours), theirs / ours));
        println!("| {capacity} | {} | {} |", show(theirs), cells.join(" | "));
    }
    Ok(())
}

fn decode(rng: &mut StdRng) -> Result<()> {
    header(&["elements", "minisketch", "`bch`", "ratio"]);
    for len in [32, 128, 1024, 4096] {
        let work = Workload::new(rng, Params::new(len), (2048 / len).max(1), len);
        let [theirs, ours] = race([work.peer_decodes()?, work.decodes(&Bch)?])?;
        println!(
            "| {len} | {} | {} | {:.0}x |",
            show(theirs),
            show(ours),
            theirs / ours
        );
    }
    Ok(())
}

/// The sizes that an exchange decodes, and the largest there is.
fn parts(rng: &mut StdRng) -> Result<()> {
    header(&[
        "capacity",
        "decode when full",
        "an element",
        "refuse when overfull",
    ]);
    for len in [4, 8, 12, 16, 20, 24, 32, 40, Bch::MAX_CAPACITY] {
        let params = Params::new(len);
        let sets = (8192 / len).max(1);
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
    Ok(())
}

/// The other schemes, at a capacity that suits them.
fn schemes(rng: &mut StdRng) -> Result<()> {
    const LEN: usize = 10_000;
    header(&["scheme", "update", "decode, an element"]);
    let work = Workload::new(rng, Params::new(LEN), 8, LEN);
    for scheme in Registry::default()
        .iter()
        .filter(|scheme| scheme.name() != Bch.name())
    {
        let [update, decode] = race([work.updates(&**scheme, LEN)?, work.decodes(&**scheme)?])?;
        println!(
            "| `{}` | {} | {} |",
            scheme.name(),
            show(update),
            show(decode / LEN as f64)
        );
    }
    Ok(())
}
