//! Sizes and bytes are formats: sketches that were written earlier or elsewhere must still read.

use rocksync_sketch::{Checked, IbltLayout, Params, Registry};

use crate::sample::elements;

const SCHEMES: [&str; 4] = ["iblt", "xor", "stash", "signed"];
const CAPACITIES: [usize; 10] = [1, 2, 8, 9, 32, 100, 1000, 10_000, 1_000_000, 1 << 26];

fn assert_golden(found: &[String], golden: &str) {
    assert_eq!(found, golden.lines().collect::<Vec<_>>());
}

#[test]
fn sizes_never_change() {
    let line = |name: &str, failure_bits, size: &dyn Fn(Params) -> Option<usize>| {
        let sizes = CAPACITIES.map(|capacity| {
            let size = size(Params::new(capacity).with_failure_bits(failure_bits));
            size.map_or("refused".to_owned(), |size| size.to_string())
        });
        format!("{name}, 2^-{failure_bits}: {}", sizes.join(" "))
    };
    let mut lines = Vec::new();
    for failure_bits in [0, 10, 24, 48] {
        for name in SCHEMES {
            let scheme = Registry::default().get(name).unwrap();
            let bytes = |params| scheme.encoded_len(params).ok();
            lines.push(line(&format!("{name} bytes"), failure_bits, &bytes));
        }
        for rounds in [1, 2, 3, 10] {
            let cells = |params| {
                IbltLayout::for_rounds(params, rounds)
                    .ok()
                    .map(IbltLayout::cells)
            };
            lines.push(line(&format!("{rounds}-round cells"), failure_bits, &cells));
        }
    }
    assert_golden(&lines, include_str!("golden/sizes.txt"));
}

#[test]
fn checked_bytes_never_change_and_still_decode() {
    let registry = Registry::default();
    let golden = include_str!("golden/checked.txt");
    let mut lines = Vec::new();
    for name in SCHEMES {
        for (bits, failure_bits, seed) in [(64, 4, 0), (13, 10, 77)] {
            let params = Params::new(4)
                .with_bits(bits)
                .with_failure_bits(failure_bits)
                .with_seed(seed);
            let mut sketch = Checked::new(&*registry.get(name).unwrap(), params).unwrap();
            sketch.add(&elements([1, u64::MAX >> (64 - bits)])).unwrap();
            sketch.remove(&elements([2, 4242])).unwrap();
            lines.push(hex::encode(sketch.to_bytes()));
        }
    }
    assert_golden(&lines, golden);
    for line in golden.lines() {
        let sketch = Checked::read(&registry, &hex::decode(line).unwrap()).unwrap();
        let listed: Vec<_> = sketch
            .decode()
            .unwrap()
            .iter()
            .map(|found| found.element)
            .collect();
        let largest = u64::MAX >> (64 - sketch.sketch().params().bits);
        assert_eq!(listed, elements([1, 2, 4242, largest]));
    }
}
