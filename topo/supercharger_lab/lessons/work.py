"""A student's files, and what a self-check finds in them."""

import traceback
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from supercharger.errors import InputError
from supercharger.textfile import read_text

_MOST_SHOWN = 4


@dataclass(frozen=True)
class Work:
    folder: Path
    solution: bool = False

    def file(self, name: str) -> Path:
        """The solution has only the files that the student changes."""
        solved = self.folder / "solution" / name
        return solved if self.solution and solved.exists() else self.folder / name


class Finding(NamedTuple):
    claim: str
    faults: list[str]

    @property
    def passed(self) -> bool:
        return not self.faults

    def __str__(self) -> str:
        lines = [f"{'ok  ' if self.passed else 'FAIL'}  {self.claim}", *self.faults[:_MOST_SHOWN]]
        if len(self.faults) > _MOST_SHOWN:
            lines.append(f"and {len(self.faults) - _MOST_SHOWN:,} more")
        return "\n        ".join(lines)


def call(file: Path, function: str, *arguments: object) -> Any:
    """Run one of a student's functions. The file is read each time, so an edit counts at once."""
    source, scope = read_text(file), dict[str, Any](__name__="__main__")
    try:
        exec(compile(source, str(file), "exec"), scope)
        if function in scope:
            return scope[function](*arguments)
    except Exception as error:
        frames = traceback.extract_tb(error.__traceback__)
        lines = [frame.lineno for frame in frames if frame.filename == str(file)]
        place = f"line {lines[-1]}: " if lines else ""
        raise InputError(f"{file}: {place}{type(error).__name__}: {error}") from None
    raise InputError(f"{file}: it has no function `{function}`.")
