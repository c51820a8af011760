"""Applies a rocksync patch inside a running rocksdict program, through that program's own writes.

A program that cannot be stopped can still be compared, by following it:

    rocksync serve live --follow --listen 127.0.0.1:7070
    rocksync diff good http://127.0.0.1:7070 --json --values > fix.jsonl

This one stands for such a program. It opens the database `live`, and applies each patch whose path
it is given on standard input.
"""

import argparse
import codecs
import json
import sys
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

from rocksdict import Options, Rdict


@dataclass
class Change:
    family: str
    key: bytes
    old: bytes | None
    new: bytes | None


def from_hex(digits: str | None) -> bytes | None:
    return None if digits is None else bytes.fromhex(digits)


def read_patch(path: Path) -> list[Change]:
    saved = path.read_bytes()
    # PowerShell saves a command's output as UTF-16.
    is_wide = saved.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    lines = saved.decode("utf-16" if is_wide else "utf-8-sig").split("\n")
    objects = [json.loads(line) for line in lines if line.strip()]
    if not objects or objects[-1]["type"] != "summary":
        raise ValueError("it does not end with its summary; make it again")
    return [
        Change(
            family=row["cf"],
            key=bytes.fromhex(row["key_hex"]),
            old=from_hex(row["right_hex"]),
            new=from_hex(row["left_hex"]),
        )
        for row in objects
        if row["type"] == "row"
    ]


def apply(family: Rdict, change: Change) -> str:
    """A program with several writers holds its own lock on the key here, and updates its caches."""
    current = family.get(change.key)
    if current == change.new:
        return "done already"
    if current != change.old:
        return "skipped"
    if change.new is None:
        family.delete(change.key)
    else:
        family.put(change.key, change.new)
    return "applied"


def main() -> None:
    parser = argparse.ArgumentParser(
        description="Applies patches in a running program."
    )
    parser.add_argument("database")
    path = parser.parse_args().database
    options = Options(raw_mode=True)
    names = Rdict.list_cf(path, options)
    database = Rdict(path, options, dict.fromkeys(names, options))
    families = {name: database.get_column_family(name) for name in names}
    print("ready", flush=True)
    for line in sys.stdin:
        try:
            changes = [
                (families[change.family], change)
                for change in read_patch(Path(line.strip()))
            ]
        except (OSError, ValueError, KeyError, TypeError) as error:
            print(f"refused {line.strip()}: {error!r}", flush=True)
            continue
        counts = Counter(apply(family, change) for family, change in changes)
        outcomes = ("applied", "done already", "skipped")
        print(
            ", ".join(f"{counts[outcome]} {outcome}" for outcome in outcomes),
            flush=True,
        )


if __name__ == "__main__":
    main()
