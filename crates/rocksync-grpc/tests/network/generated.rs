use std::fs;
use std::path::Path;

/// The code is checked in so that users need neither `protoc` nor a build script.
#[test]
fn the_generated_code_matches_the_published_proto() {
    let root = Path::new(env!("CARGO_MANIFEST_DIR"));
    let files = protox::compile(["rocksync/v1/replica.proto"], [root.join("proto")]).unwrap();
    let out = tempfile::tempdir().unwrap();
    tonic_prost_build::configure()
        .out_dir(out.path())
        .build_transport(false)
        .emit_rerun_if_changed(false)
        .compile_fds(files)
        .unwrap();
    let generated = fs::read_to_string(out.path().join("rocksync.v1.rs")).unwrap();

    let checked_in = root.join("src/generated/rocksync.v1.rs");
    if std::env::var_os("ROCKSYNC_REGENERATE").is_some() {
        fs::write(&checked_in, &generated).unwrap();
    }
    assert!(
        fs::read_to_string(checked_in).unwrap() == generated,
        "the generated code is stale; run this test with ROCKSYNC_REGENERATE=1"
    );
}
