"""A Cargo workspace, and the commands that the guard runs in it."""

import json
import os
import subprocess
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

ROOT = Path(__file__).resolve().parents[2]


@dataclass
class Workspace:
    root: Path
    env: dict[str, str] = field(default_factory=dict)
    config: list[str] = field(default_factory=list)

    def cargo(self, args: list[str], **env: str) -> str:
        config = [f"--config={setting}" for setting in self.config]
        return output(["cargo", *config, *args], self.root, **self.env, **env)

    @cached_property
    def metadata(self) -> Any:
        return json.loads(self.cargo(["metadata", "--no-deps", "--format-version=1"]))

    def build(self, targets: list[str]) -> dict[str, Path]:
        """Builds targets such as `--bin=rocksync`, and gives each program by name."""
        # With every package and a test selected, dependencies get the features that
        # they have under `cargo test --workspace`, so what that compiled is used again.
        selection = ["--workspace", "--test=stored", *targets]
        printed = self.cargo(
            ["build", *selection, "--message-format=json-render-diagnostics"]
        )
        return {
            message["target"]["name"]: Path(message["executable"])
            for message in map(json.loads, printed.splitlines())
            if message.get("executable")
        }


def output(command: list[Any], cwd: Path = ROOT, **env: str) -> str:
    return subprocess.check_output(command, cwd=cwd, env=os.environ | env, text=True)
