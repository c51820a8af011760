//! Sketch files and kept sketches that are overwritten anywhere, under a checksum that holds.

#![no_main]

use libfuzzer_sys::arbitrary::{Result, Unstructured};
use libfuzzer_sys::fuzz_target;
use rocksync_fuzz::{memory_store, overwrite};
use rocksync_protocol::{DiffOptions, ExportOptions, Store, ViewRequest, diff_file, export};
use rocksync_sketch::{Registry, ShardedSketch, SketchFile};

fuzz_target!(|data: &[u8]| {
    let _ = SketchFile::from_bytes(&Registry::default(), data);
    let _ = run(Unstructured::new(data));
});

fn run(mut input: Unstructured) -> Result<()> {
    let registry = Registry::default();
    let scheme = input.choose(&["bch", "iblt", "xor", "stash", "signed"])?;
    let store = memory_store(scheme, 0..20);

    let view = store.view(&ViewRequest::default()).unwrap();
    let mut bytes = view.families()[0].sketch.to_bytes();
    overwrite(&mut bytes, &mut input)?;
    if let Ok(sketch) = ShardedSketch::from_bytes(&registry, &bytes) {
        assert_eq!(sketch.to_bytes(), bytes);
    }

    let options = ExportOptions::default().capacity(input.int_in_range(1..=12)?);
    let mut bytes = export(&store, "users", &options).unwrap().to_bytes();
    bytes.truncate(bytes.len() - blake3::OUT_LEN);
    overwrite(&mut bytes, &mut input)?;
    bytes.extend(blake3::hash(&bytes).as_bytes());
    let Ok(file) = SketchFile::from_bytes(&registry, &bytes) else {
        return Ok(());
    };
    assert_eq!(file.to_bytes(), bytes);
    let missing = input.int_in_range(0..=12)?;
    let other = memory_store(scheme, missing..20);
    if let Ok(report) = diff_file(&other, &file, &DiffOptions::default(), |_| {}) {
        assert_eq!(report.differences(), u64::from(missing));
    }
    Ok(())
}
