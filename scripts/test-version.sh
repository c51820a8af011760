#!/usr/bin/env bash
# Runs the integration tests on a real build of an older rocksdb crate: test-version.sh 0.22 [FILTER]
# It compiles that version's RocksDB, unless ROCKSDB_LIB_DIR and ROCKSDB_STATIC name a build of it.
set -euo pipefail
root=$(cd "$(dirname "$0")/.." && pwd)
version=${1:?give 0.22, 0.23 or 0.24}
shift
export CARGO_TARGET_DIR=${CARGO_TARGET_DIR:-$root/target/versions}
export CXXFLAGS=${CXXFLAGS:--O0 -g0 -DNDEBUG}

# A copy has its own lock file, and no .cargo to point it at today's RocksDB.
work=${TMPDIR:-/tmp}/rocksync-$(id -u)-on-$version
rm -rf "$work"
mkdir "$work"
trap 'rm -rf "$work"' EXIT
cd "$root"
git ls-files -z --cached --others --exclude-standard ':!.cargo' | tar --create --null --files-from - | tar --extract --directory "$work"
cd "$work"
sed -i "s/^\(rocksdb = { version = \)\"[^\"]*\"/\1\"$version\"/" Cargo.toml
cargo update --quiet rocksdb librocksdb-sys
cargo test -p rocksync-integration --no-default-features --test promises -- "$@"
