//! Sums of products, each reduced once.

use super::lanes::Lanes;
use crate::binary_field::modulus::Modulus;

#[inline(always)]
pub(super) fn mul<L: Lanes>(lanes: L, modulus: Modulus, a: u64, b: u64) -> u64 {
    let lanes = lanes.narrow();
    lanes.first(lanes.even_product(modulus, lanes.splat(a), lanes.splat(b)))
}

#[inline(always)]
pub(super) fn dot<L: Lanes>(lanes: L, modulus: Modulus, a: &[u64], b: &[u64]) -> u64 {
    let mut sum = lanes.splat(0);
    for (a, b) in a.chunks(L::WIDTH).zip(b.chunks(L::WIDTH)) {
        let (a, b) = (lanes.load(a), lanes.load(b));
        sum = lanes.xor(sum, lanes.xor(lanes.mul_even(a, b), lanes.mul_odd(a, b)));
    }
    let (total, lanes) = (lanes.total(sum), lanes.narrow());
    lanes.first(lanes.reduce(modulus, total, total))
}

#[inline(always)]
pub(super) fn eliminate<L: Lanes>(
    lanes: L,
    modulus: Modulus,
    s: u64,
    a: &mut [u64],
    t: u64,
    b: &[u64],
) {
    let (s, t) = (lanes.splat(s), lanes.splat(t));
    for (out, b) in a.chunks_mut(L::WIDTH).zip(b.chunks(L::WIDTH)) {
        let (a, b) = (lanes.load(out), lanes.load(b));
        let even = lanes.xor(lanes.mul_even(s, a), lanes.mul_even(t, b));
        let odd = lanes.xor(lanes.mul_odd(s, a), lanes.mul_odd(t, b));
        lanes.store(out, lanes.reduce(modulus, even, odd));
    }
}

#[inline(always)]
pub(super) fn square_each<L: Lanes>(
    lanes: L,
    modulus: Modulus,
    squares: &mut [u64],
    values: &[u64],
) {
    for (out, values) in squares
        .chunks_exact_mut(L::WIDTH)
        .zip(values.chunks_exact(L::WIDTH))
    {
        let values = lanes.load(values);
        lanes.store(out, lanes.product(modulus, values, values));
    }
}

#[inline(always)]
pub(super) fn add_rows<L: Lanes>(
    lanes: L,
    modulus: Modulus,
    out: &mut [u64],
    weights: &[u64],
    rows: &[u64],
    stride: usize,
) {
    let mut done = 0;
    while out.len() - done >= 4 * L::WIDTH {
        add_columns::<L, 4>(
            lanes,
            modulus,
            &mut out[done..],
            weights,
            &rows[done..],
            stride,
        );
        done += 4 * L::WIDTH;
    }
    while done < out.len() {
        add_columns::<L, 1>(
            lanes,
            modulus,
            &mut out[done..],
            weights,
            &rows[done..],
            stride,
        );
        done += L::WIDTH;
    }
}

/// [`add_rows`] for the first `VECTORS` vectors of each row, whose sums stay in registers.
#[inline(always)]
fn add_columns<L: Lanes, const VECTORS: usize>(
    lanes: L,
    modulus: Modulus,
    out: &mut [u64],
    weights: &[u64],
    rows: &[u64],
    stride: usize,
) {
    let mut sums = [(lanes.splat(0), lanes.splat(0)); VECTORS];
    for (j, &weight) in weights.iter().enumerate() {
        let weight = lanes.splat(weight);
        let row = &rows[j * stride..][..VECTORS * L::WIDTH];
        for (i, (even, odd)) in sums.iter_mut().enumerate() {
            let values = lanes.load(&row[i * L::WIDTH..]);
            *even = lanes.xor(*even, lanes.mul_even(weight, values));
            *odd = lanes.xor(*odd, lanes.mul_odd(weight, values));
        }
    }
    let out = &mut out[..VECTORS * L::WIDTH];
    for (i, &(even, odd)) in sums.iter().enumerate() {
        lanes.add_to(&mut out[i * L::WIDTH..], lanes.reduce(modulus, even, odd));
    }
}
