"""The whole path at a million prefixes from two peers, with Swift on, against the router alone.

Each size is the lab's failover scenario twice: the router alone, and supercharged with the
built-in speaker. It needs root and a quiet machine. The exit status is 1 if a target is missed.
"""

import argparse
import json
import sys
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

from rich import box
from rich.table import Table

from benchmarks.in_lab import SWITCHES, WORST_MS, Target, report
from benchmarks.places import CHECKOUT
from supercharger.errors import exiting_on_error
from supercharger_lab import progress
from supercharger_lab.infra import machine
from supercharger_lab.infra.switches import default_kind
from supercharger_lab.inputs import generated, tables
from supercharger_lab.scenarios import failover
from supercharger_lab.settings import Settings, Side

SIZES = (100_000, 1_000_000)
UPDATES = 1002

TIMES_SHORTER = 100
MEMORY_MB = 1000
LOAD_RATIO = 2
UPDATE_MS = 10
LEVEL = 1.25
"""The most by which a prefix of the largest table may cost more than one of the smallest."""

Runs = dict[str, dict[str, Any]]
"""For one table: the lab's JSON of each side."""


def measure(table: tables.Table, settings: Settings) -> Runs:
    runs: Runs = {}
    for side in Side:
        own = replace(settings, sides=(side,), output=settings.output / side)
        result = failover.run(table, own, updates=UPDATES)
        for doubt in result.doubts():
            progress.warn(doubt)
        (measured,) = result.sides.values()
        runs[side] = {"prefixes": result.prefixes, **measured.as_json()}
        (settings.output / "runs.json").write_text(json.dumps(runs, indent=1))
    return runs


def per_prefix(run: dict[str, Any], figure: str) -> float:
    """Microseconds or bytes that the load took, beyond a controller that has no routes yet."""
    usage = run["controller"]
    return float(usage["loaded"][figure] - usage["started"][figure]) * 1e6 / int(run["prefixes"])


def rows(runs: Runs) -> Iterator[list[str]]:
    for name, run in runs.items():
        row = [f"{run['prefixes']:,}", name, f"{run['outage_ms']['max']:,.0f}"]
        row += [f"{run['load_s']:.1f}", f"{run['load_fib_changes'] / run['prefixes']:.2f}"]
        if name != Side.ALONE:
            row.append(f"{run['controller']['converged']['peak_memory_mb']}")
            row += [f"{per_prefix(run, 'cpu_s'):.1f}", f"{per_prefix(run, 'peak_memory_mb'):.0f}"]
            row += [f"{ms['median']:.1f} / {ms['p99']:.1f}" for ms in run["update_ms"].values()]
        yield row


def targets(small: Runs, large: Runs) -> Iterator[Target]:
    run, alone = large[Side.SUPERCHARGED], large[Side.ALONE]
    yield "every flow recovers", f"{run['unrecovered']} did not", not run["unrecovered"]
    worst = run["outage_ms"]["max"]
    yield f"worst outage <= {WORST_MS} ms", f"{worst:.0f} ms", worst <= WORST_MS
    ratio = alone["outage_ms"]["max"] / worst
    yield f">= {TIMES_SHORTER} times shorter", f"{ratio:.0f} times", ratio >= TIMES_SHORTER
    memory = run["controller"]["converged"]["peak_memory_mb"]
    yield f"memory <= {MEMORY_MB} MB", f"{memory} MB", memory <= MEMORY_MB
    ratio = run["load_s"] / alone["load_s"]
    yield f"load <= {LOAD_RATIO} times alone", f"{ratio:.2f} times", ratio <= LOAD_RATIO
    delay = run["update_ms"]["controller"]["p99"]
    yield f"an update's p99 <= {UPDATE_MS} ms", f"{delay:.1f} ms", delay <= UPDATE_MS
    for what, figure in () if small is large else (("time", "cpu_s"), ("memory", "peak_memory_mb")):
        ratio = per_prefix(run, figure) / per_prefix(small[Side.SUPERCHARGED], figure)
        yield f"{what} per prefix stays level", f"{ratio:.2f} times", ratio <= LEVEL


def figures_of(measured: list[Runs]) -> Table:
    figures = Table(box=box.SIMPLE_HEAD)
    for column in (
        *("prefixes", "side", "worst outage, ms", "load, s", "FIB writes a prefix"),
        *("peak, MB", "µs a prefix", "bytes a prefix"),
        *("an update in the controller, ms: median / p99", "from peer to router"),
    ):
        figures.add_column(column, justify="right")
    for runs in measured:
        for row in rows(runs):
            figures.add_row(*row)
    return figures


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    given = parser.add_mutually_exclusive_group()
    given.add_argument("--prefixes", type=int, action="append", help=f"default: {SIZES}")
    given.add_argument("--table", type=Path, help="a real table, in place of generated ones")
    parser.add_argument("--switch", choices=SWITCHES, default=default_kind())
    parser.add_argument("--patient-bfd", action="store_true", help="for a machine that stalls")
    parser.add_argument("--output", type=Path, default=CHECKOUT / "results" / "bench-million")
    arguments = parser.parse_args()
    machine.check()

    measured = []
    for size in [0] if arguments.table else sorted(arguments.prefixes or SIZES):
        table = generated.generate(size) if size else tables.read(arguments.table, progress.warn)
        output = arguments.output.absolute() / str(size or "table")
        patient = arguments.patient_bfd
        settings = Settings(arguments.switch, output, speaker="builtin", patient_bfd=patient)
        measured.append(measure(table, settings))
    largest = {"the largest": list(targets(measured[0], measured[-1]))}
    return 0 if report(figures_of(measured), largest, width=130) else 1


if __name__ == "__main__":
    with exiting_on_error():
        sys.exit(main())
