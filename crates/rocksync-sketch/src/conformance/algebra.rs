//! Sketches form a group, and their bytes are its elements.

use super::trial::{Outcome, Trial, ensure};
use crate::{Registry, Sketch};

const REPEATS: usize = 6;

fn same(left: &dyn Sketch, right: &dyn Sketch, otherwise: &str) -> Outcome {
    ensure(left.to_bytes() == right.to_bytes(), otherwise)
}

pub(super) fn identity(trial: &mut Trial<'_>) -> Outcome {
    Registry::check_name(trial.scheme.name())?;
    let empty = trial.scheme.empty(trial.params)?;
    ensure(
        empty.scheme() == trial.scheme.name(),
        "a sketch names another scheme",
    )?;
    ensure(
        empty.params() == trial.params,
        "a sketch reports other parameters",
    )?;
    ensure(empty.decode()?.is_empty(), "a new sketch is not empty")?;

    let mut copy = empty.boxed_clone();
    copy.add(&trial.set(1))?;
    ensure(
        copy.to_bytes() != empty.to_bytes(),
        "adding to a copy leaves it equal to its source",
    )?;
    same(
        &*copy.boxed_clone(),
        &*copy,
        "a copy differs from its source",
    )
}

pub(super) fn order(trial: &mut Trial<'_>) -> Outcome {
    for batch_len in [1, 2, 3, 7, 16, 65] {
        let mut set = trial.large_set();
        let at_once = trial.sketch(&set, &[])?;
        trial.shuffle(&mut set);
        let mut in_batches = trial.sketch(&[], &[])?;
        for batch in set.chunks(batch_len) {
            in_batches.add(batch)?;
        }
        same(
            &*at_once,
            &*in_batches,
            "one set in two orders gives two sketches",
        )?;
    }
    Ok(())
}

pub(super) fn inverse(trial: &mut Trial<'_>) -> Outcome {
    for _ in 0..REPEATS {
        let set = trial.large_set();
        let (kept, passing) = set.split_at(trial.up_to(set.len() - 1));
        let expected = trial.sketch(kept, &[])?;
        same(
            &*trial.sketch(&set, passing)?,
            &*expected,
            "removing does not undo adding",
        )?;
        let mut removed_first = trial.sketch(kept, passing)?;
        removed_first.add(passing)?;
        same(&*removed_first, &*expected, "adding does not undo removing")?;
    }
    Ok(())
}

pub(super) fn linearity(trial: &mut Trial<'_>) -> Outcome {
    for _ in 0..REPEATS {
        let set = trial.large_set();
        let (shared, rest) = set.split_at(trial.up_to(set.len()));
        let (left, right) = rest.split_at(trial.up_to(rest.len()));

        let mut union = trial.sketch(shared, &[])?;
        union.merge(&*trial.sketch(rest, &[])?)?;
        same(
            &*union,
            &*trial.sketch(&set, &[])?,
            "a merge is not the sketch of the union",
        )?;

        let mut difference = trial.sketch(&[shared, left].concat(), &[])?;
        difference.subtract(&*trial.sketch(&[shared, right].concat(), &[])?)?;
        let expected = trial.sketch(left, right)?;
        same(
            &*difference,
            &*expected,
            "a subtraction is not the sketch of the difference",
        )?;
    }
    Ok(())
}

pub(super) fn round_trip(trial: &mut Trial<'_>) -> Outcome {
    let capacity = trial.params.capacity;
    for len in [0, 1, capacity / 2, capacity, 4 * capacity + 300] {
        let set = trial.set(len);
        let (left, right) = set.split_at(trial.up_to(set.len()));
        let sketch = trial.sketch(left, right)?;
        let bytes = sketch.to_bytes();
        let stated = trial.scheme.encoded_len(trial.params)?;
        ensure(
            bytes.len() == stated,
            "the bytes are not as long as encoded_len says",
        )?;

        let mut read = trial.scheme.read(trial.params, &bytes)?;
        same(&*read, &*sketch, "bytes change when read and written")?;
        ensure(
            read.decode() == sketch.decode(),
            "a sketch decodes otherwise once read",
        )?;
        read.subtract(&*sketch)?;
        let emptied = read.decode().is_ok_and(|list| list.is_empty());
        ensure(emptied, "a sketch that was read does not cancel its source")?;
    }
    Ok(())
}

pub(super) fn nesting(trial: &mut Trial<'_>) -> Outcome {
    if !trial.scheme.nests() || trial.params.bits != u64::BITS {
        return Ok(());
    }
    let set = trial.large_set();
    let bytes = trial.sketch(&set, &[])?.to_bytes();
    let full = trial.params.capacity;
    for capacity in [1, full.div_ceil(2), full.saturating_sub(1).max(1)] {
        let mut smaller = trial.scheme.empty(trial.params.with_capacity(capacity))?;
        smaller.add(&set)?;
        ensure(
            bytes.starts_with(&smaller.to_bytes()),
            "a smaller sketch is not a prefix",
        )?;
    }
    Ok(())
}
