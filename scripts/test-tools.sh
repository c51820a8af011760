#!/usr/bin/env bash
# Installs the outside programs that the tests check rocksync against, if they are missing:
# `ldb`, `openssl`, `systemd-analyze`, and a Python virtual environment in .venv, with `nginx` and
# `promtool` in it. Prints the path of that environment's python.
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
command -v openssl >/dev/null || "$root/scripts/install-package.sh" openssl >&2
command -v systemd-analyze >/dev/null || "$root/scripts/install-package.sh" systemd >&2
if ! cmp -s "$requirements" "$venv/installed.txt"; then
  python3 -c 'import ensurepip' 2>/dev/null || "$root/scripts/install-package.sh" python3-venv >&2
  [ -x "$venv/bin/pip" ] || python3 -m venv "$venv" >&2
  "$venv/bin/pip" install --quiet --disable-pip-version-check --requirement "$requirements" >&2
  cp "$requirements" "$venv/installed.txt"
fi

# Takes one program out of the first of these Debian packages that there is. Installing the
# package would start a service.
unpack() {
  local program=$1 scratch package
  shift
  [ -x "$venv/bin/$program" ] && return
  if command -v "$program" >/dev/null; then
    ln -sf "$(command -v "$program")" "$venv/bin/$program"
    return
  fi
  # The libraries that nginx needs. Installing them brings the lists of packages up to date too.
  "$root/scripts/install-package.sh" libpcre2-8-0 zlib1g || {
    echo "The tests need $program on the PATH." >&2
    exit 1
  }
  scratch=$(mktemp -d)
  for package in "$@"; do
    (cd "$scratch" && apt-get download -qq "$package" 2>/dev/null) && break
  done
  dpkg-deb --extract "$scratch"/*.deb "$scratch/files"
  mv "$scratch"/files/usr/*bin/"$program" "$venv/bin/"
  rm -r "$scratch"
}
unpack nginx nginx >&2
unpack promtool promtool prometheus >&2
echo "$venv/bin/python"
