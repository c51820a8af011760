//! Bad input gets a typed error and changes nothing.

use super::decoding::well_formed_decode;
use super::trial::{Outcome, Trial, ensure};
use crate::{Element, Error, Iblt, Params, Scheme};

pub(super) fn mismatch(trial: &mut Trial<'_>) -> Outcome {
    let params = trial.params;
    let set = trial.set(params.capacity);
    let mut sketch = trial.sketch(&set, &[])?;
    let before = sketch.to_bytes();

    if let Some(wide) = 1u64.checked_shl(params.bits) {
        let batch = [set[0], Element::new(wide)?];
        for result in [sketch.add(&batch), sketch.remove(&batch[1..])] {
            let named =
                matches!(result, Err(Error::ElementTooWide { element, .. }) if element == wide);
            ensure(named, "an element that is too wide is not refused by name")?;
        }
    }

    let neighbours = [
        params.with_capacity(params.capacity + 1),
        params.with_bits(params.bits - 1),
        params.with_failure_bits(params.failure_bits ^ 1),
        params.with_seed(!params.seed),
    ];
    let mut strangers: Vec<_> = (neighbours.into_iter())
        .flat_map(|params| trial.scheme.empty(params))
        .collect();
    if trial.scheme.name() != Iblt.name() {
        strangers.push(Iblt.empty(Params::new(1))?);
    }
    for stranger in strangers {
        for result in [sketch.merge(&*stranger), sketch.subtract(&*stranger)] {
            let named = matches!(result, Err(Error::Mismatch { .. }));
            ensure(
                named,
                "a sketch with other settings is not refused as a mismatch",
            )?;
        }
    }
    ensure(
        sketch.to_bytes() == before,
        "a call that failed changed the sketch",
    )
}

pub(super) fn bad_input(trial: &mut Trial<'_>) -> Outcome {
    let (scheme, params) = (trial.scheme, trial.params);
    let set = trial.set(params.capacity.div_ceil(2));
    let bytes = trial.sketch(&set, &[])?.to_bytes();

    let longer = [&bytes[..], &[0]].concat();
    for wrong_len in [&[], &bytes[..bytes.len() - 1], &longer] {
        let refused = matches!(scheme.read(params, wrong_len), Err(Error::Malformed(_)));
        ensure(
            refused,
            "bytes of the wrong length are not refused as malformed",
        )?;
    }

    for turn in 0..24 {
        let mut damaged = bytes.clone();
        match turn % 4 {
            0 => damaged.fill_with(|| trial.random() as u8),
            1 => damaged[trial.up_to(bytes.len() - 1)] ^= 1 << trial.up_to(7),
            // These two leave elements in only some of their cells.
            2 => damaged[trial.up_to(bytes.len())..].fill(0),
            _ => damaged[..trial.up_to(bytes.len())].fill(0),
        }
        match scheme.read(params, &damaged) {
            Ok(sketch) => drop(well_formed_decode(&*sketch)?),
            Err(Error::Malformed(_)) => {}
            Err(other) => return Err(format!("damaged bytes gave another error: {other}").into()),
        }
    }

    let absurd = [
        params.with_capacity(0),
        params.with_capacity(usize::MAX / 2),
        params.with_capacity(usize::MAX),
        params.with_bits(0),
        params.with_bits(u32::MAX),
        params.with_failure_bits(u32::MAX),
    ];
    for params in absurd {
        let len = scheme.encoded_len(params);
        let refused = len == Ok(bytes.len()) || scheme.read(params, &bytes).is_err();
        ensure(
            refused,
            "bytes are read under settings that they do not fit",
        )?;
        let refused = len.is_ok() || scheme.empty(params).is_err();
        ensure(
            refused,
            "a sketch is made under settings that encoded_len refuses",
        )?;
    }
    Ok(())
}
