"""Runs the lab, and keeps each run's JSON and every failure."""

import json
import os
import re
import subprocess
import time
from collections.abc import Iterator, Sequence
from datetime import UTC, datetime
from itertools import count
from pathlib import Path
from typing import Any, NamedTuple

from benchmarks.in_lab import LAB
from benchmarks.places import CHECKOUT
from supercharger.errors import InputError
from supercharger_lab.infra import output
from supercharger_lab.settings import Bfd

_LIMIT_S = 300
_SLOWEST_PREFIXES_A_SECOND = 1_000
_LOG, _CAUSE = "lab.log", "cause.txt"


class Setup(NamedTuple):
    """What all runs of a figure have in common. Each setup has a folder of its own."""

    switch: str
    speaker: str
    bfd: Bfd
    patient_bfd: bool = False

    @property
    def name(self) -> str:
        timers = f"{self.bfd.interval_ms}x{self.bfd.multiplier}{'-patient' * self.patient_bfd}"
        return f"{self.switch}-{self.speaker}-bfd{timers}"

    @property
    def options(self) -> list[str]:
        return [
            f"--switch={self.switch}",
            f"--speaker={self.speaker}",
            f"--bfd-interval-ms={self.bfd.interval_ms}",
            f"--bfd-multiplier={self.bfd.multiplier}",
            *["--patient-bfd"] * self.patient_bfd,
        ]


class Run(NamedTuple):
    figure: str
    size: int
    number: int

    def __str__(self) -> str:
        return f"{self.figure}-{self.size}-run{self.number}"


class Store:
    """Has RUN.json for each run with a result, and the lab's own files in the folder RUN.

    A result is kept whatever it says: to run again until one is good would bend the figure. A run
    with no result is tried again, and its folder stays as RUN.failed1, RUN.failed2 and so on.
    """

    def __init__(self, root: Path, setup: Setup) -> None:
        self.folder = root.absolute() / setup.name
        self._setup = setup

    def results(self, figure: str) -> dict[Run, dict[str, Any]]:
        found = {}
        for file in self.folder.glob("*.json"):
            if match := re.fullmatch(rf"{figure}-(\d+)-run(\d+)", file.stem):
                found[Run(figure, int(match[1]), int(match[2]))] = _read(file)
        return dict(sorted(found.items()))

    def failures(self, figure: str) -> Iterator[str]:
        for file in sorted(self.folder.glob(f"{figure}-*.failed*/{_CAUSE}")):
            yield f"{file.parent.stem}: an attempt FAILED: {file.read_text()} See {file.parent}."

    def longest_s(self, run: Run) -> float:
        """How long this figure's runs of this size or less have taken."""
        earlier = self.results(run.figure).items()
        return max((r["run"]["took_s"] for each, r in earlier if each.size <= run.size), default=0)

    def log(self, run: Run) -> Path:
        return self.folder / str(run) / _LOG

    def measure(self, run: Run, command: Sequence[str], left_s: float) -> str:
        """Run that scenario for that long at most, and say how it went."""
        log = self.log(run)
        folder = output.folder(log.parent)
        limit_s = min(left_s, _LIMIT_S + run.size / _SLOWEST_PREFIXES_A_SECOND)
        circumstances = {
            "began": datetime.now(UTC).isoformat(timespec="seconds"),
            "commit": _commit(),
            "load_average": round(os.getloadavg()[0], 2),
        }
        began = time.monotonic()
        with output.file(log).open("w") as errors:
            try:
                done = subprocess.run(
                    [*LAB, *command, *self._setup.options, f"--output={folder}", "--json"],
                    stdin=subprocess.DEVNULL,
                    stdout=subprocess.PIPE,
                    stderr=errors,
                    timeout=limit_s,
                )
            except subprocess.TimeoutExpired:
                return _keep_failure(folder, f"it was stopped after {limit_s:.0f} s.")
        took_s = round(time.monotonic() - began, 1)
        try:
            result = json.loads(done.stdout)
        except ValueError:
            return _keep_failure(folder, f"status {done.returncode}: {_last_words(log)}")
        result["run"] = circumstances | {"took_s": took_s, "exit_status": done.returncode}
        draft = output.file(folder / "draft")
        draft.write_text(json.dumps(result, indent=2) + "\n")
        draft.replace(self.folder / f"{run}.json")
        return " ".join([f"stored, after {took_s:.0f} s.", *result["problems"], *result["doubts"]])


def _keep_failure(folder: Path, cause: str) -> str:
    output.file(folder / _CAUSE).write_text(cause)
    names = (folder.with_suffix(f".failed{attempt}") for attempt in count(1))
    folder.rename(next(name for name in names if not name.exists()))
    return f"FAILED: {cause}"


def _last_words(log: Path) -> str:
    """The last line that is not indented, as the details of an error are."""
    lines = log.read_text(errors="replace").splitlines()
    return next((line for line in reversed(lines) if line[:1].strip()), "it said nothing.")


def _read(file: Path) -> dict[str, Any]:
    try:
        result: dict[str, Any] = json.loads(file.read_bytes())
    except (OSError, ValueError) as error:
        raise InputError(f"{file}: {error}. Remove it to measure that run again.") from None
    if not isinstance(result, dict) or "run" not in result:
        raise InputError(f"{file}: this is no stored run. Remove it to measure that run again.")
    return result


def _commit() -> str | None:
    command = ["git", "-C", str(CHECKOUT), "rev-parse", "--short", "HEAD"]
    try:
        return subprocess.run(command, capture_output=True, text=True).stdout.strip() or None
    except OSError:
        return None
