# `make demo` and `make test` do all the set-up on a fresh machine.

.PHONY: demo test lint guard check-apart check-versions check-programs bench soak install setup

demo: setup
	cargo run --release --locked -p rocksync-cli -- demo

test: setup
	scripts/test-tools.sh >/dev/null
	cargo test --workspace --locked

lint: setup
	cargo fmt --all --check
	cargo clippy --workspace --all-targets --locked -- -D warnings
	cargo check --workspace --locked
	RUSTDOCFLAGS='-D warnings' cargo doc --workspace --lib --no-deps --locked
	scripts/lint-python.sh

guard: setup
	python3 scripts/guard

# These have workspaces of their own, which nothing else compiles. A check links no C++, so that
# need not be optimized.
check-apart: setup
	cargo check --all-targets --locked --target-dir target --manifest-path fuzz/Cargo.toml
	CXXFLAGS=-O0 cargo check --all-targets --locked --target-dir target --manifest-path benches/minisketch/Cargo.toml

check-versions: setup
	scripts/check-versions.sh

check-programs: setup
	cargo build --locked -p rocksync-cli
	python3 scripts/programs/check.py target/debug/rocksync

BENCH = cargo run --release --locked -p rocksync-bench --

bench: setup
	$(BENCH) suite
	$(BENCH) hash-tree
	$(BENCH) checks
	$(BENCH) stopped
	mkdir -p target/plots
	$(BENCH) scale --plots target/plots
	@echo 'The other tables in the docs take longer. Run $(BENCH) with one of these:'
	@echo '  suite --large, hash-tree --rounds 3, partitions, huge, reconcile'

soak: setup
	ROCKSYNC_KILLS=1000 PROPTEST_CASES=100 cargo test --locked -p rocksync-integration -- crash_consistency model partitions::drawn --nocapture
	ROCKSYNC_CONFIGURATIONS=2000 cargo test --locked -p rocksync-integration --test stress -- --nocapture

install: setup
	cargo install --locked --path crates/rocksync-cli

setup:
	@scripts/setup.sh
