//! Tells the shared sources which crate they are built on.

fn main() {
    println!("cargo::rustc-check-cfg=cfg(rust_rocksdb)");
    println!("cargo::rustc-cfg=rust_rocksdb");
}
