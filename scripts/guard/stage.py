"""Workspaces that mix a release's sources with today's, made afresh in target/guard."""

import json
import shutil
import subprocess
import zlib
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from workspace import ROOT, Workspace

# The folder of a release whose packages each part tests.
FOLDERS = {
    "examples": "examples",
    "integration": "integration",
    "command": "crates/rocksync-cli",
}
COMMAND = "rocksync"
NOT_LINKED = {".cargo", ".git", "Cargo.lock", "Cargo.toml", "target"}


@dataclass(frozen=True)
class Suite:
    """A test program."""

    part: str
    name: str
    target: str
    folder: Path


def against_today(commit: str) -> tuple[Workspace, list[Suite]]:
    """Today's workspace, with the release's tests as further members.

    Cargo knows a member by its path from the root. Today's are linked in at their own
    paths, so they are not compiled again. The release's get other paths and names, so
    they displace nothing.
    """
    today = Workspace(ROOT).metadata
    root = fresh_folder(f"today-{commit}")
    for entry in ROOT.iterdir():
        if entry.name not in NOT_LINKED:
            (root / entry.name).symlink_to(entry)
    ours = {
        package["name"]: root / folder_of(package).relative_to(ROOT)
        for package in today["packages"]
    }

    release = root / commit
    extract(commit, release)
    tools = "scripts/test-tools.sh"
    (release / tools).write_text(f'#!/bin/sh\nexec "{ROOT / tools}"\n')
    packages = Workspace(release).metadata["packages"]
    (release / "Cargo.toml").unlink()

    programs = Path(today["target_directory"]) / "debug"
    env = {"CARGO_TARGET_DIR": today["target_directory"]}
    suites = []
    for part, top in FOLDERS.items():
        for package in packages:
            folder = folder_of(package)
            if not folder.is_relative_to(release / top):
                continue
            (folder / "Cargo.toml").write_text(manifest(commit, package, ours))
            for target in package["targets"]:
                name = target["name"]
                if target["kind"] == ["bin"]:
                    env[f"CARGO_BIN_EXE_{name}"] = str(programs / f"{name}-{commit}")
                if target["test"]:
                    suites.append(Suite(part, name, f"test-{name}-{commit}", folder))
    env[f"CARGO_BIN_EXE_{COMMAND}"] = str(programs / COMMAND)

    shutil.copy(ROOT / "Cargo.lock", root)
    write_root_manifest(root, ROOT, sorted({suite.folder for suite in suites}))
    return Workspace(root, env), suites


def as_released(commit: str) -> Workspace:
    """The release's own workspace, with today's `guard` package."""
    root = fresh_folder(f"released-{commit}")
    extract(commit, root)
    shutil.rmtree(root / "guard", ignore_errors=True)
    shutil.copytree(ROOT / "guard", root / "guard")
    write_root_manifest(root, root, [root / "guard"])
    # It shares today's build directory for the sake of the dependencies. Its members
    # have the paths of today's, so a profile of their own keeps the two apart.
    units = 64 + int(commit, 16) % 128
    config = [
        f"profile.dev.package.{package['name']}.codegen-units={units}"
        for package in Workspace(root).metadata["packages"]
    ]
    env = {
        "CARGO_TARGET_DIR": str(root / "target"),
        "CARGO_BUILD_BUILD_DIR": Workspace(ROOT).metadata["build_directory"],
    }
    return Workspace(root, env, config)


def fresh_folder(name: str) -> Path:
    # Below the checkout, so that its .cargo/config.toml applies.
    folder = ROOT / "target/guard" / name
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir(parents=True)
    return folder


def extract(commit: str, folder: Path) -> None:
    folder.mkdir(exist_ok=True)
    try:
        archive = subprocess.check_output(["git", "archive", commit], cwd=ROOT)
    except subprocess.CalledProcessError:
        raise SystemExit(
            f"guard: this clone lacks the release {commit}; run `git fetch --unshallow`"
        ) from None
    subprocess.run(["tar", "-x"], cwd=folder, input=archive, check=True)


def write_root_manifest(root: Path, like: Path, more_members: list[Path]) -> None:
    start = "\nmembers = ["
    members = "".join(f'"{member.relative_to(root)}", ' for member in more_members)
    text = (like / "Cargo.toml").read_text()
    (root / "Cargo.toml").write_text(text.replace(start, start + members, 1))


def folder_of(package: Any) -> Path:
    return Path(package["manifest_path"]).parent


def manifest(commit: str, package: Any, ours: dict[str, Path]) -> str:
    """The manifest of a release's package, under new names and on today's crates."""
    identity = {
        "name": f"{package['name']}-{commit}",
        # Tests have their folder compiled in, so two checkouts cannot share them.
        "version": f"0.0.{zlib.crc32(bytes(ROOT))}",
        "edition": package["edition"],
        "autobins": False,
        "autotests": False,
    }
    sections = [section("[package]", identity)]
    sections += (dependency(wanted, ours) for wanted in package["dependencies"])
    runs_programs = any(target["kind"] == ["test"] for target in package["targets"])
    for target in package["targets"]:
        name = target["name"]
        source = {"path": target["src_path"]}
        if target["kind"] == ["lib"]:
            sections.append(section("[lib]", source | {"name": name}))
        if target["kind"] == ["bin"] and runs_programs and name != COMMAND:
            sections.append(section("[[bin]]", source | {"name": f"{name}-{commit}"}))
        if target["test"]:
            suite = {"name": f"test-{name}-{commit}"}
            sections.append(section("[[test]]", source | suite))
    return "\n".join(sections)


def dependency(wanted: Any, ours: dict[str, Path]) -> str:
    table = "dev-dependencies" if wanted["kind"] == "dev" else "dependencies"
    if wanted["target"]:
        table = f"target.{json.dumps(wanted['target'])}.{table}"
    values = {
        "default-features": wanted["uses_default_features"],
        "features": wanted["features"],
    }
    if "path" in wanted:
        values["path"] = str(ours[wanted["name"]])
    else:
        values["version"] = wanted["req"]
    return section(f"[{table}.{wanted['name']}]", values)


def section(title: str, values: dict[str, Any]) -> str:
    lines = [title, *(f"{key} = {json.dumps(value)}" for key, value in values.items())]
    return "\n".join(lines) + "\n"
