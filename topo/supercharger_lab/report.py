"""Shows a result: as a table or JSON on standard output, and as files in the output folder."""

import json
import statistics
from pathlib import Path

from rich import box
from rich.console import Console
from rich.table import Table

from supercharger_lab import output, progress
from supercharger_lab.results import Result
from supercharger_lab.settings import Side

SWITCH_NAMES = {"bmv2": "BMv2 (simple_switch_grpc)", "embedded": "the embedded switch"}

_LABELS = {Side.ALONE: "router alone", Side.SUPERCHARGED: "supercharged"}
_COLOURS = {Side.ALONE: "#d55e00", Side.SUPERCHARGED: "#0072b2"}


def publish(result: Result, *, as_json: bool) -> None:
    text = json.dumps(result.as_json(), indent=2)
    stem = result.settings.output / result.scenario
    output.file(stem.with_suffix(".json")).write_text(text + "\n")
    plot(result, output.file(stem.with_suffix(".png")))
    for doubt in result.doubts():
        progress.warn(doubt)
    if as_json:
        print(text)
    else:
        _print_table(result)
        print(f"Plot: {stem.with_suffix('.png')}")


def heading(result: Result) -> str:
    bfd = result.settings.bfd
    return (
        f"{result.scenario} on {SWITCH_NAMES[result.settings.switch]}: {result.prefixes:,} "
        f"prefixes ({result.table}), BFD {bfd.interval_ms} ms x {bfd.multiplier}"
    )


def _print_table(result: Result) -> None:
    table = Table("", box=box.SIMPLE_HEAD)
    for column in ("flows", "unrecovered", "median outage", "worst outage", "router converged"):
        table.add_column(column, justify="right")
    for side, measured in result.sides.items():
        table.add_row(
            _LABELS[side],
            str(len(measured.flows)),
            str(measured.unrecovered),
            f"{statistics.median(flow.ms for flow in measured.flows):,.0f} ms",
            f"{measured.worst_ms:,.0f} ms",
            "never" if measured.converged_s is None else f"{measured.converged_s:.1f} s",
        )
    print(f"\n{heading(result)}")
    Console(width=100).print(table)
    if len(result.sides) == len(Side):
        ratio = result.sides[Side.ALONE].worst_ms / result.sides[Side.SUPERCHARGED].worst_ms
        change = f"{ratio:.1f} times shorter" if ratio >= 1 else f"{1 / ratio:.1f} times longer"
        print(f"Supercharged, the worst outage is {change}.")
    for note in result.notes:
        print(note)
    print(
        f"Outage: a flow's longest gap, with a probe every {result.settings.probe_interval_ms} ms."
    )


def plot(result: Result, file: Path) -> None:
    """The share of flows whose outage was no longer than each time."""
    # Importing takes a second, which a mistyped option should not have to wait for.
    from matplotlib.figure import Figure
    from matplotlib.ticker import PercentFormatter, StrMethodFormatter

    figure = Figure(figsize=(8, 4.2), layout="constrained")
    axes = figure.subplots()
    left = result.settings.probe_interval_ms
    right = 2 * max(result.settings.bfd.detection_ms, *(m.worst_ms for m in result.sides.values()))
    for side, measured in result.sides.items():
        lengths = sorted(flow.ms for flow in measured.flows if flow.recovered)
        shares = [count / len(measured.flows) for count in range(len(lengths) + 1)]
        axes.step(
            [left, *lengths, right],
            [*shares, shares[-1]],
            where="post",
            linewidth=2,
            color=_COLOURS[side],
            label=f"{_LABELS[side]}: worst {measured.worst_ms:,.0f} ms",
        )
    if result.by_bfd:
        detection_ms = result.settings.bfd.detection_ms
        axes.axvline(detection_ms, color="grey", ls=":", label="BFD detection time")
    axes.set(xscale="log", xlim=(left, right), xlabel="outage (ms)", ylabel="flows recovered")
    axes.set_title(heading(result), fontsize=9, parse_math=False, wrap=True)
    axes.xaxis.set_major_formatter(StrMethodFormatter("{x:,.0f}"))
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(alpha=0.25)
    figure.legend(loc="outside lower center", ncols=3, frameon=False)
    figure.savefig(file, dpi=150)
