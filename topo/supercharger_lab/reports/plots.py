"""The lab's plots, and the look that they share."""

import textwrap
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter, StrMethodFormatter

from supercharger_lab.infra import output
from supercharger_lab.measure.outages import Outage
from supercharger_lab.measure.results import Result
from supercharger_lab.measure.timeline import FAILURE, FLOWS, LAB, Event
from supercharger_lab.settings import WITH_ECHOES, Side

LABELS: dict[str, str] = {Side.ALONE: "router alone", Side.SUPERCHARGED: "supercharged"}
COLOURS: dict[str, str] = {Side.ALONE: "#d55e00", Side.SUPERCHARGED: "#0072b2"}
LABELS[WITH_ECHOES], COLOURS[WITH_ECHOES] = "with echoes", "#009e73"

_SOURCE_COLOURS = {LAB: "#5a6673", FAILURE: "#b3261e", FLOWS: "#007a5a", "router": "#a04a00"}
_CONTROLLER_COLOUR = "#7048a8"


def colour_of(source: str) -> str:
    return _SOURCE_COLOURS.get(source, _CONTROLLER_COLOUR)


def blank(panels: int = 1, width: float = 8, height: float = 4.2) -> tuple[Figure, list[Axes]]:
    figure = Figure(figsize=(width, height), layout="constrained")
    row = list(figure.subplots(1, panels, squeeze=False)[0])
    for axes in row:
        axes.spines[["top", "right"]].set_visible(False)
        axes.grid(alpha=0.25)
        axes.set_axisbelow(True)
    return figure, row


def add_legend(figure: Figure, columns: int = 4) -> None:
    figure.legend(loc="outside lower center", ncols=columns, frameon=False)


def save(figure: Figure, file: Path, *title: str) -> None:
    # Matplotlib's own wrapping reads what stands between dollar signs as a formula.
    lines = (textwrap.fill(part, int(13 * figure.get_figwidth())) for part in title)
    figure.suptitle("\n".join(lines), fontsize=9, parse_math=False)
    figure.savefig(output.file(file), dpi=150)


def recovery(result: Result) -> Figure:
    """The share of flows whose outage was no longer than each time."""
    figure, (axes,) = blank(height=3.8)
    left = 1 if WITH_ECHOES in result.sides else result.settings.probe_interval_ms
    right = 2 * max(result.settings.bfd.detection_ms, *(m.worst_ms for m in result.sides.values()))
    for side, measured in result.sides.items():
        lengths = sorted(flow.ms for flow in measured.flows if flow.recovered)
        shares = [count / len(measured.flows) for count in range(len(lengths) + 1)]
        axes.step(
            [left, *lengths, right],
            [*shares, shares[-1]],
            where="post",
            linewidth=2,
            color=COLOURS[side],
            label=f"{LABELS[side]}: worst {measured.worst_ms:,.0f} ms",
        )
    if result.by_bfd:
        detection_ms = result.settings.bfd.detection_ms
        axes.axvline(detection_ms, color="grey", ls=":", label="BFD detection time")
    axes.set(xscale="log", xlim=(left, right), xlabel="outage (ms)", ylabel="flows recovered")
    axes.xaxis.set_major_formatter(StrMethodFormatter("{x:,.0f}"))
    axes.xaxis.set_minor_formatter("")
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    add_legend(figure, columns=2)
    return figure


def gaps(
    side: str, flows: Sequence[Outage], numbered: Sequence[Event], span_ms: tuple[float, float]
) -> Figure:
    """Each flow's outage as a bar, among the events of that time."""
    figure, (axes,) = blank(height=3.2)
    axes.barh(
        range(1, len(flows) + 1),
        [flow.ms for flow in flows],
        left=[flow.start_ms for flow in flows],
        height=1,
        color=[COLOURS[side] if flow.recovered else "black" for flow in flows],
        alpha=0.35,
    )
    axes.axvline(0, color=colour_of(FAILURE))
    for event in numbered:
        axes.axvline(event.at_s * 1000, color=colour_of(event.source), linewidth=0.8)
    left, right = axes.set_xlim(span_ms)
    # Events a millisecond apart would hide each other's numbers, so those move aside.
    step, place = min(0.033, 1 / (len(numbered) + 1)), -1.0
    for number, event in enumerate(numbered, 1):
        place = max(place + step, (event.at_s * 1000 - left) / (right - left))
        place = min(place, 1 - step * (len(numbered) - number + 0.5))
        colour = colour_of(event.source)
        axes.annotate(
            str(number),
            (event.at_s * 1000, 1),
            (place, 1.12),
            xycoords=("data", "axes fraction"),
            textcoords="axes fraction",
            ha="center",
            va="center",
            color="white",
            fontsize=8,
            bbox={"boxstyle": "circle,pad=0.25", "color": colour},
            arrowprops={"arrowstyle": "-", "color": colour, "lw": 0.8, "shrinkB": 0},
        )
    axes.set(ylim=(0.5, len(flows) + 0.5), xlabel="from the failure (ms)", ylabel="flow")
    axes.xaxis.set_major_formatter(StrMethodFormatter("{x:,g}"))
    axes.yaxis.set_major_locator(MaxNLocator(5, integer=True, min_n_ticks=1))
    return figure


def misses(details: Mapping[str, Any]) -> Figure:
    """The share of a cache's misses over time."""
    figure, (axes,) = blank(height=3.8)
    seconds = [each["second"] + 0.5 for each in details["miss_share"]]
    shares = [each["share"] for each in details["miss_share"]]
    label = f"a FIB of {details['fib_size']:,} entries"
    axes.plot(seconds, shares, linewidth=2, color=COLOURS[Side.SUPERCHARGED], label=label)
    axes.axvline(details["shift_s"], color="grey", ls=":", label="the hot set shifts")
    axes.set(xlim=(0, None), ylim=(0, 1.02), xlabel="time (s)", ylabel="packets that miss")
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    add_legend(figure)
    return figure
