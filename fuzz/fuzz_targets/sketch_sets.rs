//! The difference of two real sets under any registered scheme: whole, and then damaged.
//!
//! Random bytes seldom peel at all. These sketches take a decoder deep before it meets a fault.

#![no_main]

use std::collections::BTreeMap;

use libfuzzer_sys::arbitrary::{Result, Unstructured};
use libfuzzer_sys::fuzz_target;
use rocksync_fuzz::{check_decode, choose_scheme};
use rocksync_sketch::{Bch, Checked, Element, Error, Scheme, Side};

fuzz_target!(|data: &[u8]| {
    let _ = run(Unstructured::new(data));
});

fn run(mut input: Unstructured) -> Result<()> {
    let (scheme, params) = choose_scheme(&mut input)?;
    let Ok(mut checked) = Checked::new(&*scheme, params) else {
        return Ok(());
    };
    let damage: [(u16, u8); 3] = input.arbitrary()?;

    let mut model = BTreeMap::new();
    while !input.is_empty() && model.len() < 3 * params.capacity {
        let (value, side): (u64, _) = (
            input.arbitrary()?,
            *input.choose(&[Side::Left, Side::Right])?,
        );
        model.extend(
            Element::new(value & u64::MAX >> (64 - params.bits)).map(|element| (element, side)),
        );
    }
    let (left, right): (Vec<_>, Vec<_>) = model
        .keys()
        .partition(|element| model[element] == Side::Left);
    checked.add(&left).unwrap();
    checked.remove(&right).unwrap();

    match checked.decode() {
        Ok(list) => {
            assert!(list.iter().map(|decoded| &decoded.element).eq(model.keys()));
            for decoded in list {
                assert!(
                    decoded
                        .side
                        .is_none_or(|side| side == model[&decoded.element])
                );
            }
        }
        Err(Error::TooManyDifferences { .. }) => {
            assert!(scheme.name() != Bch.name() || model.len() > params.capacity);
        }
        Err(error) => panic!("{scheme:?} failed to decode with: {error}"),
    }

    let mut bytes = checked.sketch().to_bytes();
    for (place, flip) in damage {
        let place = usize::from(place) % bytes.len();
        bytes[place] ^= flip;
        check_decode(&*scheme, params, &bytes);
    }
    Ok(())
}
