"""MariaDB's MyRocks: comparators with its own names, single deletes, and a merge operator in one family."""

import getpass
import shutil
import subprocess
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from bench import Bench, eventually, files, run, unpacked

# The rows are in the family `default`, and the index of names in one whose order is reversed.
TABLE = """CREATE DATABASE shop; CREATE TABLE shop.items (
    id INT AUTO_INCREMENT PRIMARY KEY, name VARCHAR(40) COLLATE latin1_swedish_ci,
    KEY by_name (name) COMMENT 'rev:names'
) ENGINE=ROCKSDB;"""
FAMILIES = "--cf default --cf rev:names"
FLUSH = "SET GLOBAL rocksdb_force_flush_memtable_now = 1;"
COMPACT = "SET GLOBAL rocksdb_compact_cf = 'default'; SET GLOBAL rocksdb_compact_cf = 'rev:names';"

Items = dict[int, str]


@dataclass
class Server:
    home: Path
    data: Path

    @property
    def socket(self) -> Path:
        return self.data.with_suffix(".socket")

    def sql(self, statements: str) -> list[list[str]]:
        client = [
            self.home / "usr/bin/mariadb",
            "--no-defaults",
            f"--socket={self.socket}",
        ]
        output = run(*map(str, client), "--skip-column-names", text=statements).stdout
        return [line.split("\t") for line in output.splitlines()]

    def change(self, old: Items, new: Items) -> None:
        statements = [
            f"DELETE FROM items WHERE id = {id};" for id in old.keys() - new.keys()
        ]
        for id, name in new.items():
            if id not in old:
                statements.append(f"INSERT INTO items VALUES ({id}, '{name}');")
            elif old[id] != name:
                statements.append(f"UPDATE items SET name = '{name}' WHERE id = {id};")
        self.sql(f"USE shop; BEGIN; {' '.join(statements)} COMMIT;")

    def assert_holds(self, items: Items) -> None:
        for key in ["PRIMARY", "by_name"]:
            rows = self.sql(f"SELECT id, name FROM shop.items FORCE INDEX ({key})")
            assert sorted((int(id), name) for id, name in rows) == sorted(
                items.items()
            ), key
        assert self.sql("CHECK TABLE shop.items")[-1][-1] == "OK"


@contextmanager
def started(home: Path, data: Path, crashes: bool = False) -> Iterator[Server]:
    server = Server(home, data)
    data.mkdir(exist_ok=True)
    server.socket.unlink(missing_ok=True)
    flags = f"""--no-defaults --user={getpass.getuser()} --basedir={home}/usr --datadir={data}
        --skip-networking --socket={server.socket} --skip-grant-tables --skip-innodb
        --default-storage-engine=MyISAM --plugin-dir={home}/usr/lib/mysql/plugin
        --plugin-load-add=ha_rocksdb --rocksdb=FORCE"""
    log = data.with_suffix(".log")
    with log.open("w") as errors:
        process = subprocess.Popen(
            [home / "usr/sbin/mariadbd", *flags.split()], stderr=errors
        )
    try:
        eventually(
            "it started", lambda: server.socket.exists() or process.poll() is not None
        )
        assert process.poll() is None, log.read_text()
        yield server
        if not crashes:
            process.terminate()
            assert process.wait() == 0, log.read_text()
    finally:
        process.kill()
        process.wait()


def index(items: Items) -> dict[tuple[str, int], str]:
    """A key of the index ignores case, which its value keeps."""
    return {(name.lower(), id): name for id, name in items.items()}


def expected_kinds(left: Items, right: Items) -> Counter[tuple[str, str]]:
    kinds: Counter[tuple[str, str]] = Counter()
    for kind, own, other in [("only_left", left, right), ("only_right", right, left)]:
        kinds["default", kind] = len(own.keys() - other.keys())
        kinds["rev:names", kind] = len(index(own).keys() - index(other).keys())
    theirs = index(right)
    kinds["rev:names", "changed"] = sum(
        theirs.get(key, name) != name for key, name in index(left).items()
    )
    kinds["default", "changed"] = sum(
        right.get(id, name) != name for id, name in left.items()
    )
    return kinds


def check(bench: Bench) -> None:
    packages = ["mariadb-plugin-rocksdb", "mariadb-server-core", "mariadb-client-core"]
    home = unpacked(*packages, libraries_of="mariadb-server-core")
    base = {id: f"item {id * 7919 % 3000}" for id in range(1, 3000)}
    good = {id: name for id, name in base.items() if id % 50} | {
        5000: "new",
        7: "renamed",
    }
    good |= {id: base[id].upper() for id in range(101, 120)}
    bad = {id: name for id, name in base.items() if id % 70} | {
        id: "x" for id in range(2990, 3020)
    }
    with started(home, bench.dir / "a") as server:
        server.sql(TABLE)
        server.change({}, base)
    shutil.copytree(bench.dir / "a", bench.dir / "b")
    with started(home, bench.dir / "a") as server:
        server.change(base, good)
    # This one is left with rows in its WAL.
    with started(home, bench.dir / "b", crashes=True) as server:
        server.change(base, bad)

    pair = "a/#rocksdb b/#rocksdb --state-dir state"
    bench.refuses(f"sync {pair}", '"__system__"')
    before = files(bench.dir / "b")
    rows = bench.rows(f"diff {pair} {FAMILIES}", 1)
    assert Counter((row["cf"], row["kind"]) for row in rows) == expected_kinds(
        good, bad
    )
    assert files(bench.dir / "b") == before
    bench.rows(f"sync {pair} {FAMILIES}", 0)
    bench.rows(f"diff {pair} {FAMILIES}", 0)

    # It single-deletes the index entries that the repair wrote.
    later = {id: f"later {name}" for id, name in good.items() if id % 3}
    with started(home, bench.dir / "b") as server:
        server.assert_holds(good)
        server.change(good, later)
        server.sql(FLUSH + COMPACT)
        server.assert_holds(later)
    bench.rows(f"sync {pair} {FAMILIES} --allow-mass-delete", 0)
    with started(home, bench.dir / "b") as server:
        server.sql(FLUSH + COMPACT)
        server.assert_holds(good)
