//! "Reconciling Similar Sets of Data": the records come back, and the message has the paper's size.

use std::collections::BTreeSet;

use anyhow::Result;
use rand::Rng;
use rand::seq::index;
use rand_chacha::ChaCha8Rng;
use rocksync_sketch::Error;
use rocksync_sketch::similar::{Promise, RecordSketch};

use crate::claim::Claim;

/// How far above the paper's size a message may be, with its header and digest.
const SLACK: f64 = 1.25;
const TRIALS: usize = 20;
const ID_LEN: usize = 8;

type Records = BTreeSet<Vec<u8>>;

pub(crate) fn claims(rng: &mut ChaCha8Rng) -> Result<Vec<Claim>> {
    let bytes: Vec<_> = (0..=255).map(|byte| vec![byte]).collect();
    let with_ids = itertools::iproduct!(0..3, 0..32).map(|(id, body)| vec![id, body]);
    let mut claims = vec![
        exhaustive(&Promise::one_block(1, 4, 2), &bytes, "all 256")?,
        exhaustive(
            &Promise::one_block(2, 2, 1).with_blocks(2, 0..1),
            &with_ids.collect::<Vec<_>>(),
            "3 ids × 32 bodies",
        )?,
    ];
    for (n, h, l) in [(4096, 2, 4), (4096, 8, 4), (4096, 32, 8), (65536, 16, 16)] {
        claims.push(one_block(rng, &Promise::one_block(n / 8, h, l))?);
    }
    claims.push(worst_size()?);
    for (n, t, h, l, wins) in [
        (4096, 2, 16, 4, true),
        (4096, 4, 8, 4, true),
        (4096, 16, 2, 4, true),
        (4096, 16, 1, 4, false),
        (512, 4, 2, 24, false),
    ] {
        let promise = Promise::one_block(n / 8, h, l).with_blocks(t, 0..ID_LEN);
        claims.push(blocks(rng, &promise, wins)?);
    }
    claims.push(outside(rng)?);
    Ok(claims)
}

/// n, t, h and ℓ.
fn symbols(promise: &Promise) -> [f64; 4] {
    let n = 8 * promise.record_len;
    [n, promise.blocks, promise.block_size, promise.distance].map(|value| value as f64)
}

fn label(promise: &Promise) -> String {
    let [n, t, h, l] = symbols(promise);
    format!("({t}, {h}, {l}), n = {n}")
}

/// Equation 6.
fn one_block_bits(promise: &Promise) -> f64 {
    let [n, _, h, l] = symbols(promise);
    n + (h - 1.0) * l * (n.log2() + 1.0)
}

fn general_bits(promise: &Promise) -> f64 {
    let [n, t, h, _] = symbols(promise);
    t * h * (n + 1.0)
}

fn message_bits(promise: &Promise) -> Result<f64> {
    Ok(8.0 * RecordSketch::new(promise)?.to_bytes().len() as f64)
}

fn decode(empty: &RecordSketch, records: &Records) -> Result<Records, Error> {
    let mut sketch = empty.clone();
    records.iter().try_for_each(|record| sketch.add(record))?;
    Ok(sketch.decode()?.into_iter().collect())
}

/// Whether `records` keep the promise with `new` among them.
fn admits(promise: &Promise, records: &Records, new: &[u8]) -> bool {
    let id = |record: &[u8]| record[promise.id.clone()].to_vec();
    let distance =
        |old: &[u8]| -> u32 { old.iter().zip(new).map(|(a, b)| (a ^ b).count_ones()).sum() };
    let ids: BTreeSet<_> = records.iter().map(|r| id(r)).chain([id(new)]).collect();
    let block: Vec<_> = records.iter().filter(|old| id(old) == id(new)).collect();
    ids.len() <= promise.blocks
        && block.len() < promise.block_size
        && (block.iter()).all(|old| distance(old) as usize <= promise.distance)
}

fn exhaustive(promise: &Promise, universe: &[Vec<u8>], described: &str) -> Result<Claim> {
    let empty = RecordSketch::new(promise)?;
    let (mut sets, mut exact) = (0, 0);
    // Each set, with the later records that could still join it.
    let mut pending = vec![(Records::new(), universe.iter().collect::<Vec<_>>())];
    while let Some((records, later)) = pending.pop() {
        sets += 1;
        exact += usize::from(decode(&empty, &records).is_ok_and(|found| found == records));
        for (at, &new) in later.iter().enumerate() {
            let mut grown = records.clone();
            grown.insert(new.clone());
            let rest = later[at + 1..].iter().copied();
            let rest = rest.filter(|next| admits(promise, &grown, next)).collect();
            pending.push((grown, rest));
        }
    }
    Ok(Claim {
        statement: format!("{}: every set from {described}", label(promise)),
        paper: "decodes".to_owned(),
        ours: format!("{exact} of {sets} do"),
        holds: exact == sets,
    })
}

/// Full blocks of records, each `radius` bits from its block's middle.
fn random_blocks(rng: &mut ChaCha8Rng, promise: &Promise, radius: usize) -> Records {
    let mut records = Records::new();
    for _ in 0..promise.blocks {
        let mut middle = vec![0; promise.record_len];
        rng.fill(&mut middle[..]);
        for _ in 0..promise.block_size {
            let mut record = middle.clone();
            let body = &mut record[promise.id.end..];
            for bit in index::sample(rng, 8 * body.len(), radius) {
                body[bit / 8] ^= 1 << (bit % 8);
            }
            records.insert(record);
        }
    }
    records
}

fn always_decodes(rng: &mut ChaCha8Rng, promise: &Promise) -> Result<bool> {
    let empty = RecordSketch::new(promise)?;
    Ok((0..TRIALS).all(|_| {
        let records = random_blocks(rng, promise, promise.distance / 2);
        decode(&empty, &records) == Ok(records)
    }))
}

fn one_block(rng: &mut ChaCha8Rng, promise: &Promise) -> Result<Claim> {
    let (paper, ours) = (one_block_bits(promise), message_bits(promise)?);
    Ok(Claim {
        statement: format!("{}: message size", label(promise)),
        paper: format!("{paper} bits; general {}", general_bits(promise)),
        ours: format!("{ours} bits, {:.2}x", ours / paper),
        holds: ours <= SLACK * paper && always_decodes(rng, promise)?,
    })
}

/// The paper's scheme exists only where the weights fit beside a syndrome in a record (claim 1).
fn worst_size() -> Result<Claim> {
    let (mut worst, mut at) = (0.0, String::new());
    let sizes = (1..=16).chain([24, 32, 64, 128, 256]);
    for (h, l) in itertools::iproduct!(sizes, 1..=38) {
        let promise = Promise::one_block(512, h, l);
        let ratio = message_bits(&promise)? / one_block_bits(&promise);
        if (h + 1) * l * 12 <= 4096 && ratio > worst {
            (worst, at) = (ratio, format!("h = {h}, ℓ = {l}"));
        }
    }
    Ok(Claim {
        statement: "(1, h, ℓ), n = 4096, h to 256, ℓ to 38: message size".to_owned(),
        paper: "n + (h−1)·ℓ·(lg n + 1)".to_owned(),
        ours: format!("at worst {worst:.2}x, at {at}"),
        holds: worst <= SLACK,
    })
}

fn blocks(rng: &mut ChaCha8Rng, promise: &Promise, wins: bool) -> Result<Claim> {
    let [n, t, h, l] = symbols(promise);
    // Claim 6.
    let paper = t * t * n + 2.0 * t * h * (l + t) * n.log2();
    let (general, ours) = (general_bits(promise), message_bits(promise)?);
    let verdict = if wins { "beats" } else { "loses to" };
    Ok(Claim {
        statement: format!("{}: {verdict} a general scheme", label(promise)),
        paper: format!("{paper} bits; general {general}"),
        ours: format!("{ours} bits, {:.2}x general", ours / general),
        holds: (ours < general) == wins && ours <= SLACK * paper && always_decodes(rng, promise)?,
    })
}

fn outside(rng: &mut ChaCha8Rng) -> Result<Claim> {
    const EACH: usize = 200;
    let promise = |t, h| Promise::one_block(512, h, 4).with_blocks(t, 0..ID_LEN);
    let empty = RecordSketch::new(&promise(2, 2))?;
    let mut detected = 0;
    for (t, h, radius) in [(3, 2, 2), (2, 3, 2), (2, 2, 5)] {
        for _ in 0..EACH {
            let records = random_blocks(rng, &promise(t, h), radius);
            detected += usize::from(decode(&empty, &records) == Err(Error::OutsidePromise));
        }
    }
    Ok(Claim {
        statement: "too many blocks, records or bits is an error".to_owned(),
        paper: "not detected".to_owned(),
        ours: format!("{detected} of {} detected", 3 * EACH),
        holds: detected == 3 * EACH,
    })
}
