"""What a workspace offers its users, a line each. Later releases must keep them all."""

import re
from collections.abc import Callable, Iterator
from pathlib import Path

from workspace import Workspace, output


def api(workspace: Workspace) -> set[str]:
    """The public items and the features of every crate that is published."""
    published = [it for it in workspace.metadata["packages"] if it["publish"] != []]
    libraries = [
        target["name"]
        for it in published
        for target in it["targets"]
        if target["kind"] == ["lib"]
    ]
    files = [
        Path(workspace.metadata["target_directory"]) / "doc" / f"{name}.json"
        for name in libraries
    ]
    for stale in files:
        stale.unlink(missing_ok=True)
    workspace.cargo(
        ["doc", "--workspace", "--lib", "--no-deps"],
        RUSTDOC=str(Path(__file__).resolve().with_name("rustdoc.sh")),
        RUSTDOCFLAGS="-Zunstable-options --output-format=json",
    )
    lister = workspace.build(["--bin=list-api"])["list-api"]
    features = {
        f"feature {it['name']}/{feature}"
        for it in published
        for feature in it["features"]
    }
    return features | set(output([lister, *files]).splitlines())


def flags(workspace: Workspace) -> set[str]:
    """The commands, flags and choices that the command's help names."""
    return set(in_help(workspace.build(["--bin=rocksync"])["rocksync"], []))


def in_help(program: Path, words: list[str]) -> Iterator[str]:
    command = " ".join(["rocksync", *words])
    yield command
    text = output([program, *words, "--help"], NO_COLOR="1")
    for listed in re.findall(r"^Commands:\n((?:  .*\n)+)", text, re.MULTILINE):
        for name in re.findall(r"^  (?!help )(\S+)", listed, re.MULTILINE):
            yield from in_help(program, [*words, name])

    # A flag or an argument, and the lines below it that are indented further.
    entry = (
        r"^  (?:(?:(-\w), |    )(--[\w-]+)( <)?|[<\[]\w+[>\]])(.*\n(?:(?: {7}.*)?\n)*)"
    )
    for short, long, takes_value, description in re.findall(entry, text, re.MULTILINE):
        for flag in filter(None, [short, long]):
            yield f"{command} {flag} VALUE" if takes_value else f"{command} {flag}"
        choices = re.findall(
            r"^ +- ([\w-]+)(?::|$)",
            description.partition("Possible values:")[2],
            re.MULTILINE,
        )
        for listed in re.findall(r"\[possible\s+values:([^\]]*)\]", description):
            choices += listed.replace(",", " ").split()
        for choice in choices:
            yield " ".join(filter(None, [command, long, choice]))


LISTINGS: dict[str, Callable[[Workspace], set[str]]] = {"api": api, "flags": flags}
