"""balboa's backend, whose every write is a merge under its own operator."""

import socket
import subprocess
from datetime import UTC, datetime
from pathlib import Path

from bench import Bench, eventually, unpacked

Field = int | str | bytes | datetime


def packed(fields: dict[str, Field]) -> bytes:
    """A MessagePack map of small numbers, short strings and times."""

    def one(value: Field) -> bytes:
        if isinstance(value, datetime):
            return b"\xd6\xff" + int(value.timestamp()).to_bytes(4, "big")
        if isinstance(value, int):
            return bytes([value])
        if isinstance(value, str):
            return bytes([0xA0 + len(value)]) + value.encode()
        return bytes([0xC4, len(value)]) + value

    return bytes([0x80 + len(fields)]) + b"".join(
        one(k) + one(v) for k, v in fields.items()
    )


def observe(home: Path, database: Path, name: str) -> None:
    """Has a backend on loopback store that `name` was looked up."""
    with socket.create_server(("127.0.0.1", 0)) as probe:
        address = probe.getsockname()
    program = home / "usr/bin/balboa-rocksdb"
    flags = ["-d", str(database), "-l", address[0], "-p", str(address[1])]
    backend = subprocess.Popen([program, *flags], stderr=subprocess.DEVNULL)
    try:
        seen = datetime(2020, 1, 1, tzinfo=UTC)
        entry = packed(
            {
                "C": 1,
                "F": seen,
                "L": seen,
                "D": "x",
                "N": name,
                "T": "TXT",
                "I": "sensor",
            }
        )

        def is_sent() -> bool:
            assert backend.poll() is None, "the backend has stopped"
            with socket.socket() as link:
                if link.connect_ex(address):
                    return False
                link.sendall(packed({"T": 1, "M": entry}))
                return True

        def is_logged() -> bool:
            return any(
                name.encode() in log.read_bytes() for log in database.glob("*.log")
            )

        eventually("the backend listened", is_sent)
        eventually("the row was in its WAL", is_logged)
    finally:
        backend.kill()
        backend.wait()


def check(bench: Bench) -> None:
    home = unpacked("balboa-backend-rocksdb", libraries_of="balboa-backend-rocksdb")
    observe(home, bench.dir / "a", "first.example")
    observe(home, bench.dir / "b", "second.example")
    for command in [
        "diff a b",
        "sync a b",
        "sync a b --cf default --allow-unknown-options",
    ]:
        bench.refuses(command, "merge_operator")
