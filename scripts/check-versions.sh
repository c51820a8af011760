#!/usr/bin/env bash
# Makes a new crate on each version of the rocksdb crate and on the rust-rocksdb fork, adds rocksync,
# and compiles the README's snippet on the new crate's own RocksDB. Arguments choose among them.
set -euo pipefail
root=$(cd "$(dirname "$0")/.." && pwd)
[ $# -gt 0 ] || set -- 0.22 0.23 0.24 0.25 rust-rocksdb

work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
export CARGO_TARGET_DIR=${CARGO_TARGET_DIR:-$root/target/versions}
# A check links nothing, so no C++ need be compiled.
export ROCKSDB_LIB_DIR=$CARGO_TARGET_DIR SNAPPY_LIB_DIR=$CARGO_TARGET_DIR CARGO_PROFILE_DEV_DEBUG=false

for version in "$@"; do
  echo "Checking a service on $version"
  cargo new --quiet --vcs none --name service "$work/$version"
  cd "$work/$version"
  if [ "$version" = rust-rocksdb ]; then
    own=(rust-rocksdb@0.54 --rename rocksdb)
    plugin=$root/fork
  else
    own=("rocksdb@$version")
    plugin=$root/crates/rocksync
  fi
  # A service has a lock file before it has rocksync.
  cargo add --quiet "${own[@]}"
  cargo generate-lockfile --quiet
  cargo add --quiet --path "$plugin"
  # Without the import, `rocksdb` is the service's own, whose types rocksync must take.
  awk '/^```rust/ { inside = 1; next } /^```/ && inside { exit } inside' "$root/README.md" |
    sed 's/, rocksdb};/};/' >src/main.rs
  if grep -q 'use .*rocksdb' src/main.rs; then
    echo "The README's snippet imports rocksdb in a new way; change $0 to match." >&2
    exit 1
  fi
  # The fork looks for no headers of its own once it is given a library.
  sys=$(cargo metadata --quiet --format-version 1 --filter-platform host-tuple | grep -o '"[^"]*librocksdb-sys-[^"]*/Cargo.toml"')
  ROCKSDB_INCLUDE_DIR=$(dirname "${sys//\"/}")/rocksdb/include
  export ROCKSDB_INCLUDE_DIR
  # Cargo shows the warnings of a dependency that is given by its path, but does not fail on them.
  cargo check --quiet 2>&1 | tee messages
  [ ! -s messages ]
done
