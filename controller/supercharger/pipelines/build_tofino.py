"""Compile Tofino's profiles with the user's own compiler: `make tofino`."""

import argparse
import json
import shlex
import shutil
import subprocess
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from supercharger.errors import InputError, RunError
from supercharger.pipelines import build, tofino

COMPILERS = "p4c-tofino", "bf-p4c", "p4c"
_USED = "{stages} of 12 stages, {sram} of 960 SRAM blocks, {tcam} of 288 TCAM blocks"


def main_of(profile: str) -> Path:
    return build.MAIN.with_name(f"tofino_{profile}.p4")


def find_compiler(given: str | None) -> list[str]:
    for command in [shlex.split(given)] if given else ([name] for name in COMPILERS):
        if command and shutil.which(command[0]):
            return command
    raise RunError(
        f"{given or ', '.join(COMPILERS)}: not on PATH. This needs p4c with its Tofino back end, "
        "as Open P4 Studio has it. Name yours with `make tofino P4C=...`."
    )


def compile_profile(compiler: list[str], profile: str, folder: Path) -> None:
    """Into `folder`. The compiler's warnings go to standard error."""
    main = main_of(profile)
    if not main.is_file():
        raise InputError(f"{main}: no such file. Compiling needs a checkout of the repository.")
    # A build that fails must not leave an old binary beside a new P4Info.
    artifacts = tofino.BINARY, tofino.CONTEXT, tofino.BFRT, tofino.P4INFO
    for name in artifacts:
        (folder / name).unlink(missing_ok=True)
    # The driver splits paths at spaces, and deletes files under its output folder.
    with tempfile.TemporaryDirectory() as scratch:
        output = Path(scratch)
        p4info = output / "p4info.txt"  # Not every version knows the suffix .txtpb.
        options = ["--target", "tofino", "--arch", "tna", "-o", scratch]
        options += ["--p4runtime-files", str(p4info), "--p4runtime-force-std-externs"]
        if subprocess.run([*compiler, *options, main.name], cwd=main.parent).returncode:
            raise RunError(f"{compiler[0]} failed on {main}")
        if p4info.exists():
            p4info.rename(output / tofino.P4INFO)
        if missing := [name for name in artifacts if not (output / name).is_file()]:
            raise RunError(
                f"{compiler[0]} did not write {missing[0]}. Has it got the assembler, bfas?"
            )
        states = _context(output)["parser"]["ingress"]
        if not any("ipv4" in state["parser_name"] for state in states):
            raise RunError(
                f"{compiler[0]} dropped every branch of the parser, so the switch would forward "
                "nothing. p4c 1.2.5.16 does that: see docs/tofino.md."
            )
        shutil.copytree(output, folder, dirs_exist_ok=True)
    # The folder has taken the temporary one's mode, which shuts out the controller's user.
    shutil.copymode(folder.parent, folder)


def _context(folder: Path) -> Any:
    return json.loads((folder / tofino.CONTEXT).read_bytes())


def resources(folder: Path) -> dict[str, int]:
    """The stages, and the blocks of each kind of memory, that this build takes."""
    found = set(_blocks(_context(folder)["tables"], 0))
    return {
        "stages": 1 + max(stage for stage, _, _ in found),
        **{kind: sum(each == kind for _, each, _ in found) for kind in ("sram", "tcam")},
    }


def _blocks(node: Any, stage: int) -> Iterator[tuple[int, str, int]]:
    """Each as its stage, kind and number. A table that takes no memory still has a stage."""
    if isinstance(node, dict):
        stage = node.get("stage_number", stage)
        yield stage, "", 0
        groups = [group["memory_units"] for group in node.get("memory_units_and_vpns", ())]
        spare = node.get("spare_bank_memory_unit", [])
        for units in (*groups, spare if isinstance(spare, list) else [spare]):
            yield from ((stage, node["memory_type"], unit) for unit in units)
        node = list(node.values())
    for child in node if isinstance(node, list) else ():
        yield from _blocks(child, stage)


def commit(profile: str, folder: Path) -> None:
    """Make this build's P4Info the one that ships."""
    main = main_of(profile)
    version = _context(folder)["compiler_version"].split()[0]
    stamp = {"sources": build.source_hash(main), "p4c": version, **resources(folder)}
    shipped = tofino.shipped(profile)
    shipped.write_text((folder / tofino.P4INFO).read_text().rstrip() + "\n")
    shipped.with_name(f"{main.stem}.stamp.json").write_text(json.dumps(stamp, indent=1) + "\n")


def main() -> None:
    parser = argparse.ArgumentParser(description="Compile the pipeline for Tofino.")
    parser.add_argument("folder", type=Path)
    parser.add_argument("--compiler", help=f"default: the first of {', '.join(COMPILERS)}")
    parser.add_argument("--profile", choices=tofino.PROFILES, help="default: all")
    parser.add_argument("--commit", action="store_true", help="renew the package's P4Info too")
    options = parser.parse_args()
    with build.reporting_errors():
        compiler = find_compiler(options.compiler)
        for profile in [options.profile] if options.profile else tofino.PROFILES:
            folder = options.folder.resolve() / profile
            compile_profile(compiler, profile, folder)
            if options.commit:
                commit(profile, folder)
            used = _USED.format_map(resources(folder))
            print(f"built the {profile} profile in {folder}: {used}")


if __name__ == "__main__":
    main()
