#!/bin/sh
# Lets a stable rustdoc write JSON. Set for cargo as a whole, this variable would rebuild dependencies.
RUSTC_BOOTSTRAP=1 exec rustdoc "$@"
