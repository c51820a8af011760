"""npm's `rocksdb`: an old format, whose OPTIONS file names the database's own path as `wal_dir`."""

import json
import shutil
from pathlib import Path

from bench import PROGRAMS, Bench, files, run

HOME = PROGRAMS / "npm"
# Makes the changes that it is given, where null deletes, and prints every row.
PROGRAM = """
const db = require('rocksdb')(process.argv[1]);
const changes = Object.entries(JSON.parse(require('fs').readFileSync(0, 'utf8')));
const call = (on, method, ...args) => new Promise((resolve, reject) =>
    on[method](...args, (error, ...results) => error ? reject(error) : resolve(results)));
(async () => {
    await call(db, 'open');
    for (const [key, value] of changes)
        await (value === null ? call(db, 'del', key) : call(db, 'put', key, value));
    const rows = {}, iterator = db.iterator();
    for (let row; (row = await call(iterator, 'next'))[0];) rows[row[0]] = String(row[1]);
    await call(iterator, 'end');
    await call(db, 'close');
    console.log(JSON.stringify(rows));
})();
"""


def node(database: Path, changes: dict[str, str | None]) -> dict[str, str]:
    done = run("node", "--eval", PROGRAM, database, cwd=HOME, text=json.dumps(changes))
    rows: dict[str, str] = json.loads(done.stdout)
    return rows


def check(bench: Bench) -> None:
    if not (HOME / "node_modules/rocksdb").exists():
        run("npm", "install", "--prefix", HOME, "--ignore-scripts", "rocksdb@5.2.1")
    original = bench.dir / "original"
    copy = bench.dir / "copy"
    # Opening moves the first rows to a table, and the rest stay in the WAL.
    node(original, {f"key{id}": "old" for id in range(2000)})
    node(original, {f"key{id}": "logged" for id in range(1900, 2100)})
    shutil.copytree(original, copy)
    wanted = node(original, {"key1": "new", "key2000": None, "extra": "row"})

    before = files(original) | files(copy)
    rows = bench.rows("diff original copy", 1)
    kinds = {"key1": "changed", "key2000": "only_right", "extra": "only_left"}
    assert {row["key"]: row["kind"] for row in rows} == kinds
    assert files(original) | files(copy) == before

    before = files(original)
    bench.rows("sync original copy", 0)
    assert files(original) == before
    assert node(copy, {}) == wanted
