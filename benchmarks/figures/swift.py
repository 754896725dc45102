"""Swift beside the router alone, and where its time goes: figures 5.2 to 5.4 of Mao's thesis."""

import statistics
from collections.abc import Iterable

import matplotlib.figure

from benchmarks.figures import common
from benchmarks.figures.common import PUBLISHED, Figure, Result, Runs, duration, outages_ms
from benchmarks.swift import the_reroute
from supercharger_lab.reports import plots
from supercharger_lab.reports.plots import COLOURS, LABELS
from supercharger_lab.settings import Side

# Its text gives these. They end when the route server is done, and not when traffic is back.
_THESIS_SIZE = 500_000
_THESIS_MS = {Side.ALONE: 90_000, Side.SUPERCHARGED: 1_500}
_THESIS_LABELS = {Side.ALONE: "without Swift", Side.SUPERCHARGED: "with Swift"}

_PHASES = {"detection": "#56b4e9", "inference": "#e69f00", "rules": "#7048a8"}
_ENDS = "inferred_after_ms", "named_after_ms", "installed_after_ms"


def split(result: Result) -> list[float]:
    """How long each phase took. Empty if the link that failed got no rules."""
    ends = [the_reroute(result).get(key) for key in _ENDS]
    times = [end for end in ends if end is not None]
    if len(times) < len(ends):
        return []
    detected, named, installed = times
    # `named` is exact only to a millisecond.
    named = min(max(named, detected), installed)
    return [detected, named - detected, installed - named]


def mean_split(results: Iterable[Result]) -> list[float]:
    """Means, because those add up."""
    splits = filter(None, map(split, results))
    return [statistics.fmean(phase) for phase in zip(*splits, strict=True)]


def problems(result: Result) -> list[str]:
    found = common.lab_problems(result)
    if not split(result):
        found.append("Swift has no timed rules for the link that failed, so there is no split.")
    if not all(each["correct"] for each in result["supercharged"]["reroutes"]):
        found.append("Swift named a link that had not failed.")
    return found


def table(runs: Runs) -> str:
    rows = []
    for size, results in runs.items():
        phases = mean_split(results)
        times = [f"{ms:,.1f}" for ms in (*phases, sum(phases))] if phases else ["none"] * 4
        worst = (f"{max(outages_ms(results, side)):,.0f}" for side in reversed(Side))
        rows.append([f"{size:,}", len(results), *times, *worst])
    ours, alone = (f"{_THESIS_MS[side]:,}" for side in reversed(Side))
    rows.append([f"Mao's thesis, {_THESIS_SIZE:,}", "", "", "", "", ours, "", alone])
    head = "detection (ms)", "inference", "rules", "together", "worst outage", "alone"
    return common.markdown(["prefixes", "runs", *head], rows)


def plot(runs: Runs) -> matplotlib.figure.Figure:
    figure, (left, right) = plots.blank(2, width=10, height=5)
    sizes = sorted({*runs, _THESIS_SIZE})
    for side in Side:
        colour = COLOURS[side]
        places = [sizes.index(size) for size in runs]
        worst = [max(outages_ms(results, side)) for results in runs.values()]
        left.plot(places, worst, "o-", color=colour, label=f"{LABELS[side]}: worst outage")
        for place, ms in zip(places, worst, strict=True):
            common.write_at(left, duration(ms), place, ms, colour, 7 if side is Side.ALONE else -14)
        label = f"Mao's iSDX {_THESIS_LABELS[side]}: {duration(_THESIS_MS[side])}"
        left.plot(
            sizes.index(_THESIS_SIZE),
            _THESIS_MS[side],
            ls="",
            color=colour,
            label=label,
            **PUBLISHED,
        )
    common.log_time(left, "from the first withdrawal")
    common.by_table_size(left, sizes)
    left.margins(y=0.1)

    splits = [mean_split(results) or [0.0] * len(_PHASES) for results in runs.values()]
    for index, (phase, colour) in enumerate(_PHASES.items()):
        lengths, below = [s[index] for s in splits], [sum(s[:index]) for s in splits]
        right.bar(range(len(runs)), lengths, 0.55, bottom=below, color=colour, label=phase)
    for place, total in enumerate(map(sum, splits)):
        common.write_at(right, duration(total) if total else "no rules", place, total, "black")
    right.set(ylabel="from the first withdrawal to Swift's rules (ms)")
    right.set_ylim(0, 1.1 * max(map(sum, splits)) or 1)
    common.by_table_size(right, list(runs))
    plots.add_legend(figure)
    return figure


FIGURE = Figure(
    "swift",
    "A remote link fails: Swift and the router alone",
    sizes=(10_000, 100_000, 500_000),
    runs=1,
    command=lambda size: ["remote-failure", f"--prefixes={size}"],
    table=table,
    plot=plot,
    problems=problems,
)
