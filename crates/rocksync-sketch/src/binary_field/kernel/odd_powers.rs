//! The update of a BCH sketch: adding x, x^3, x^5, ... for each element x.

use super::BLOCK;
use super::lanes::Lanes;
use crate::Element;
use crate::binary_field::modulus::Modulus;

/// A vector of elements is worth its fixed cost from this many up.
const FEWEST_IN_BATCH: usize = 4;

#[inline(always)]
pub(super) fn add_odd_powers<L: Lanes>(
    lanes: L,
    modulus: Modulus,
    sums: &mut [u64],
    elements: &[Element],
) {
    // A batch's tables are cleared before use, so a small batch gets small ones.
    let mut rest = elements;
    while rest.len() > 4 * L::WIDTH {
        let batch;
        (batch, rest) = rest.split_at(rest.len().min(16 * L::WIDTH));
        add_batch::<L, 16>(lanes, modulus, sums, batch);
    }
    if rest.len() >= FEWEST_IN_BATCH {
        add_batch::<L, 4>(lanes, modulus, sums, rest);
    } else {
        for element in rest {
            add_one(lanes, modulus, sums, element.get());
        }
    }
}

/// Adds one element, with consecutive powers in the lanes and four independent chains.
#[inline(always)]
fn add_one<L: Lanes>(lanes: L, modulus: Modulus, sums: &mut [u64], element: u64) {
    const ALL: u64 = u64::MAX;
    const LANES_WITH_BIT: [[u64; BLOCK]; 3] = [
        [0, ALL, 0, ALL, 0, ALL, 0, ALL],
        [0, 0, ALL, ALL, 0, 0, ALL, ALL],
        [0, 0, 0, 0, ALL, ALL, ALL, ALL],
    ];
    let one = lanes.splat(1);
    let mut first = lanes.splat(element);
    let mut step = lanes.even_product(modulus, first, first);
    for chosen in &LANES_WITH_BIT[..L::WIDTH.ilog2() as usize] {
        let step_or_one = lanes.xor(one, lanes.and(lanes.load(chosen), lanes.xor(step, one)));
        first = lanes.product(modulus, first, step_or_one);
        step = lanes.even_product(modulus, step, step);
    }
    let second = lanes.product(modulus, first, step);
    step = lanes.even_product(modulus, step, step);
    let mut chains = [
        first,
        second,
        lanes.product(modulus, first, step),
        lanes.product(modulus, second, step),
    ];
    for (i, sums) in sums.chunks_mut(4 * L::WIDTH).enumerate() {
        if i == 1 {
            step = lanes.even_product(modulus, step, step);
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
/// over the whole batch before they are reduced, so most powers cost one bare multiply.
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
    for ((elements, baby), step) in elements.chunks(L::WIDTH).zip(&mut babies).zip(&mut steps) {
        let mut values = [0; BLOCK];
        for (value, element) in values.iter_mut().zip(elements) {
            *value = element.get();
        }
        let x = lanes.load(&values);
        let x2 = lanes.product(modulus, x, x);
        let x4 = lanes.product(modulus, x2, x2);
        let x8 = lanes.product(modulus, x4, x4);
        *step = lanes.product(modulus, x8, x8);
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
        let mut products = [zero; BLOCK];
        for ((giant, baby), step) in giants[..count].iter_mut().zip(&babies).zip(&steps) {
            for j in 0..BLOCK {
                let both = lanes.xor(
                    lanes.mul_even(*giant, baby[j]),
                    lanes.mul_odd(*giant, baby[j]),
                );
                products[j] = lanes.xor(products[j], both);
            }
            if blocks.len() > 0 {
                *giant = lanes.product(modulus, *giant, *step);
            }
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
