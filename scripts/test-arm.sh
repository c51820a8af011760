#!/usr/bin/env bash
# Runs the sketch crate's unit tests for aarch64 under qemu, then counts the instructions that each
# kernel of `bch` executes. Emulation shows that a kernel is right, and not how fast it is.
set -euo pipefail
cd "$(dirname "$0")/.."
target=aarch64-unknown-linux-gnu

missing=()
command -v qemu-aarch64 >/dev/null || missing+=(qemu-user)
command -v aarch64-linux-gnu-gcc >/dev/null || missing+=(gcc-aarch64-linux-gnu libc6-dev-arm64-cross)
[ ${#missing[@]} = 0 ] || scripts/install-package.sh "${missing[@]}"

# Unpacks Debian's compiler and its library for arm64 into $1. Installing them would remove rustup.
unpack_debian_rust() {
  local lists=$1/apt
  mkdir -p "$lists/partial"
  local apt=(-o "Dir::State::Lists=$lists" -o "Dir::Cache=$lists" -o APT::Architectures::=arm64 -o APT::Sandbox::User="$(id -un)")
  apt-get "${apt[@]}" update -qq
  local runtime
  runtime=$(apt-cache "${apt[@]}" depends libstd-rust-web-dev | sed -n 's/^ *Depends: //p')
  scripts/install-package.sh "$runtime"
  (cd "$lists" && apt-get "${apt[@]}" download -qq rustc-web {"$runtime",libstd-rust-web-dev}{,:arm64})
  for package in "$lists"/*.deb; do dpkg -x "$package" "$lists/unpacked"; done
  mv "$lists/unpacked/usr" "$1/usr"
  rm -rf "$lists"
}

if [ ! -d "$(rustc --print target-libdir --target $target)" ]; then
  echo "This Rust has no library for $target (rustup target add $target), so Debian's is used."
  debian=${XDG_CACHE_HOME:-$HOME/.cache}/rocksync/rust-$target
  [ -d "$debian/usr" ] || unpack_debian_rust "$debian"
  # RUSTFLAGS would not reach the build scripts.
  export RUSTC=$debian/rustc
  printf '#!/bin/sh\nexec "%s/bin/rustc" --sysroot "%s" "$@"\n' "$debian/usr" "$debian/usr" >"$RUSTC"
  chmod +x "$RUSTC"
fi

export QEMU_LD_PREFIX=/usr/aarch64-linux-gnu QEMU_CPU=neoverse-n1
export CARGO_TARGET_AARCH64_UNKNOWN_LINUX_GNU_LINKER=aarch64-linux-gnu-gcc
export CARGO_TARGET_DIR=$PWD/target/arm CARGO_BUILD_BUILD_DIR=$PWD/target/arm
tests=$(cargo test --release --locked --target $target -p rocksync-sketch --lib --no-run \
  --message-format json-render-diagnostics | sed -n 's/.*"executable":"\([^"]*\)".*/\1/p')
qemu-aarch64 "$tests"

# With one instruction to a block, qemu logs a line for each that it executes, and its function.
one_at_a_time=-singlestep
[[ $(qemu-aarch64 -h) != *-one-insn-per-tb* ]] || one_at_a_time=-one-insn-per-tb
printed=$CARGO_TARGET_DIR/workloads.txt
counts=$(qemu-aarch64 $one_at_a_time -d exec,nochain "$tests" workloads:: --nocapture --quiet --test-threads 1 2>&1 >"$printed" |
  awk '/trace_mark/ { if (!at_mark && marks++ % 2) print count; at_mark = 1; count = 0; next } { at_mark = 0; count++ }')
if ! grep -q $'^workload\tPmull' "$printed" || [ "$(grep -c ^workload "$printed")" != "$(wc -l <<<"$counts")" ]; then
  echo "The PMULL kernel did not run, or the trace lacks its marks." >&2
  exit 1
fi
echo "Instructions, by $("${RUSTC:-rustc}" --version):"
grep ^workload "$printed" | cut -f2- | sed 's/(.*)//' | paste - <(echo "$counts")
