"""What the benchmarks that run the lab share."""

import json
import os
import subprocess
import sys
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, get_args

from rich import box
from rich.console import Console
from rich.table import Table

from supercharger_lab.infra.switches import SwitchKind

LAB = (sys.executable, "-m", "supercharger_lab", "run")
SWITCHES = get_args(SwitchKind)
WORST_MS = 150
"""The outage that "Supercharge me" never exceeds."""

Target = tuple[str, str, bool]
"""What is aimed at, what was measured, and whether that meets it."""


def run_lab(scenario: str, options: list[str], output: Path) -> dict[str, Any] | None:
    command = [*LAB, scenario, *options, "--output", str(output), "--json"]
    printed = subprocess.run(command, stdout=subprocess.PIPE, text=True).stdout
    return json.loads(printed) if printed else None


def report(figures: Table, targets: Mapping[str, Sequence[Target]], width: int = 100) -> bool:
    """Print the figures and each case's targets. Returns whether all of those are met."""
    table = Table("case", "target", "measured", "", box=box.SIMPLE_HEAD, title="Targets")
    for case, own in targets.items():
        for target, measured, met in own:
            table.add_row(case, target, measured, "met" if met else "MISSED")
        table.add_section()
    Console(width=width).print(figures, table)
    return all(met for own in targets.values() for _, _, met in own)


@contextmanager
def busy_cores() -> Iterator[None]:
    spin = f"import os\nwhile os.getppid() == {os.getpid()}: pass"
    spinners = [subprocess.Popen([sys.executable, "-c", spin]) for _ in os.sched_getaffinity(0)]
    try:
        yield
    finally:
        for spinner in spinners:
            spinner.kill()
            spinner.wait()
