"""Redraws the papers' main figures from runs of the lab, and prints their tables as Markdown.

Measuring needs root and a quiet machine. Each run is stored as it ends, and is never repeated, so
the same command goes on where it stopped. Every stored run is drawn. The exit status is 1 if a run
that was asked for has no result, or if anything went wrong in one that is drawn.
"""

import argparse
import math
import re
import sys
import time
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from benchmarks.figures import cache, outage, swift
from benchmarks.figures.common import Runs, caption, remarks
from benchmarks.figures.runs import Run, Setup, Store
from benchmarks.in_lab import SWITCHES
from benchmarks.places import CHECKOUT
from supercharger.errors import exiting_on_error
from supercharger_lab import progress
from supercharger_lab.infra import machine, output, switches
from supercharger_lab.inputs import generated
from supercharger_lab.reports import plots
from supercharger_lab.settings import Bfd

FIGURES = {figure.name: figure for figure in (outage.FIGURE, swift.FIGURE, cache.FIGURE)}


def sizes(text: str) -> list[int]:
    found = []
    for word in text.split(","):
        match = re.fullmatch(r"(\d+)([km]?)", word.strip().lower())
        size = int(match[1]) * {"": 1, "k": 1_000, "m": 1_000_000}[match[2]] if match else 0
        if not 0 < size <= generated.MAX_PREFIXES:
            raise argparse.ArgumentTypeError(
                f"{word!r} is not a size from 1 to {generated.MAX_PREFIXES:,}, such as 500k or 1M"
            )
        found.append(size)
    return found


def positive(text: str) -> int:
    if int(text) < 1:
        raise ValueError
    return int(text)


def parse(words: Sequence[str]) -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.figures", description=__doc__)
    add = parser.add_argument
    add("--figure", choices=FIGURES, action="append", help="default: all")
    add("--sizes", type=sizes, help="of the tables for outage and swift, such as 1k,10k,1M")
    add("--fib-sizes", type=sizes, help=f"for cache, whose table has {cache.PREFIXES:,} prefixes")
    add("--runs", type=positive, help="of each size; default: 3 for outage, else 1")
    add("--minutes", type=positive, help="stop by then, and pass over runs that would not fit")
    add("--draw-only", action="store_true", help="measure nothing")
    add("--switch", choices=SWITCHES, default=switches.default_kind())
    add("--speaker", choices=("builtin", "exabgp"), default="builtin", help="for the peers")
    add("--bfd-interval-ms", type=positive, default=Bfd.interval_ms)
    add("--bfd-multiplier", type=positive, default=Bfd.multiplier)
    add("--patient-bfd", action="store_true", help="for a machine that stalls; see the lab's")
    add("--output", type=Path, default=CHECKOUT / "results" / "figures", help="for the runs")
    add("--plots", type=Path, default=CHECKOUT / "docs", help="for the PNG files")
    return parser.parse_args(words)


def plan(arguments: argparse.Namespace) -> list[Run]:
    """Run 1 of every size of every figure comes first, so that the picture is soon whole."""
    runs = set()
    for figure in map(FIGURES.__getitem__, arguments.figure or FIGURES):
        chosen = arguments.fib_sizes if figure is cache.FIGURE else arguments.sizes
        for size in chosen or figure.sizes:
            numbers = range(1, (arguments.runs or figure.runs) + 1)
            runs |= {Run(figure.name, size, number) for number in numbers}
    return sorted(runs, key=lambda run: (run.number, run.size, run.figure))


def measure(store: Store, runs: Sequence[Run], minutes: float) -> None:
    deadline = time.monotonic() + minutes * 60
    for place, run in enumerate(runs, 1):
        name, left_s = f"{place} of {len(runs)}, {run}", deadline - time.monotonic()
        if store.longest_s(run) >= left_s:
            progress.say(f"{name}: no time for it")
            continue
        progress.say(f"{name}: see {store.log(run)}")
        progress.say(f"{name}: {store.measure(run, FIGURES[run.figure].command(run.size), left_s)}")


def draw(store: Store, name: str, asked: Sequence[Run], folder: Path) -> bool:
    """Print and plot one figure, and return whether all is well with it."""
    figure, results = FIGURES[name], store.results(name)
    print(f"\n## {figure.title}\n")
    runs: Runs = {}
    for run, result in results.items():
        runs.setdefault(run.size, []).append(result)
    if runs:
        file = folder / f"figure-{name}.png"
        print(figure.table(runs), caption(runs), f"Plot: {file}", sep="\n\n", end="\n\n")
        plots.save(figure.plot(runs), file, figure.title, *caption(runs).split("; "))
    missing = [run for run in asked if run.figure == name and run not in results]
    problems = [f"{run}: NOT MEASURED." for run in missing]
    for run, result in results.items():
        problems += [f"{run}: PROBLEM: {each}" for each in figure.problems(result)]
    if not runs and not missing:
        problems.append(f"Nothing is stored for it in {store.folder}.")
    for line in (*problems, *store.failures(name), *remarks(results)):
        print(f"- {line}")
    return not problems


def main(words: Sequence[str]) -> int:
    arguments = parse(words)
    bfd = Bfd(arguments.bfd_interval_ms, arguments.bfd_multiplier)
    store = Store(
        arguments.output, Setup(arguments.switch, arguments.speaker, bfd, arguments.patient_bfd)
    )
    names = list(dict.fromkeys(arguments.figure or FIGURES))
    asked = [] if arguments.draw_only else plan(arguments)
    stored = {run for name in names for run in store.results(name)}
    output.folder(arguments.plots)
    if due := [run for run in asked if run not in stored]:
        machine.check()
        machine.become_root(["-m", "benchmarks.figures", *words])
        # After Ctrl-C, what has been measured is still drawn.
        with suppress(KeyboardInterrupt):
            measure(store, due, arguments.minutes or math.inf)
    well = [draw(store, name, asked, arguments.plots) for name in names]
    return 0 if all(well) else 1


if __name__ == "__main__":
    with exiting_on_error():
        sys.exit(main(sys.argv[1:]))
