//! What the targets share: choosing a scheme, judging a decode, and damaging real bytes.

use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::{Arc, LazyLock};

use libfuzzer_sys::arbitrary::{Result, Unstructured};
use rocksync_protocol::{MemoryConfig, MemoryStore, Stamp};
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
    // These two read their stash only if peeling fails, so damage to it can go unseen and do no
    // harm. Their checksum, which comes first, vouches for the list.
    let vouched = match scheme.name() {
        "stash" | "signed" => size_of::<u64>(),
        _ => bytes.len(),
    };
    assert_eq!(
        rebuilt.to_bytes()[..vouched],
        bytes[..vouched],
        "{scheme:?}, {params:?}, {list:?}"
    );
}

/// A small store with one-byte keys, a stopped clock, and a kept sketch that soon overflows.
pub fn memory_store(scheme: &str, keys: Range<u8>) -> MemoryStore {
    let mut config = MemoryConfig::default();
    (config.scheme, config.stamps) = (scheme.to_owned(), true);
    (config.params, config.shard_bits) = (Params::new(8), 2);
    let store = MemoryStore::new(config).unwrap();
    store.set_clock(Stamp(1));
    for key in keys {
        store.put("users", [key], "v").unwrap();
    }
    store
}

/// Replaces up to three short stretches of `bytes` with input. Once input runs out it does nothing.
pub fn overwrite(bytes: &mut Vec<u8>, input: &mut Unstructured) -> Result<()> {
    for _ in 0..input.arbitrary::<u8>()?.saturating_sub(224).div_ceil(11) {
        let start = input.choose_index(bytes.len())?;
        let end = bytes.len().min(start + input.int_in_range(0..=3)?);
        let len = input.int_in_range(0..=10)?;
        bytes.splice(start..end, input.bytes(len)?.iter().copied());
    }
    Ok(())
}

/// A directory of this process's own, for the parsers that read files. Set `TMPDIR` to a RAM disk for speed.
pub fn scratch_dir() -> &'static Path {
    static DIR: LazyLock<PathBuf> = LazyLock::new(|| {
        let dir = std::env::temp_dir().join(format!("rocksync-fuzz-{}", std::process::id()));
        std::fs::create_dir_all(&dir).unwrap();
        dir
    });
    &DIR
}
