//! Sums of products, each reduced once.

use super::lanes::Lanes;
use crate::fields::binary::modulus::Modulus;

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

/// Squares whole blocks of values.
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

/// Adds `weights[j] * rows[j * stride + i]` to `out[i]` for every j, and a bias that depends only
/// on the rows. `out` is whole blocks.
///
/// Winograd's identity halves the multiplies: `v*r + w*s = (v + s)(w + r) + v*w + r*s`. Here `v*w`
/// serves every column, and `r*s` is the bias, which a caller finds once, with weights of zero.
#[inline(always)]
pub(super) fn add_rows_biased<L: Lanes>(
    lanes: L,
    modulus: Modulus,
    out: &mut [u64],
    weights: &[u64],
    rows: &[u64],
    stride: usize,
) {
    let mut shared = lanes.splat(0);
    for &[v, w] in weights.as_chunks().0 {
        shared = lanes.xor(shared, lanes.mul_even(lanes.splat(v), lanes.splat(w)));
    }
    for (i, out) in out.chunks_mut(4 * L::WIDTH).enumerate() {
        let rows = &rows[i * 4 * L::WIDTH..];
        match out.len() / L::WIDTH {
            1 => add_columns::<L, 1>(lanes, modulus, out, weights, rows, stride, shared),
            2 => add_columns::<L, 2>(lanes, modulus, out, weights, rows, stride, shared),
            3 => add_columns::<L, 3>(lanes, modulus, out, weights, rows, stride, shared),
            _ => add_columns::<L, 4>(lanes, modulus, out, weights, rows, stride, shared),
        }
    }
}

/// [`add_rows_biased`] for the first `VECTORS` vectors of each row, whose sums stay in registers.
#[inline(always)]
fn add_columns<L: Lanes, const VECTORS: usize>(
    lanes: L,
    modulus: Modulus,
    out: &mut [u64],
    weights: &[u64],
    rows: &[u64],
    stride: usize,
    shared: L::Vector,
) {
    let len = VECTORS * L::WIDTH;
    let mut sums = [(lanes.splat(0), lanes.splat(0)); VECTORS];
    let (pairs, unpaired) = weights.as_chunks();
    for (j, &[v, w]) in pairs.iter().enumerate() {
        let (v, w) = (lanes.splat(v), lanes.splat(w));
        let (r, s) = (
            &rows[2 * j * stride..][..len],
            &rows[(2 * j + 1) * stride..][..len],
        );
        for (i, (even, odd)) in sums.iter_mut().enumerate() {
            let left = lanes.xor(v, lanes.load(&s[i * L::WIDTH..]));
            let right = lanes.xor(w, lanes.load(&r[i * L::WIDTH..]));
            *even = lanes.xor(*even, lanes.mul_even(left, right));
            *odd = lanes.xor(*odd, lanes.mul_odd(left, right));
        }
    }
    if let &[weight] = unpaired {
        let (weight, row) = (
            lanes.splat(weight),
            &rows[2 * pairs.len() * stride..][..len],
        );
        for (i, (even, odd)) in sums.iter_mut().enumerate() {
            let values = lanes.load(&row[i * L::WIDTH..]);
            *even = lanes.xor(*even, lanes.mul_even(weight, values));
            *odd = lanes.xor(*odd, lanes.mul_odd(weight, values));
        }
    }
    let out = &mut out[..len];
    for (i, &(even, odd)) in sums.iter().enumerate() {
        let (even, odd) = (lanes.xor(even, shared), lanes.xor(odd, shared));
        lanes.add_to(&mut out[i * L::WIDTH..], lanes.reduce(modulus, even, odd));
    }
}
