"""Outage against table size: figure 5 of "Supercharge me"."""

import statistics

import matplotlib.figure

from benchmarks.figures import common
from benchmarks.figures.common import PUBLISHED, Figure, Runs, duration, outages_ms
from supercharger_lab.reports import plots
from supercharger_lab.reports.plots import COLOURS, LABELS
from supercharger_lab.settings import Side

# Its text gives these worst cases: about 2.5 minutes alone, and within 150 ms at every size.
_PAPER_SIZES = 1_000, 500_000
_PAPER_ALONE_MS = 150_000
_PAPER_SUPERCHARGED_MS = 150

_OFFSETS = {Side.ALONE: -0.19, Side.SUPERCHARGED: 0.19}


def table(runs: Runs) -> str:
    rows = []
    for size, results in runs.items():
        alone, ours = (outages_ms(results, side) for side in Side)
        figures = (f"{of(side):,.0f}" for side in (alone, ours) for of in (statistics.median, max))
        rows.append([f"{size:,}", len(results), *figures, f"{max(alone) / max(ours):.1f}"])
    paper = "", "", f"{_PAPER_ALONE_MS:,}", "", _PAPER_SUPERCHARGED_MS, 900
    rows.append([f"the paper, {_PAPER_SIZES[1]:,}", *paper])
    head = "alone: median (ms)", "worst", "supercharged: median (ms)", "worst", "times shorter"
    return common.markdown(["prefixes", "runs", *head], rows)


def plot(runs: Runs) -> matplotlib.figure.Figure:
    """As in the paper, the whiskers are the 5th and 95th percentiles, and the number the worst."""
    figure, (axes,) = plots.blank(width=9, height=5.2)
    sizes = sorted({*runs, *_PAPER_SIZES})
    for side in Side:
        colour = COLOURS[side]
        places = [sizes.index(size) + _OFFSETS[side] for size in runs]
        outages = [outages_ms(results, side) for results in runs.values()]
        line = {"color": colour}
        boxes = axes.boxplot(
            outages,
            positions=places,
            widths=0.3,
            whis=(5, 95),
            showfliers=False,
            patch_artist=True,
            boxprops={"facecolor": f"{colour}55", "edgecolor": colour},
            medianprops=line | {"linewidth": 2},
            whiskerprops=line,
            capprops=line,
        )
        boxes["boxes"][0].set_label(f"{LABELS[side]}: quartiles, 5% and 95%, and the worst")
        axes.plot(places, list(map(max, outages)), ".", color=colour)
        for place, lengths in zip(places, outages, strict=True):
            # Above the lower boxes runs the paper's line.
            height, above = (max(lengths), 5) if side is Side.ALONE else (min(lengths), -13)
            common.write_at(axes, f"\u2264 {duration(max(lengths))}", place, height, colour, above)

    first, last = map(sizes.index, _PAPER_SIZES)
    label = f"the paper's Nexus 7k alone, at worst: {duration(_PAPER_ALONE_MS)}"
    place = last + _OFFSETS[Side.ALONE]
    axes.plot(place, _PAPER_ALONE_MS, ls="", color=COLOURS[Side.ALONE], label=label, **PUBLISHED)
    axes.plot(
        [first - 0.5, last + 0.5],
        [_PAPER_SUPERCHARGED_MS] * 2,
        color=COLOURS[Side.SUPERCHARGED],
        label=f"the paper's, supercharged, at worst: {duration(_PAPER_SUPERCHARGED_MS)}",
        ls=":",
        **PUBLISHED,
    )
    common.log_time(axes, "a flow's outage")
    common.by_table_size(axes, sizes)
    axes.margins(y=0.1)
    plots.add_legend(figure, 2)
    return figure


FIGURE = Figure(
    "outage",
    "A peer fails: outage against table size",
    sizes=(1_000, 10_000, 100_000, 500_000, 1_000_000),
    runs=3,
    command=lambda size: ["failover", f"--prefixes={size}"],
    table=table,
    plot=plot,
)
