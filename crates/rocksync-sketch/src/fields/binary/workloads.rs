//! The work of a `bch` sketch on each kernel, marked so that an emulator's trace can be counted.
//! `scripts/test-arm.sh` pairs each line printed here with the instructions between two marks.

use std::hint::black_box;
use std::num::NonZeroU64;

use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

use super::tests::kernels;
use crate::Element;
use crate::fields::berlekamp_massey::binary_locator;

const CAPACITY: usize = 32;

#[inline(never)]
fn trace_mark() {
    black_box(());
}

/// Runs `work` twice and marks the second run, since the first may build tables.
fn marked<T>(kernel: &str, name: &str, work: impl Fn() -> T) -> T {
    println!("workload\t{kernel}\t{name}");
    black_box(work());
    trace_mark();
    let result = black_box(work());
    trace_mark();
    result
}

#[test]
fn every_kernel_updates_and_decodes_a_full_sketch() {
    let mut rng = ChaCha8Rng::seed_from_u64(1);
    let mut set = [(); CAPACITY].map(|()| Element::from(rng.random::<NonZeroU64>()));
    set.sort_unstable();
    for field in kernels(64) {
        let kernel = format!("{:?}", field.kernel);
        let sums_in_calls_of = |len| {
            let mut sums = [0; CAPACITY];
            for call in black_box(&set).chunks(len) {
                field.add_odd_powers(&mut sums, call);
            }
            sums
        };
        let singly = marked(&kernel, "add 32 elements, 1 a call", || sums_in_calls_of(1));
        let sums = marked(&kernel, "add 32 elements in one call", || {
            sums_in_calls_of(CAPACITY)
        });
        assert_eq!(singly, sums, "{kernel}");
        let mut roots = marked(&kernel, "decode 32 elements", || {
            let locator = binary_locator(&field, black_box(&sums)).unwrap();
            field.roots(&locator).unwrap()
        });
        roots.sort_unstable();
        assert_eq!(roots, set.map(Element::get), "{kernel}");
    }
}
