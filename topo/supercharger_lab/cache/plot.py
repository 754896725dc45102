"""The share of misses over time."""

from pathlib import Path

from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from supercharger_lab.report import heading
from supercharger_lab.results import Result


def misses(result: Result, file: Path) -> None:
    details = result.details
    figure = Figure(figsize=(8, 4.2), layout="constrained")
    axes = figure.subplots()
    seconds = [each["second"] + 0.5 for each in details["miss_share"]]
    shares = [each["share"] for each in details["miss_share"]]
    label = f"a FIB of {details['fib_size']:,} entries"
    axes.plot(seconds, shares, linewidth=2, color="#0072b2", label=label)
    axes.axvline(details["shift_s"], color="grey", ls=":", label="the hot set shifts")
    axes.set(xlim=(0, None), ylim=(0, 1.02), xlabel="time (s)", ylabel="packets that miss")
    axes.set_title(heading(result), fontsize=10, parse_math=False, wrap=True)
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(alpha=0.25)
    figure.legend(loc="outside lower center", ncols=2, frameon=False)
    figure.savefig(file, dpi=150)
