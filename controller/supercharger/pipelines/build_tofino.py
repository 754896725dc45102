"""Compile Tofino's profiles with the user's own compiler: `make tofino`."""

import argparse
import json
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

from supercharger.errors import InputError, RunError
from supercharger.pipelines import build, tofino

COMPILERS = "p4c-tofino", "bf-p4c", "p4c"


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
    folder.mkdir(parents=True, exist_ok=True)
    # A build that fails must not leave an old binary beside a new P4Info.
    artifacts = [folder / name for name in (tofino.BINARY, tofino.CONTEXT, tofino.BFRT)]
    for path in (*artifacts, folder / tofino.P4INFO):
        path.unlink(missing_ok=True)
    p4info = folder / "p4info.txt"
    options = ["--target", "tofino", "--arch", "tna", "-g", "-o", str(folder)]
    options += ["--p4runtime-files", str(p4info), "--p4runtime-force-std-externs"]
    if subprocess.run([*compiler, *options, main.name], cwd=main.parent).returncode:
        raise RunError(f"{compiler[0]} failed on {main}")
    if missing := [path for path in (*artifacts, p4info) if not path.is_file()]:
        raise RunError(f"{compiler[0]} did not write {missing[0]}. Has it got the assembler, bfas?")
    p4info.rename(folder / tofino.P4INFO)


def commit(profile: str, folder: Path) -> None:
    """Make this build's P4Info the one that ships."""
    main = main_of(profile)
    version = json.loads((folder / tofino.CONTEXT).read_bytes())["compiler_version"]
    stamp = {"sources": build.source_hash(main), "p4c": re.split(r"\s", version)[0]}
    shipped = tofino.shipped(profile)
    shipped.write_text((folder / tofino.P4INFO).read_text().rstrip() + "\n")
    shipped.with_name(f"{main.stem}.stamp.json").write_text(json.dumps(stamp, indent=1) + "\n")


def main() -> int:
    parser = argparse.ArgumentParser(description="Compile the pipeline for Tofino.")
    parser.add_argument("folder", type=Path)
    parser.add_argument("--compiler", help=f"default: the first of {', '.join(COMPILERS)}")
    parser.add_argument("--profile", choices=tofino.PROFILES, help="default: both")
    parser.add_argument("--commit", action="store_true", help="renew the package's P4Info too")
    options = parser.parse_args()
    try:
        compiler = find_compiler(options.compiler)
        for profile in [options.profile] if options.profile else tofino.PROFILES:
            folder = options.folder.resolve() / profile
            compile_profile(compiler, profile, folder)
            if options.commit:
                commit(profile, folder)
            print(f"built the {profile} profile in {folder}")
    except (InputError, RunError, OSError) as error:
        print(error, file=sys.stderr)
        return 2 if isinstance(error, InputError) else 1
    return 0


if __name__ == "__main__":
    sys.exit(main())
