//! The update of a BCH sketch: adding x, x^3, x^5, ... for each element x.

use super::lanes::Lanes;
use super::{BLOCK, Block};
use crate::Element;
use crate::fields::binary::modulus::Modulus;

#[inline(always)]
pub(super) fn add_singly<L: Lanes>(
    lanes: L,
    modulus: Modulus,
    sums: &mut [u64],
    elements: &[Element],
) {
    for element in elements {
        add_one(lanes, modulus, sums, element.get());
    }
}

#[inline(always)]
pub(super) fn add_in_batches<L: Lanes>(
    lanes: L,
    modulus: Modulus,
    sums: &mut [u64],
    elements: &[Element],
) {
    // A batch's tables are cleared before use, so a small batch gets small ones.
    for batch in elements.chunks(16 * L::WIDTH) {
        match batch.len().div_ceil(L::WIDTH) {
            1 => add_batch::<L, 1>(lanes, modulus, sums, batch),
            2..=4 => add_batch::<L, 4>(lanes, modulus, sums, batch),
            _ => add_batch::<L, 16>(lanes, modulus, sums, batch),
        }
    }
}

/// Adds one element, with consecutive powers in the lanes and four independent chains.
#[inline(always)]
fn add_one<L: Lanes>(lanes: L, modulus: Modulus, sums: &mut [u64], element: u64) {
    const ALL: u64 = u64::MAX;
    const PAIRS_WITH_BIT: [Block; 2] = [
        [0, 0, ALL, ALL, 0, 0, ALL, ALL],
        [0, 0, 0, 0, ALL, ALL, ALL, ALL],
    ];
    // One product puts x^4i and x^3 in pair i, and a second makes those x^(4i + 1) and x^(4i + 3).
    let (one, x) = (lanes.splat(1), lanes.splat(element));
    let mut square = lanes.square(modulus, element);
    let x2 = lanes.splat(square);
    square = lanes.square(modulus, square);
    let mut factors = [one; 2];
    for (factor, chosen) in factors
        .iter_mut()
        .zip(&PAIRS_WITH_BIT[..(L::WIDTH / 2).ilog2() as usize])
    {
        *factor = lanes.xor(one, lanes.and(lanes.load(chosen), lanes.splat(square ^ 1)));
        square = lanes.square(modulus, square);
    }
    let pairs = lanes.reduce(
        modulus,
        lanes.mul_even(factors[0], factors[1]),
        lanes.mul_even(x, x2),
    );
    let first = lanes.reduce(modulus, lanes.mul_even(pairs, x), lanes.mul_across(pairs));
    let (near, far) = (
        lanes.splat(square),
        lanes.splat(lanes.square(modulus, square)),
    );
    let second = lanes.product(modulus, first, near);
    let mut chains = [
        first,
        second,
        lanes.product(modulus, first, far),
        lanes.product(modulus, second, far),
    ];
    let mut step = far;
    for (i, sums) in sums.chunks_mut(4 * L::WIDTH).enumerate() {
        if i == 1 {
            step = lanes.even_product(modulus, far, far);
        }
        for (k, chain) in chains.iter_mut().enumerate() {
            if i > 0 {
                *chain = lanes.product(modulus, *chain, step);
            }
            if k * L::WIDTH < sums.len() {
                lanes.add_to(&mut sums[k * L::WIDTH..], *chain);
            }
        }
    }
}

/// Adds up to `VECTORS` vectors of elements, by baby steps and giant steps.
///
/// Every odd power is one of x, x^3, ..., x^15 times a power of x^16. Those products are summed
/// over the whole batch before they are reduced, and Winograd's identity takes two elements at
/// once: `g*b + h*c = (g + c)(h + b) + g*h + b*c`. So most powers cost half of a bare multiply.
#[inline(always)]
fn add_batch<L: Lanes, const VECTORS: usize>(
    lanes: L,
    modulus: Modulus,
    sums: &mut [u64],
    elements: &[Element],
) {
    let zero = lanes.splat(0);
    let count = elements.len().div_ceil(L::WIDTH);
    let mut babies = [[zero; BLOCK]; VECTORS];
    let mut steps = [zero; VECTORS];
    let mut first_sums = [zero; BLOCK];
    let mut baby_products = [zero; BLOCK];
    for ((elements, baby), step) in elements.chunks(L::WIDTH).zip(&mut babies).zip(&mut steps) {
        let x = lanes.load(values(elements));
        let x2 = lanes.product(modulus, x, x);
        let x4 = lanes.product(modulus, x2, x2);
        let x8 = lanes.product(modulus, x4, x4);
        let swapped = lanes.evens(lanes.odds(x8, x8), x8);
        *step = lanes.product(modulus, swapped, swapped);
        baby[0] = x;
        baby[1] = lanes.product(modulus, x, x2);
        for j in 0..2 {
            baby[2 + j] = lanes.product(modulus, baby[j], x4);
        }
        for j in 0..4 {
            baby[4 + j] = lanes.product(modulus, baby[j], x8);
        }
        for j in 0..BLOCK {
            first_sums[j] = lanes.xor(first_sums[j], baby[j]);
            baby_products[j] = lanes.xor(baby_products[j], lanes.mul_across(baby[j]));
        }
    }

    let (first, later) = sums.split_at_mut(sums.len().min(BLOCK));
    for (i, out) in first.chunks_mut(L::WIDTH).enumerate() {
        let totals = &first_sums[i * L::WIDTH..];
        let (even, odd) = (lanes.totals(totals), lanes.totals(&totals[1..]));
        lanes.add_to(
            out,
            lanes.xor(lanes.evens(even, odd), lanes.odds(even, odd)),
        );
    }

    let mut giants = steps;
    let mut blocks = later.chunks_mut(BLOCK);
    while let Some(block) = blocks.next() {
        let (mut products, mut giant_products) = (baby_products, zero);
        for ((giant, baby), step) in giants[..count].iter_mut().zip(&babies).zip(&steps) {
            giant_products = lanes.xor(giant_products, lanes.mul_across(*giant));
            for j in 0..BLOCK {
                products[j] = lanes.xor(products[j], lanes.mul_across(lanes.xor(*giant, baby[j])));
            }
            if blocks.len() > 0 {
                *giant = lanes.product(modulus, *giant, *step);
            }
        }
        for product in &mut products {
            *product = lanes.xor(*product, giant_products);
        }
        for i in 0..BLOCK / L::WIDTH {
            if i * L::WIDTH < block.len() {
                let totals = &products[i * L::WIDTH..];
                let (even, odd) = (lanes.totals(totals), lanes.totals(&totals[1..]));
                lanes.add_to(&mut block[i * L::WIDTH..], lanes.reduce(modulus, even, odd));
            }
        }
    }
}

#[inline(always)]
fn values(elements: &[Element]) -> &[u64] {
    // SAFETY: `Element` is transparent over `NonZeroU64`, which has the layout of `u64`.
    unsafe { std::slice::from_raw_parts(elements.as_ptr().cast(), elements.len()) }
}
