//! What the sketch targets share: choosing a scheme, and judging a decode.

use std::sync::Arc;

use libfuzzer_sys::arbitrary::{Result, Unstructured};
use rocksync_sketch::{Error, Params, Registry, Scheme, Side};

/// A registered scheme, with parameters small enough to run fast. It may refuse them.
pub fn choose_scheme(input: &mut Unstructured) -> Result<(Arc<dyn Scheme>, Params)> {
    let scheme = input.choose_iter(Registry::default().iter().cloned().collect::<Vec<_>>())?;
    let params = Params::new(input.int_in_range(0..=63)?)
        .with_bits(input.int_in_range(0..=99)?.min(64))
        .with_failure_bits(input.int_in_range(0..=24)?)
        .with_seed(input.arbitrary::<u8>()?.into());
    Ok((scheme, params))
}

/// Panics unless `bytes` are refused with the right error, or list a set that has those bytes.
pub fn check_decode(scheme: &dyn Scheme, params: Params, bytes: &[u8]) {
    let sketch = match scheme.read(params, bytes) {
        Ok(sketch) => sketch,
        Err(Error::Malformed(_) | Error::Unsupported { .. }) => return,
        Err(error) => panic!("{scheme:?} refused bytes with: {error}"),
    };
    assert_eq!(sketch.to_bytes(), bytes, "{scheme:?}, {params:?}");
    let list = match sketch.decode() {
        Ok(list) => list,
        Err(Error::TooManyDifferences { .. }) => return,
        Err(error) => panic!("{scheme:?} failed to decode with: {error}"),
    };
    assert!(
        list.is_sorted_by(|a, b| a.element < b.element),
        "{scheme:?}, {list:?}"
    );
    let mut rebuilt = scheme.empty(params).unwrap();
    for decoded in &list {
        match decoded.side {
            Some(Side::Right) => rebuilt.remove(&[decoded.element]).unwrap(),
            _ => rebuilt.add(&[decoded.element]).unwrap(),
        }
    }
    assert_eq!(
        rebuilt.to_bytes(),
        bytes,
        "{scheme:?}, {params:?}, {list:?}"
    );
}
