//! Berlekamp-Massey over any field, in the form that inverts only once.

use crate::fields::Field;

/// The characteristic polynomial of the shortest linear recurrence that yields `sequence`: monic,
/// lowest coefficient first. `None` if its degree is above `max_degree`.
///
/// Where the sequence is the weighted power sums of some elements, and at least twice as long as
/// they are many, those elements are the roots.
pub(crate) fn shortest_recurrence<F: Field>(
    field: &F,
    sequence: &[F::Value],
    max_degree: usize,
) -> Option<Vec<F::Value>> {
    let reversed: Vec<_> = sequence.iter().rev().copied().collect();
    synthesize(field, &reversed, max_degree, 1)
}

/// [`shortest_recurrence`] of the power sums 1 to 2n in a binary field, given the n odd ones.
///
/// Each even sum is the square of an earlier one, and the recurrence found so far always predicts
/// it, so half of the steps are skipped.
pub(crate) fn binary_locator<F: Field>(field: &F, odd_sums: &[F::Value]) -> Option<Vec<F::Value>> {
    let len = 2 * odd_sums.len();
    let mut reversed = vec![F::Value::default(); len];
    for (i, &sum) in odd_sums.iter().enumerate() {
        reversed[len - (2 * i + 1)] = sum;
        let root = reversed[len - (i + 1)];
        reversed[len - (2 * i + 2)] = field.mul(root, root);
    }
    synthesize(field, &reversed, odd_sums.len(), 2)
}

/// Fits a recurrence to a sequence that is given last term first, checking every `step`th term.
fn synthesize<F: Field>(
    field: &F,
    reversed: &[F::Value],
    max_degree: usize,
    step: usize,
) -> Option<Vec<F::Value>> {
    let zero = F::Value::default();
    let len = reversed.len();
    let room = max_degree.min(len) + 1;
    let mut current = vec![zero; room];
    current[0] = field.one();
    let mut degree = 0;

    // The polynomial from before the degree last grew. It starts at `len`, after zeros, so that
    // a slice which starts earlier is its product with a power of x.
    let mut buffers = vec![zero; 2 * (len + room)];
    let (mut previous, mut spare) = buffers.split_at_mut(len + room);
    previous[len] = field.one();
    let mut previous_miss = field.one();
    let mut previous_seen = 0;

    for seen in (1..=len).step_by(step) {
        let miss = field.dot(&current[..=degree], &reversed[len - seen..][..=degree]);
        if miss == zero {
            continue;
        }
        let grows = 2 * degree < seen;
        if grows {
            spare[len..][..=degree].copy_from_slice(&current[..=degree]);
            degree = seen - degree;
            if degree > max_degree {
                return None;
            }
        }
        let shifted = &previous[len - (seen - previous_seen)..][..=degree];
        field.eliminate(previous_miss, &mut current[..=degree], miss, shifted);
        if grows {
            std::mem::swap(&mut previous, &mut spare);
            (previous_miss, previous_seen) = (miss, seen);
        }
    }

    current.truncate(degree + 1);
    let scale = field.invert(current[0]);
    field.eliminate(scale, &mut current, zero, &previous[..=degree]);
    current.reverse();
    Some(current)
}
