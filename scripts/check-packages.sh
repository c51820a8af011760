#!/usr/bin/env bash
# Checks, outside the checkout, what a user gets: the command from the packages and from git, and a
# new crate that runs the README's snippet. It uses the last commit.
set -euo pipefail
root=$(cd "$(dirname "$0")/.." && pwd)
cd "$root"
scripts/setup.sh
ROCKSDB_LIB_DIR=$(sed -n 's/^ROCKSDB_LIB_DIR = "\(.*\)"/\1/p' .cargo/local.toml)
export ROCKSDB_LIB_DIR ROCKSDB_STATIC=1

work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
# Dependencies that are built already are used again.
export CARGO_TARGET_DIR=$root/target
crates=(rocksync-sketch rocksync-protocol rocksync rocksync-grpc rocksync-cli)
cargo package --locked --no-verify "${crates[@]/#/--package=}"

# The packages stand in for the registry's copies of each other.
cd "$work"
mkdir .cargo packages
echo '[patch.crates-io]' >.cargo/config.toml
for crate in "${crates[@]}"; do
  mkdir "packages/$crate"
  tar --extract --file "$CARGO_TARGET_DIR/package/$crate"-[0-9]*.crate --directory "packages/$crate" --strip-components 1
  [ "$crate" = rocksync-cli ] || echo "$crate = { path = \"$work/packages/$crate\" }" >>.cargo/config.toml
done
cargo install --path packages/rocksync-cli --root from-packages
from-packages/bin/rocksync demo

cargo new --vcs none newcomer
echo 'rocksync = "0.1"' >>newcomer/Cargo.toml
awk '/^```rust/ { inside = 1; next } /^```/ && inside { exit } inside' "$root/README.md" >newcomer/src/main.rs
(cd newcomer && cargo run --release)

cargo install --locked --git "file://$root" rocksync-cli --root from-git
from-git/bin/rocksync demo
