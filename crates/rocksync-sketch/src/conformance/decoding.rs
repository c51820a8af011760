//! Decoding, within the capacity and beyond it.

use super::trial::{Outcome, Trial, ensure};
use crate::{Decoded, Element, Error, Side, Sketch};

const DECODES: usize = 48;
/// How often a sound scheme may fail the check by bad luck.
const FALSE_ALARM: f64 = 1e-7;

pub(super) fn capacity(trial: &mut Trial<'_>) -> Outcome {
    let capacity = trial.params.capacity;
    let mut misses = 0;
    for turn in 0..DECODES {
        // A failure probability is over the choice of seed, so each decode has its own if it can.
        let reseeded = trial.params.with_seed(trial.random());
        let params = match trial.scheme.encoded_len(reseeded) {
            Ok(_) if turn > 0 => reseeded,
            _ => trial.params,
        };
        let len = if turn % 2 == 0 {
            capacity
        } else {
            trial.up_to(capacity)
        };
        let set = trial.set(len);
        let (left, right) = set.split_at(trial.up_to(set.len()));
        let mut sketch = trial.scheme.empty(params)?;
        sketch.add(left)?;
        sketch.remove(right)?;
        match sketch.decode() {
            Ok(list) if is_exact(&list, left, right) => {}
            Ok(_) | Err(Error::TooManyDifferences { .. }) => misses += 1,
            Err(other) => return Err(other.into()),
        }
    }
    ensure(
        misses <= tolerated_misses(trial.params.failure_bits),
        &format!("{misses} of {DECODES} decodes failed, or had wrong elements, order or sides"),
    )
}

/// The chance of more than n misses is below mean^(n+1) / (n+1)!.
fn tolerated_misses(failure_bits: u32) -> usize {
    let mean = DECODES as f64 * 0.5f64.powf(failure_bits.into());
    let mut chance = 1.0;
    let unlikely = (0..DECODES).find(|&misses| {
        chance *= mean / (misses + 1) as f64;
        chance < FALSE_ALARM
    });
    unlikely.unwrap_or(DECODES)
}

fn is_exact(list: &[Decoded], left: &[Element], right: &[Element]) -> bool {
    let left = left.iter().map(|&element| (element, Side::Left));
    let right = right.iter().map(|&element| (element, Side::Right));
    let mut expected: Vec<_> = left.chain(right).collect();
    expected.sort_unstable();
    list.len() == expected.len()
        && list.iter().zip(expected).all(|(decoded, (element, side))| {
            decoded.element == element && decoded.side.is_none_or(|told| told == side)
        })
}

pub(super) fn refusal(trial: &mut Trial<'_>) -> Outcome {
    let capacity = trial.params.capacity;
    for turn in 0..DECODES / 2 {
        let excess = if turn < 4 {
            turn
        } else {
            trial.up_to(8 * capacity + 100)
        };
        let set = trial.set(capacity + 1 + excess);
        let (left, right) = set.split_at(trial.up_to(set.len()));
        let sketch = trial.sketch(left, right)?;
        if !sketch
            .decode()
            .is_ok_and(|list| is_exact(&list, left, right))
        {
            refuses_or_explains(trial, &*sketch)?;
        }
    }
    Ok(())
}

/// No scheme can tell two sets with one sketch apart; that is the digest's work. It must still
/// never give a list that does not add up to the sketch, such as the part that it got through.
fn refuses_or_explains(trial: &Trial<'_>, sketch: &dyn Sketch) -> Outcome {
    let Some(list) = well_formed_decode(sketch)? else {
        return Ok(());
    };
    let mut rebuilt = trial.sketch(&[], &[])?;
    for decoded in list {
        match decoded.side {
            Some(Side::Right) => rebuilt.remove(&[decoded.element])?,
            _ => rebuilt.add(&[decoded.element])?,
        }
    }
    ensure(
        rebuilt.to_bytes() == sketch.to_bytes(),
        "a decode gave a list that does not add up to the sketch",
    )
}

/// A list of distinct elements that fit, in order, or `None` for too many differences.
pub(super) fn well_formed_decode(sketch: &dyn Sketch) -> Outcome<Option<Vec<Decoded>>> {
    let list = match sketch.decode() {
        Ok(list) => list,
        Err(Error::TooManyDifferences { .. }) => return Ok(None),
        Err(other) => return Err(format!("a decode failed with another error: {other}").into()),
    };
    let ascending = list.is_sorted_by(|a, b| a.element < b.element);
    ensure(ascending, "a list is out of order, or repeats an element")?;
    let largest = list.last().map(|decoded| decoded.element);
    sketch.params().check_elements(largest.as_slice())?;
    Ok(Some(list))
}
