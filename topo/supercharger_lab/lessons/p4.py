"""Compiles a student's P4 files together with the rest of p4src/."""

import re
import shutil
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from supercharger import pipelines
from supercharger.errors import InputError
from supercharger.pipelines import Pipeline, build
from supercharger.textfile import read_text
from supercharger_lab import progress

SOURCES = build.MAIN.parents[1]


class Piece(NamedTuple):
    """A student's file, and what it replaces: a file of p4src/, or a part of one."""

    file: Path
    place: str
    begins: str | None = None
    """The part runs from the line that begins so to the end of the next control."""

    def replaced(self, text: str) -> str:
        if self.begins is None:
            return text
        found = re.search(rf"^{re.escape(self.begins)}.*?^}}\n", text, re.M | re.S)
        if not found:
            raise InputError(f"{SOURCES / self.place} no longer has `{self.begins}`.")
        return found[0]


def has_compiler() -> bool:
    return shutil.which(build.COMPILER) is not None


def require_compiler() -> None:
    if not has_compiler():
        raise InputError(
            f"This lesson needs the P4 compiler p4c, and {build.COMPILER} is not on PATH.\n"
            "https://github.com/p4lang/p4c has packages, and says how to build it.\n"
            "With SOLUTION=1 the lesson runs without a compiler."
        )


def compiled(pieces: Sequence[Piece]) -> Pipeline:
    require_compiler()
    progress.say(f"compiling {', '.join(str(piece.file) for piece in pieces)}")
    with tempfile.TemporaryDirectory() as scratch:
        sources = Path(shutil.copytree(SOURCES, Path(scratch, "p4src")))
        names = {f"student_{n}.p4": piece for n, piece in enumerate(pieces)}
        for name, piece in names.items():
            place = sources / piece.place
            text, own = place.read_text(), read_text(piece.file) + "\n"
            # In a file of its own, a piece keeps its line numbers in the compiler's messages.
            place.with_name(name).write_text(own)
            place.write_text(text.replace(piece.replaced(text), f'#include "{name}"\n'))
        try:
            build.build(sources / "targets" / build.MAIN.name, Path(scratch))
        except InputError as error:
            complaints = str(error).partition("\n")[2]
            complaints = re.sub(
                r"[\w./]*(student_\d+\.p4)", lambda found: str(names[found[1]].file), complaints
            )
            raise InputError(f"Your P4 does not compile:\n{complaints}") from None
        return pipelines.read(Path(scratch), build.MAIN.stem)
