"""What a figure consists of, and the pieces that all of them use."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import matplotlib.figure
from matplotlib.axes import Axes

from benchmarks.figures.runs import Run
from supercharger_lab.infra import switches
from supercharger_lab.measure import host

Result = dict[str, Any]
Runs = dict[int, list[Result]]
"""The results of each size, from the smallest up."""

PUBLISHED: dict[str, Any] = {"marker": "*", "markersize": 12, "mfc": "white"}
"""The look of a paper's own number."""


def lab_problems(result: Result) -> list[str]:
    status = result["run"]["exit_status"]
    return list(result["problems"]) or [f"the lab ended with status {status}."] * bool(status)


@dataclass(frozen=True)
class Figure:
    name: str
    title: str
    sizes: Sequence[int]
    runs: int
    command: Callable[[int], list[str]]
    """The scenario and its options, for a size."""
    table: Callable[[Runs], str]
    plot: Callable[[Runs], matplotlib.figure.Figure]
    problems: Callable[[Result], list[str]] = lab_problems


def caption(runs: Runs) -> str:
    """More than one sentence means that the runs are from more than one machine."""
    setups = (
        f"{switches.NAMES[each['switch']]}, speaker {each['speaker']}, BFD "
        f"{each['bfd']['interval_ms']} ms x {each['bfd']['multiplier']}"
        f"{', patient until the cut' * each.get('patient_bfd', False)}; "
        f"{host.describe(each['machine'])}."
        for results in runs.values()
        for each in results
    )
    return " ".join(dict.fromkeys(setups))


def remarks(results: Mapping[Run, Result]) -> Iterator[str]:
    for run, result in results.items():
        yield from (f"{run}: {doubt}" for doubt in result["doubts"])
    commits = dict.fromkeys(str(result["run"]["commit"]) for result in results.values())
    if len(commits) > 1:
        yield f"The runs are of several commits: {', '.join(commits)}."


def outages_ms(results: Iterable[Result], side: str) -> list[float]:
    return [outage for result in results for outage in result[side]["flow_outages_ms"]]


def markdown(head: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    lines = [f"| {' | '.join(map(str, row))} |" for row in (head, *rows)]
    return "\n".join([lines[0], "|---" * len(head) + "|", *lines[1:]])


def short(size: int) -> str:
    for unit, letter in (1_000_000, "M"), (1_000, "k"):
        if size >= unit:
            return f"{size / unit:g}{letter}"
    return str(size)


def duration(ms: float, _: object = None) -> str:
    return f"{ms:.0f} ms" if ms < 1000 else f"{round(ms / 1000, 1):g} s"


def by_table_size(axes: Axes, sizes: Sequence[int]) -> None:
    """Give each size a place, from 0 on."""
    axes.set_xticks(range(len(sizes)), [short(size) for size in sizes])
    axes.set(xlim=(-0.6, len(sizes) - 0.4), xlabel="prefixes")
    axes.grid(visible=False, axis="x")


def log_time(axes: Axes, label: str) -> None:
    axes.set(yscale="log", ylabel=label)
    axes.yaxis.set_major_formatter(duration)
    axes.yaxis.set_minor_formatter("")


def write_at(axes: Axes, text: str, x: float, y: float, colour: str, above: int = 5) -> None:
    axes.annotate(
        text,
        (x, y),
        (0, above),
        textcoords="offset points",
        ha="center",
        fontsize=8,
        color=colour,
        bbox={"color": "white", "alpha": 0.8, "pad": 0.5},
    )
