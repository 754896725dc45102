"""Delay and misses against FIB size: table 1 of "Supercharging IP router memory with SDN"."""

import math
import statistics
from collections.abc import Callable
from functools import partial

import matplotlib.figure
from matplotlib.ticker import PercentFormatter

from benchmarks.figures import common
from benchmarks.figures.common import PUBLISHED, Figure, Result, Runs
from supercharger_lab.reports import plots
from supercharger_lab.reports.plots import COLOURS
from supercharger_lab.settings import Side

PREFIXES = 5_000
_ROUNDS = 8
"""For each hot set. The misses go on falling for about five rounds after it shifts."""
_SETTLED_S = 2

_THESIS_PREFIXES = 56_000
_THESIS = {1: (1, 0.2179), 30_000: (0.27, 0.0858), 50_000: (0.09, 0.0799), 56_000: (0, 0.0710)}
"""For each FIB size, the share of misses and the median delay of all packets in milliseconds.

Its FIB was not chosen by traffic, and a miss went through a further switch, in software.
"""


def misses(result: Result) -> float:
    """Over the whole run, which has a cold start and a shift of the hot set."""
    delays = result["delay_ms"]
    return float(delays["miss"]["packets"] / delays["all"]["packets"]) if delays["miss"] else 0


def settled_misses(result: Result) -> float:
    # The very last second is not a whole one.
    seconds = result["miss_share"][-_SETTLED_S - 1 : -1]
    return statistics.fmean(each["share"] for each in seconds)


def delay_ms(kind: str, key: str, result: Result) -> float | None:
    delay = result["delay_ms"][kind]
    return float(delay[key]) if delay else None


def median(results: list[Result], of: Callable[[Result], float | None]) -> float:
    """Not a number, if no run has one."""
    found = [value for value in map(of, results) if value is not None]
    return statistics.median(found) if found else math.nan


def table(runs: Runs) -> str:
    kinds = ("all", "median"), ("all", "p99"), ("hit", "median"), ("miss", "median")
    rows: list[list[object]] = []
    for size, results in runs.items():
        shares = (f"{median(results, of):.1%}" for of in (settled_misses, misses))
        delays = (median(results, partial(delay_ms, *kind)) for kind in kinds)
        rows.append(
            [
                f"{size:,} of {PREFIXES:,}",
                len(results),
                *shares,
                *("none" if math.isnan(ms) else f"{ms:.3f}" for ms in delays),
                f"{sum(each['lost'] for each in results):,} of {sum(e['sent'] for e in results):,}",
            ]
        )
    for size, (share, ms) in _THESIS.items():
        name = f"May's thesis, {size:,} of {_THESIS_PREFIXES:,}"
        rows.append([name, "", "", f"{share:.0%}", f"{ms:.3f}", "", "", "", ""])
    head = "misses, settled", "whole run", "median delay (ms)", "99%", "a hit", "a miss", "lost"
    return common.markdown(["FIB size", "runs", *head], rows)


def plot(runs: Runs) -> matplotlib.figure.Figure:
    figure, (left, right) = plots.blank(2, width=10, height=5)
    shares = [size / PREFIXES for size in runs]
    ours, theirs = COLOURS[Side.SUPERCHARGED], COLOURS[Side.ALONE]
    for axes, of, style, colour, label in (
        (left, settled_misses, "o-", ours, "settled"),
        (left, misses, "o:", "grey", "whole run, with a cold start and a shift"),
        (right, partial(delay_ms, "all", "median"), "o-", ours, "all packets"),
        (right, partial(delay_ms, "hit", "median"), "^:", "#007a5a", "hits"),
        (right, partial(delay_ms, "miss", "median"), "v:", "#7048a8", "misses"),
    ):
        values = [median(results, of) for results in runs.values()]
        axes.plot(shares, values, style, color=colour, label=label, clip_on=False)
    places = [size / _THESIS_PREFIXES for size in _THESIS]
    label = f"May's thesis, {common.short(_THESIS_PREFIXES)} prefixes"
    for axes, published in zip((left, right), zip(*_THESIS.values(), strict=True), strict=True):
        axes.plot(places, published, ls="", color=theirs, label=label, clip_on=False, **PUBLISHED)
        axes.set(xlabel=f"FIB size, as a share of the table ({PREFIXES:,} prefixes)")
        axes.set_ylim(0, 1.35 * axes.get_ylim()[1] if axes is right else 1.03)
        axes.xaxis.set_major_formatter(PercentFormatter(1))
        axes.legend(frameon=False, fontsize=9, loc="upper right")
    left.set(ylabel="packets that miss")
    left.yaxis.set_major_formatter(PercentFormatter(1))
    right.set(ylabel="median delay from source to sink (ms)")
    return figure


def command(fib_size: int) -> list[str]:
    options = f"--prefixes={PREFIXES} --fib-size={fib_size} --rounds={_ROUNDS}"
    return ["cache", *options.split(), "--only=supercharged"]


FIGURE = Figure(
    "cache",
    "A small FIB: misses and delay against its size",
    sizes=(1, 100, 1_000, PREFIXES),
    runs=1,
    command=command,
    table=table,
    plot=plot,
)
