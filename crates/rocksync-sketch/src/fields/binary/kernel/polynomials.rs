//! The inner loops of root finding.

use super::lanes::Lanes;
use super::products::square_each;
use super::{BLOCK, Block};
use crate::fields::binary::modulus::Modulus;

/// Squares each coefficient into `squares`. Then sets `remainder` to `bias` plus the square of its
/// first `kept` terms. The slices are the same whole blocks.
#[inline(always)]
pub(super) fn spread_squares<L: Lanes>(
    lanes: L,
    modulus: Modulus,
    remainder: &mut [u64],
    squares: &mut [u64],
    kept: usize,
    bias: &[u64],
) {
    const ONES_THEN_ZEROS: [u64; BLOCK] = [!0, !0, !0, !0, 0, 0, 0, 0];
    square_each(lanes, modulus, squares, remainder);
    let half = L::WIDTH / 2;
    let mut wanted = kept;
    let outs = remainder
        .chunks_exact_mut(L::WIDTH)
        .zip(bias.chunks_exact(L::WIDTH));
    for ((out, bias), squares) in outs.zip(squares.chunks_exact(half)) {
        let taken = wanted.min(half);
        wanted -= taken;
        let spread = lanes.and(
            lanes.spread(squares),
            lanes.spread(&ONES_THEN_ZEROS[4 - taken..]),
        );
        lanes.store(out, lanes.xor(spread, lanes.load(bias)));
    }
}

/// Eight weighted sums of some polynomials, which lie end to end: lane k of `out[i]` gains
/// `weights[j][k]` times coefficient i of polynomial j, for every j.
#[inline(always)]
pub(super) fn combine<L: Lanes>(
    lanes: L,
    modulus: Modulus,
    out: &mut [Block],
    polynomials: &[u64],
    weights: &[Block],
) {
    let stride = polynomials.len() / weights.len();
    for (i, out) in out.iter_mut().enumerate() {
        let column = (0..weights.len()).map(|j| &polynomials[j * stride + i]);
        add_blocks(lanes, modulus, out, column.zip(weights));
    }
}

/// Divides eight polynomials by `monic`, a lane each, leaving the remainders and above them the
/// quotients.
#[inline(always)]
pub(super) fn divide<L: Lanes>(lanes: L, modulus: Modulus, rows: &mut [Block], monic: &[u64]) {
    let degree = monic.len() - 1;
    for i in (0..rows.len() - 1).rev() {
        // Row r of the quotient adds `monic[degree - (r - i)]` times itself to row i.
        let first = (i + 1).max(degree);
        let (below, quotient) = rows.split_at_mut(first);
        let weights = monic[..=degree + i - first].iter().rev();
        add_blocks(lanes, modulus, &mut below[i], weights.zip(&*quotient));
    }
}

/// Adds each block times its weight to `out`.
#[inline(always)]
fn add_blocks<'a, L: Lanes>(
    lanes: L,
    modulus: Modulus,
    out: &mut Block,
    terms: impl Iterator<Item = (&'a u64, &'a Block)>,
) {
    let mut sums = [(lanes.splat(0), lanes.splat(0)); BLOCK / 2];
    let sums = &mut sums[..BLOCK / L::WIDTH];
    for (&weight, block) in terms {
        let weight = lanes.splat(weight);
        for (i, (even, odd)) in sums.iter_mut().enumerate() {
            let values = lanes.load(&block[i * L::WIDTH..]);
            *even = lanes.xor(*even, lanes.mul_even(weight, values));
            *odd = lanes.xor(*odd, lanes.mul_odd(weight, values));
        }
    }
    for (i, &(even, odd)) in sums.iter().enumerate() {
        lanes.add_to(&mut out[i * L::WIDTH..], lanes.reduce(modulus, even, odd));
    }
}

/// A step of Euclid's algorithm that needs no inverse. It scales `a`, and adds multiples of `b`
/// and of `b / x` so that the terms `top` and `top - 1` vanish.
///
/// `b` has degree `top` and no constant term. `a` is whole blocks, and `b` one value longer.
#[inline(always)]
pub(super) fn cancel_two_terms<L: Lanes>(
    lanes: L,
    modulus: Modulus,
    a: &mut [u64],
    b: &[u64],
    top: usize,
) {
    let (a0, a1) = (lanes.splat(a[top]), lanes.splat(a[top - 1]));
    let (b0, b1) = (lanes.splat(b[top]), lanes.splat(b[top - 1]));
    let scale = lanes.even_product(modulus, b0, b0);
    let upper = lanes.even_product(modulus, a0, b0);
    let lower = lanes.xor(lanes.mul_even(a1, b0), lanes.mul_even(a0, b1));
    let lower = lanes.reduce(modulus, lower, lower);
    let shifts = b.chunks_exact(L::WIDTH).zip(b[1..].chunks_exact(L::WIDTH));
    for (out, (b, over_x)) in a.chunks_exact_mut(L::WIDTH).zip(shifts) {
        let (mut even, mut odd) = (lanes.splat(0), lanes.splat(0));
        for (weight, values) in [(scale, &*out), (upper, b), (lower, over_x)] {
            let values = lanes.load(values);
            even = lanes.xor(even, lanes.mul_even(weight, values));
            odd = lanes.xor(odd, lanes.mul_odd(weight, values));
        }
        lanes.store(out, lanes.reduce(modulus, even, odd));
    }
}
