#!/usr/bin/env bash
# Installs Debian packages where that is allowed, and otherwise says which are needed.
set -euo pipefail

as_root=()
[ "$(id -u)" = 0 ] || as_root=(sudo --non-interactive)
if ! command -v apt-get >/dev/null || ! "${as_root[@]}" true 2>/dev/null; then
  echo "rocksync needs the Debian package $*, or your system's equivalent. Install it and run this again:" >&2
  echo "    sudo apt-get install $*" >&2
  exit 1
fi
echo "Installing $*"
"${as_root[@]}" apt-get update -qq
"${as_root[@]}" env DEBIAN_FRONTEND=noninteractive apt-get install -y -qq "$@" >/dev/null
