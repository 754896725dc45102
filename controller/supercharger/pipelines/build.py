"""Compile p4src/ again: `python -m supercharger.pipelines.build [MAIN.p4 FOLDER]`."""

import argparse
import hashlib
import json
import re
import shutil
import subprocess
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from supercharger.errors import InputError, RunError, exiting_on_error
from supercharger.pipelines import FOLDER, load
from supercharger.pipelines.generate_schema import SCHEMA, generate
from supercharger.pipelines.optimise import optimise

COMPILER = "p4c-bm2-ss"
MAIN = FOLDER.parents[2] / "p4src" / "targets" / "bmv2.p4"


def sources(main: Path) -> set[Path]:
    included = re.findall(r'^\s*#include "(.+)"', main.read_text(), re.MULTILINE)
    return {main}.union(*(sources(main.parent / name) for name in included))


def source_hash(main: Path) -> str:
    """A hash of `main` and of our files that it includes, whatever git did to line ends."""
    digest = hashlib.sha256()
    for path in sorted(sources(main)):
        text = path.read_bytes().replace(b"\r\n", b"\n")
        name = path.relative_to(main.parent).as_posix()
        digest.update(f"{name}\0{len(text)}\0".encode() + text)
    return digest.hexdigest()


def compiler_version() -> str:
    """The version of the p4c on PATH."""
    output = _run(["--version"], Path.cwd())
    found = re.search(r"\d+(\.\d+)+", output)
    return found[0] if found else output.strip()


def stamp(folder: Path, name: str) -> dict[str, str]:
    """What a compiled program came from: `sources` (their hash) and `p4c` (its version)."""
    return dict(json.loads((folder / f"{name}.stamp.json").read_bytes()))


def build(main: Path, folder: Path) -> None:
    """Write `main`'s BMv2 JSON, P4Info and stamp into `folder`."""
    if not main.is_file():
        raise InputError(f"{main}: no such file. Compiling needs a checkout of the repository.")
    with tempfile.TemporaryDirectory() as scratch:
        # Every version of p4c takes the P4Info's format from the suffix .txt; not all know .txtpb.
        config, p4info = Path(scratch, "out.json"), Path(scratch, "out.txt")
        _run(["-o", str(config), "--p4runtime-files", str(p4info), main.name], main.parent)
        program = _without_locations(json.loads(config.read_bytes()))
        if main.name == MAIN.name:  # any other program stays as p4c wrote it
            optimise(program)
        outputs = {
            "json": json.dumps(program, indent=1),
            "p4info.txtpb": p4info.read_text().rstrip(),
            "stamp.json": json.dumps(
                {"sources": source_hash(main), "p4c": compiler_version()}, indent=1
            ),
        }
    for suffix, text in outputs.items():
        (folder / f"{main.stem}.{suffix}").write_text(text + "\n")


def _without_locations(node: Any) -> Any:
    """Source locations name this machine's include folder, and shift with every comment."""
    if isinstance(node, dict):
        return {k: _without_locations(v) for k, v in node.items() if k != "source_info"}
    if isinstance(node, list):
        return [_without_locations(item) for item in node]
    return node


def _run(arguments: list[str], cwd: Path) -> str:
    if not shutil.which(COMPILER):
        raise RunError(f"{COMPILER} is not on PATH. Install p4c to change the P4 program.")
    done = subprocess.run([COMPILER, *arguments], cwd=cwd, capture_output=True, text=True)
    if done.returncode:
        raise InputError(f"{COMPILER} failed in {cwd}:\n{done.stderr.strip()}")
    return done.stdout + done.stderr


@contextmanager
def reporting_errors() -> Iterator[None]:
    with exiting_on_error():
        try:
            yield
        except OSError as error:
            raise RunError(str(error)) from None


def main() -> None:
    parser = argparse.ArgumentParser(description="Compile a P4 program for BMv2.")
    parser.add_argument("main", type=Path, nargs="?", default=MAIN)
    parser.add_argument("folder", type=Path, nargs="?", help="default: beside any other program")
    options = parser.parse_args()
    source = options.main.resolve()
    with reporting_errors():
        folder = options.folder or (FOLDER if source == MAIN.resolve() else source.parent)
        build(source, folder)
        if folder == FOLDER:
            SCHEMA.write_text(generate(load().p4info))


if __name__ == "__main__":
    main()
