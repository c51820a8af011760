use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

use super::frobenius::MAX_TABLE_DEGREE;
use super::kernel::BLOCK;
use super::*;

/// The field with each kernel that this processor can run. The last is the portable one.
pub(super) fn kernels(bits: u32) -> Vec<BinaryField> {
    let modulus = Modulus::new(bits).unwrap();
    let field = |kernel| BinaryField { modulus, kernel };
    Kernel::available().map(field).collect()
}

fn values(rng: &mut ChaCha8Rng, field: BinaryField, count: usize) -> Vec<u64> {
    // Values of all ones make the longest carries and the largest excess to reduce.
    let mut value = || {
        if rng.random_ratio(1, 8) {
            u64::MAX
        } else {
            rng.random()
        }
    };
    (0..count).map(|_| value() & field.modulus.mask()).collect()
}

fn shift_and_add(modulus: Modulus, a: u64, b: u64) -> u64 {
    let mut product = 0u128;
    for bit in (0..modulus.bits).rev() {
        product = (product << 1) ^ u128::from(a * (b >> bit & 1));
        if product >> modulus.bits == 1 {
            product ^= 1 << modulus.bits | u128::from(modulus.tail);
        }
    }
    product as u64
}

fn with_roots(field: BinaryField, roots: &[u64]) -> Vec<u64> {
    roots.iter().fold(vec![1], |lower, &root| {
        let mut product = [&[0], &lower[..]].concat();
        field.eliminate(1, &mut product[..lower.len()], root, &lower);
        product
    })
}

fn assert_finds(field: BinaryField, mut roots: Vec<u64>) {
    roots.sort_unstable();
    roots.dedup();
    let mut found = field.roots(&with_roots(field, &roots)).unwrap();
    found.sort_unstable();
    assert_eq!(found, roots, "{field:?}");
}

#[test]
#[cfg(target_arch = "aarch64")]
fn fields_use_pmull_exactly_where_the_processor_has_it() {
    let kernel = BinaryField::new(64).unwrap().kernel;
    assert_eq!(
        matches!(kernel, Kernel::Pmull(_)),
        std::arch::is_aarch64_feature_detected!("pmull")
    );
}

#[test]
fn every_kernel_multiplies_and_inverts_as_the_definition_says() {
    let mut rng = ChaCha8Rng::seed_from_u64(1);
    for field in (2..=64).flat_map(kernels) {
        assert_eq!(field.invert(1), 1);
        for pair in values(&mut rng, field, 400).chunks(2) {
            let (a, b) = (pair[0], pair[1]);
            assert_eq!(
                field.mul(a, b),
                shift_and_add(field.modulus, a, b),
                "{field:?}"
            );
            assert!(a == 0 || field.mul(a, field.invert(a)) == 1, "{field:?}");
        }
    }
}

#[test]
fn every_kernel_sums_products_as_the_portable_one_does() {
    let mut rng = ChaCha8Rng::seed_from_u64(2);
    for bits in [2, 7, 32, 33, 62, 63, 64] {
        let fields = kernels(bits);
        let portable = *fields.last().unwrap();
        for len in 0..=75 {
            let [a, b, rows, scalars] =
                [len, len, 200 * len + 200, 2].map(|n| values(&mut rng, portable, n));
            let run = |field: BinaryField| {
                let mut eliminated = a.clone();
                field.eliminate(scalars[0], &mut eliminated, scalars[1], &b);
                let blocks = &a[..len - len % BLOCK];
                let sums = [1, BLOCK, 100].map(|stride| {
                    let mut out = blocks.to_vec();
                    field.add_rows_biased(&mut out, &b, &rows, stride);
                    out
                });
                (field.dot(&a, &b), eliminated, sums)
            };
            let expected = run(portable);
            for &field in &fields {
                assert_eq!(run(field), expected, "{field:?}, length {len}");
            }
        }
    }
}

#[test]
fn every_kernel_adds_the_odd_powers_in_batches_of_any_size() {
    let mut rng = ChaCha8Rng::seed_from_u64(3);
    for bits in [3, 37, 64] {
        let fields = kernels(bits);
        let portable = *fields.last().unwrap();
        for count in (0..=40).chain([127, 128, 129, 131, 300]) {
            let nonzero = |value: u64| Element::new(value.max(1)).unwrap();
            let elements: Vec<_> = values(&mut rng, portable, count)
                .into_iter()
                .map(nonzero)
                .collect();
            let before = values(&mut rng, portable, 100);
            let mut expected = before.clone();
            for element in &elements {
                let mut power = element.get();
                for sum in &mut expected {
                    *sum ^= power;
                    power = portable.mul(power, portable.square(element.get()));
                }
            }
            for capacity in (1..=34).chain([64, 65, 100]) {
                for field in &fields {
                    let mut sums = before[..capacity].to_vec();
                    field.add_odd_powers(&mut sums, &elements);
                    assert_eq!(sums, expected[..capacity], "{field:?}, {count} elements");
                }
            }
        }
    }
}

#[test]
fn every_kernel_finds_roots_at_every_width() {
    let mut rng = ChaCha8Rng::seed_from_u64(4);
    for field in (2..=64).flat_map(kernels) {
        for count in [0, 1, 2, 3, 4, 9, 24] {
            assert_finds(field, values(&mut rng, field, count));
        }
    }
}

#[test]
fn every_kernel_finds_roots_on_both_sides_of_the_switch_to_karatsuba() {
    let mut rng = ChaCha8Rng::seed_from_u64(5);
    for field in kernels(64) {
        for degree in [MAX_TABLE_DEGREE, MAX_TABLE_DEGREE + 1] {
            assert_finds(field, (0..degree).map(|_| rng.random()).collect());
        }
    }
}

#[test]
fn roots_that_agree_in_all_but_the_last_traces_are_found() {
    for bits in [20, 63, 64] {
        let field = BinaryField::new(bits).unwrap();
        let trace = |a| (0..bits).fold(0, |sum, _| field.square(sum) ^ a);
        let multipliers = roots::multipliers(field);
        let traces = |a| {
            (0..bits).fold(0, |sum, k| {
                sum | trace(field.mul(multipliers[k as usize], a)) << k
            })
        };
        let with_traces = linear_map::LinearMap::inverse(bits, traces);
        let last_only: Vec<_> = (0..16)
            .map(|top| with_traces.apply(top << (bits - 4)))
            .collect();
        assert_eq!(traces(last_only[15]), 15 << (bits - 4));
        assert_finds(field, last_only);
        // Each trace splits off a single root.
        assert_finds(
            field,
            (0..bits).map(|k| with_traces.apply(1 << k)).collect(),
        );
    }
}

#[test]
fn a_repeated_or_missing_root_is_refused() {
    for bits in [5, 63, 64] {
        let field = BinaryField::new(bits).unwrap();
        assert_eq!(field.roots(&with_roots(field, &[7, 7])), None);
        assert_eq!(field.roots(&with_roots(field, &[1, 2, 7, 7, 9])), None);
        // x^2 + x + c has no root where the trace of c is one.
        let trace = |a| (0..bits).fold(0, |sum, _| field.square(sum) ^ a);
        let c = (0..bits)
            .map(|bit| 1 << bit)
            .find(|&c| trace(c) == 1)
            .unwrap();
        assert_eq!(field.roots(&[c, 1, 1]), None);
        assert_eq!(field.roots(&[0, c, 1, 1]), None);
    }
}
