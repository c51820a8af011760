#!/usr/bin/env bash
# Runs ruff on all Python, and mypy on that which is not a test.
set -euo pipefail
cd "$(dirname "$0")/.."
python=$(scripts/test-tools.sh)
"$python" -m ruff check --no-cache .
"$python" -m ruff format --no-cache --check --exclude '*.md' .
git ls-files -z '*.py' ':!*/tests/*' | xargs -0 -r "$python" -m mypy --strict --ignore-missing-imports --cache-dir target/mypy
