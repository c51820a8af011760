#!/usr/bin/env bash
# Installs the outside programs that the tests check rocksync against, if they are missing:
# `ldb`, and a Python virtual environment in .venv. Prints the path of that environment's python.
set -euo pipefail
root=$(cd "$(dirname "$0")/.." && pwd)
venv=$root/.venv
requirements=$root/scripts/requirements.txt

# Tests call this at the same time.
if command -v flock >/dev/null; then
  exec 9<"$requirements"
  flock 9
fi

command -v ldb >/dev/null || "$root/scripts/install-package.sh" rocksdb-tools >&2
if ! cmp -s "$requirements" "$venv/requirements.txt"; then
  python3 -c 'import ensurepip' 2>/dev/null || "$root/scripts/install-package.sh" python3-venv >&2
  python3 -m venv "$venv" >&2
  "$venv/bin/pip" install --quiet --disable-pip-version-check --requirement "$requirements" >&2
  cp "$requirements" "$venv/requirements.txt"
fi
echo "$venv/bin/python"
