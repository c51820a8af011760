"""Checks that what worked with each release in guard/releases still works."""

import argparse
import io
import os
import re
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import stage
from listings import LISTINGS
from workspace import ROOT, Workspace, output

RELEASES = ROOT / "guard/releases"
# These are today's own tests, so none of them can be left out.
OWN_PARTS = ["stored", "peers"]
PARTS = [*LISTINGS, *OWN_PARTS, *stage.FOLDERS]
# Only keeps a test that hangs from hanging CI.
SUITE_SECONDS = 1200


def read_left_out(commit: str) -> dict[str, set[str]]:
    """The names that each part passes over."""
    path = RELEASES / commit / "left-out.txt"
    names: dict[str, set[str]] = {p: set() for p in PARTS if p not in OWN_PARTS}
    for number, line in enumerate(path.read_text().splitlines(), 1):
        if not line.strip() or line.startswith("#"):
            continue
        entry = re.fullmatch(r"(\w+) (.+?) +# +\S.*", line)
        if not entry or entry[1] not in names:
            raise SystemExit(
                f"{path}:{number}: write `PART NAME # reason`, "
                f"with a PART from {', '.join(names)}"
            )
        names[entry[1]].add(entry[2])
    return names


def refuse_stale(part: str, names: set[str]) -> None:
    if names:
        raise SystemExit(
            f"guard: these leave nothing out of `{part}`; remove them:\n"
            + "\n".join(sorted(names))
        )


def compare_listing(commit: str, part: str, left_out: set[str]) -> set[str]:
    """The lines of the release that today's code lacks."""
    released = set((RELEASES / commit / f"{part}.txt").read_text().splitlines())
    lost = released - LISTINGS[part](Workspace(ROOT))
    refuse_stale(part, left_out - lost)
    print(f"{len(released - lost)} of {len(released)} lines hold")
    return lost - left_out


def tests_of(suite: stage.Suite, program: Path) -> set[str]:
    listed = output([program, "--list", "--format=terse"], suite.folder)
    return {
        f"{suite.name}::{name}"
        for name in re.findall(r"^(.+): test$", listed, re.MULTILINE)
    }


def run_suites(
    workspace: Workspace, suites: list[stage.Suite], left_out: set[str], only: str
) -> set[str]:
    """The tests that fail."""
    programs = workspace.build(
        [f"--bin={stage.COMMAND}", *(f"--test={suite.target}" for suite in suites)]
    )
    tests = {suite: tests_of(suite, programs[suite.target]) for suite in suites}
    refuse_stale(suites[0].part, left_out.difference(*tests.values()))
    chosen = {
        suite: sorted(name for name in names - left_out if only in name)
        for suite, names in tests.items()
    }
    if not any(chosen.values()):
        raise SystemExit(f"guard: `{suites[0].part}` has no test to run")

    failed = set()
    for suite, names in chosen.items():
        if not names:
            continue
        prefix = f"{suite.name}::"
        command = [
            str(programs[suite.target]),
            "--exact",
            *(name.removeprefix(prefix) for name in names),
        ]
        try:
            ran = subprocess.run(
                command,
                cwd=suite.folder,
                stdout=subprocess.PIPE,
                text=True,
                check=False,
                timeout=SUITE_SECONDS,
            )
        except subprocess.TimeoutExpired as hang:
            print((hang.stdout or b"").decode(errors="replace"))
            raise SystemExit(f"guard: {suite.name} did not end") from hang
        print(ran.stdout)
        if ran.returncode:
            named = re.findall(r"^test (\S+) .*FAILED$", ran.stdout, re.MULTILINE)
            if not named:
                raise SystemExit(f"guard: {suite.name} crashed ({ran.returncode})")
            failed |= {prefix + name for name in named}
    return failed


def run_peers(commit: str) -> set[str]:
    """The tests that fail between today's command and the release's."""
    command = f"--bin={stage.COMMAND}"
    released = stage.as_released(commit).build([command])[stage.COMMAND]
    tests = Workspace(ROOT).build([command, "--test=serve"])["serve"]
    ran = subprocess.run(
        [tests, "--ignored", "released::"],
        env=os.environ | {"ROCKSYNC_RELEASED_BINARY": str(released)},
        check=False,
        timeout=SUITE_SECONDS,
    )
    return {"released"} if ran.returncode else set()


def check(commit: str, parts: list[str], only: str) -> bool:
    left_out = read_left_out(commit)
    workspace, suites = stage.against_today(commit)
    stored = stage.Suite("stored", "stored", "stored", ROOT / "guard")
    broken = []
    for part in parts:
        print(f"== {commit}: {part}")
        started = time.monotonic()
        if part in LISTINGS:
            names = compare_listing(commit, part, left_out[part])
        elif part == "peers":
            names = run_peers(commit)
        else:
            of_part = [suite for suite in [stored, *suites] if suite.part == part]
            names = run_suites(workspace, of_part, left_out.get(part, set()), only)
        verdict = "FAILED" if names else "holds"
        print(f"== {commit}: {part} {verdict}, in {time.monotonic() - started:.0f} s")
        broken += [f"{part} {name} #" for name in sorted(names)]
    if broken:
        print(f"\nThese worked with {commit}. Mend each. If a change was meant, add")
        print(f"its line and the reason to guard/releases/{commit}/left-out.txt:\n")
        print("\n".join(broken))
    return not broken


def record(commit: str) -> None:
    """Keeps what the release offers and what it stores. Files that exist stay."""
    workspace = stage.as_released(commit)
    folder = RELEASES / commit
    folder.mkdir(exist_ok=True)
    (folder / "left-out.txt").touch()
    for part, listing in LISTINGS.items():
        if not (path := folder / f"{part}.txt").exists():
            path.write_text("".join(f"{line}\n" for line in sorted(listing(workspace))))
    if not (path := folder / "stored.tar.gz").exists():
        with tempfile.TemporaryDirectory() as data:
            output([workspace.build(["--bin=store-data"])["store-data"], data])
            anonymous = ["--owner=0", "--group=0", "--numeric-owner"]
            output(["tar", "-czf", path, *anonymous, "-C", data, "."])


def main() -> int:
    # Keeps these lines in order with those of cargo.
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(line_buffering=True)
    parser = argparse.ArgumentParser(prog="python3 scripts/guard", description=__doc__)
    parser.add_argument(
        "parts",
        nargs="*",
        metavar="PART",
        help=f"from {', '.join(PARTS)}; all if none is named",
    )
    parser.add_argument(
        "--only",
        default="",
        metavar="TEXT",
        help="run just the tests whose names contain this",
    )
    parser.add_argument(
        "--record", metavar="COMMIT", help="instead, add this commit to guard/releases"
    )
    args = parser.parse_args()
    for unknown in set(args.parts) - set(PARTS):
        parser.error(f"no part is called {unknown}; choose from {', '.join(PARTS)}")
    if args.record:
        commit = output(["git", "rev-parse", "--short=7", f"{args.record}^{{commit}}"])
        record(commit.strip())
        return 0
    held = [
        check(release.name, args.parts or PARTS, args.only)
        for release in sorted(RELEASES.iterdir())
    ]
    return 0 if held and all(held) else 1


if __name__ == "__main__":
    try:
        sys.exit(main())
    except subprocess.SubprocessError as error:
        sys.exit(f"guard: {error}")
