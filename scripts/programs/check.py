"""Runs the command on databases that real programs made: check.py ROCKSYNC [NAME...]

The programs are unpacked from Debian and npm into target/programs, and no service is installed.
"""

import sys
import tempfile
from pathlib import Path

import balboa
import myrocks
import node_binding
from bench import Bench

CHECKS = {"myrocks": myrocks.check, "npm": node_binding.check, "balboa": balboa.check}


def main() -> None:
    names = sys.argv[2:] or list(CHECKS)
    if len(sys.argv) < 2 or not set(names) <= set(CHECKS):
        sys.exit(f"{__doc__}\nThe names are {', '.join(CHECKS)}.")
    command = Path(sys.argv[1]).resolve()
    for name in names:
        with tempfile.TemporaryDirectory() as scratch:
            CHECKS[name](Bench(command, Path(scratch)))
        print(f"{name}: ok")


if __name__ == "__main__":
    main()
