"""A directory to work in, the command, and what every check needs."""

import hashlib
import json
import subprocess
import tempfile
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

ROOT = Path(__file__).resolve().parents[2]
PROGRAMS = ROOT / "target/programs"


def run(
    *command: str | Path, code: int = 0, cwd: Path | None = None, text: str = ""
) -> subprocess.CompletedProcess[str]:
    """Runs a program with `text` as its input, and expects this exit code."""
    done = subprocess.run(
        command, cwd=cwd, input=text, capture_output=True, text=True, check=False
    )
    assert done.returncode == code, f"{command} gave {done.returncode}: {done.stderr}"
    return done


def unpacked(*packages: str, libraries_of: str) -> Path:
    """Unpacks Debian packages, whose programs need the libraries that `libraries_of` depends on."""
    home = PROGRAMS / packages[0]
    if not home.exists():
        PROGRAMS.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=PROGRAMS) as scratch:
            work = Path(scratch)
            # Installing brings the lists of packages up to date too.
            run(ROOT / "scripts/install-package.sh", "rocksdb-tools")
            run("apt-get", "download", *packages, cwd=work)
            for package in work.glob("*.deb"):
                run("dpkg-deb", "--extract", package, work / "files")
            needs = run(
                "dpkg-deb", "--field", *work.glob(f"{libraries_of}_*"), "Depends"
            ).stdout
            names = [need.split()[0] for need in needs.split(",")]
            libraries = [name for name in names if name.startswith("lib")]
            run(ROOT / "scripts/install-package.sh", *libraries)
            (work / "files").rename(home)
    return home


def files(directory: Path) -> dict[Path, bytes]:
    found = (path for path in directory.rglob("*") if path.is_file())
    return {path: hashlib.sha256(path.read_bytes()).digest() for path in found}


def eventually(what: str, holds: Callable[[], bool]) -> None:
    """The limit only keeps a failure from hanging."""
    limit = time.monotonic() + 120
    while not holds():
        assert time.monotonic() < limit, f"it never happened that {what}"
        time.sleep(0.05)


@dataclass
class Bench:
    command: Path
    dir: Path

    def rocksync(self, arguments: str, code: int) -> subprocess.CompletedProcess[str]:
        return run(self.command, *arguments.split(), code=code, cwd=self.dir)

    def rows(self, arguments: str, code: int) -> list[Any]:
        """The rows that a command lists, with no warning."""
        done = self.rocksync(f"{arguments} --json", code)
        assert not done.stderr, done.stderr
        return [json.loads(line) for line in done.stdout.splitlines()[:-1]]

    def refuses(self, arguments: str, words: str) -> None:
        """Expects an error that has `words`, with no file made or changed."""
        before = files(self.dir)
        message = self.rocksync(arguments, 2).stderr
        assert words in message, message
        assert files(self.dir) == before, f"`{arguments}` left a trace"
