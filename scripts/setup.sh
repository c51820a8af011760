#!/usr/bin/env bash
# Gets a machine ready to build rocksync: installs a C++ compiler and libclang if they are missing,
# and compiles RocksDB once into the user's cache, where every profile and clone then finds it.
set -euo pipefail
cd "$(dirname "$0")/.."

if ! command -v cargo >/dev/null; then
  echo "rocksync needs Rust. Install it with rustup, and run this again." >&2
  exit 1
fi

has_libclang() {
  [ -n "${LIBCLANG_PATH:-}" ] || [ "$(uname)" = Darwin ] ||
    compgen -G '/usr/lib/llvm*/lib*/libclang.so' >/dev/null || compgen -G '/usr/lib*/libclang.so' >/dev/null
}
missing=()
command -v c++ >/dev/null || missing+=(g++)
has_libclang || missing+=(libclang-dev)
[ ${#missing[@]} = 0 ] || scripts/install-package.sh "${missing[@]}"

locked_version() { grep -A1 "^name = \"$1\"$" Cargo.lock | sed -n 's/^version = "\(.*\)"/\1/p'; }
target=$(rustc -vV | sed -n 's/^host: //p')
features='"bindgen-runtime", "snappy", "lz4", "zstd", "zlib", "bzip2"'
flags=${CXXFLAGS:-}
# Without these RocksDB computes its checksums in software.
if grep -qw sse4_2 /proc/cpuinfo 2>/dev/null && grep -qw pclmulqdq /proc/cpuinfo; then
  flags="$flags -msse4.2 -mpclmul"
fi
build=$(echo "$features $flags ${CXX:-} ${RUSTFLAGS:-}" | cksum | cut -d' ' -f1)
cache=${XDG_CACHE_HOME:-$HOME/.cache}/rocksync/rocksdb-$(locked_version librocksdb-sys)-$target-$build

mkdir -p "$cache"
if command -v flock >/dev/null; then
  exec 9>"$cache/lock"
  flock 9
fi
if [ ! -f "$cache/librocksdb.a" ]; then
  echo "The first build is long: RocksDB takes about 20 minutes to compile on two cores."
  echo "It is done once on this machine, and kept in $cache."
  mkdir -p "$cache/build/src"
  : >"$cache/build/src/lib.rs"
  cp Cargo.lock "$cache/build/"
  cat >"$cache/build/Cargo.toml" <<TOML
[package]
name = "rocksdb-cache"
edition = "2024"

[dependencies]
rocksdb = { version = "=$(locked_version rocksdb)", default-features = false, features = [$features] }

[workspace]
TOML
  (cd "$cache/build" && ROCKSDB_COMPILE=1 CXXFLAGS=$flags cargo build --release --target-dir target)
  mv "$(ls -t "$cache"/build/target/release/build/librocksdb-sys-*/out/librocksdb.a | head -n 1)" "$cache/librocksdb.a"
  rm -rf "$cache/build"
fi

cat >.cargo/local.toml <<TOML
# Written by scripts/setup.sh.
[env]
ROCKSDB_LIB_DIR = "$cache"
ROCKSDB_STATIC = "1"
TOML
