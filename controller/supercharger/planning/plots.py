"""Draws the plans."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter, NullLocator, PercentFormatter

from supercharger.errors import InputError, printable
from supercharger.planning.pop import Pop, Traffic
from supercharger.planning.reactive import Application, Bounds
from supercharger.planning.topology import Topology

_COLOURS = ("#d55e00", "#0072b2")
_OURS = "#009e73"
_MOST_NAMES = 30


def draw_pops(pops: Sequence[Pop], ours: Mapping[str, int], file: Path) -> None:
    """Messages and bytes for each flow, and rules in each device, against the size of the POP."""
    pops = sorted(pops, key=lambda pop: pop.users)
    users = [pop.users for pop in pops]
    figure = Figure(figsize=(11, 6.4), layout="constrained")
    grid = figure.subplots(2, 3, sharex=True, sharey="col")
    for application, (messages, size, rules) in zip(Application, grid, strict=True):
        for traffic, colour in zip(Traffic, _COLOURS, strict=True):
            costs = [pop.cost(application, traffic) for pop in pops]
            _bounds(messages, users, [cost.messages for cost in costs], traffic, colour)
            _bounds(size, users, [cost.bytes for cost in costs], traffic, colour)
        for axes in (messages, size):
            _ours(axes, ours["messages_per_flow"], "Supercharger")
        size.yaxis.set_major_formatter(EngFormatter("B"))
        held = [pop.rules(application, Traffic.EXTERNAL) for pop in pops]
        for device, label, style in (
            ("intermediate_switch", "intermediate switch, border router", "s-"),
            ("access_router", "access router", "o--"),
        ):
            rules.plot(users, [each[device] for each in held], style, color="0.3", label=label)
        _ours(rules, ours["switch_entries"], f"Supercharger, {ours['peers']} peers")
        rules.set_yscale("log")
        messages.set_title(f"{application}: messages per flow")
        size.set_title(f"{application}: bytes per flow")
        rules.set_title(f"{application}: rules, {pops[0].active_share:.0%} of users active")
    for axes in grid[-1]:
        axes.set(xscale="log", xlabel="users in the POP")
        axes.set_xticks(users, list(map(EngFormatter(places=0, sep=""), users)))
        axes.xaxis.set_minor_locator(NullLocator())
    for axes in (grid[0][0], grid[0][2]):
        axes.legend(fontsize=8)
    _save(figure, file)


def draw_topologies(networks: Sequence[Topology], ours: Mapping[str, int], file: Path) -> None:
    """The bounds for each network, in order of diameter, above the networks' own sizes."""
    networks = sorted(networks, key=lambda network: (network.diameter, len(network.links)))
    places = range(len(networks))
    figure = Figure(figsize=(9, 9), layout="constrained")
    *panels, sizes = figure.subplots(3, sharex=True)
    for application, axes in zip(Application, panels, strict=True):
        for path, colour in zip(networks[0].paths, _COLOURS, strict=True):
            bounds = [network.cost(application, path).messages for network in networks]
            _bounds(axes, places, bounds, path.replace("_", " "), colour)
        _ours(axes, ours["messages_per_flow"], "Supercharger")
        # Logarithmic, or one large network flattens the rest, and yet with room for a zero.
        axes.set_yscale("symlog", linthresh=10, linscale=0.3)
        axes.set(ylim=(-2, None), title=f"{application}: messages per flow")
    for label, style, values in (
        ("links", "s-", [len(network.links) for network in networks]),
        ("nodes", "o-", [len(network.labels) for network in networks]),
        ("diameter in hops", "d-", [network.diameter for network in networks]),
    ):
        sizes.plot(places, values, style, label=label, markersize=3, linewidth=1)
    sizes.set(yscale="log", title="the networks", xlabel="networks, in order of diameter")
    if len(networks) <= _MOST_NAMES:
        names = [network.name[:24] for network in networks]
        sizes.set_xticks(places, names, rotation=45, ha="right", parse_math=False)
    for axes in (panels[0], sizes):
        axes.legend(fontsize=8, ncols=3)
    _save(figure, file)


def _bounds(
    axes: Axes, places: Sequence[int], bounds: Sequence[Bounds], label: str, colour: str
) -> None:
    lower, upper = zip(*bounds, strict=True)
    for values, style, name in ((upper, "v-", "upper"), (lower, "^--", "lower")):
        axes.plot(places, values, style, color=colour, label=f"{label}, {name} bound", ms=3, lw=1)


def _ours(axes: Axes, value: int, label: str) -> None:
    axes.axhline(value, color=_OURS, linewidth=2, label=label)


def draw_misses(cache: Mapping[str, Any], file: Path) -> None:
    """The share of bytes that miss against the FIB's size, for both choosers."""
    figure = Figure(figsize=(7, 4.4), layout="constrained")
    axes = figure.subplots()
    for key, colour in zip(("with_swift", "without_swift"), _COLOURS, strict=True):
        for chooser, style in ("optimal", "o-"), ("greedy", "s:"):
            points = [point for point in cache[key] if point[chooser] is not None]
            sizes, shares = ([point[name] for point in points] for name in ("fib_size", chooser))
            label = f"{chooser}, {key.replace('_swift', ' Swift')}"
            axes.plot(sizes, shares, style, color=colour, label=label, markersize=4)
    axes.set(xscale="log", xlabel="entries in the router's FIB", ylabel="bytes that miss")
    axes.set_ylim(bottom=0)
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    axes.set_title(printable(f"Traffic: {cache['traffic']}"), parse_math=False)
    axes.legend(frameon=False)
    _save(figure, file)


def draw_replay(answer: Mapping[str, Any], file: Path) -> None:
    """The prefixes that each peer carries and, after a failure, where they have gone."""
    peers, failed = answer["by_peer"][:_MOST_NAMES], answer.get("failed")
    figure = Figure(figsize=(11 if failed else 7, 2.2 + len(peers) / 4), layout="constrained")
    carried, *after = figure.subplots(1, 2 if failed else 1, squeeze=False)[0]
    places, protected = range(len(peers)), [peer["protected"] for peer in peers]
    carried.barh(places, protected, color=_OURS, label="protected")
    rest = [peer["best"] - peer["protected"] for peer in peers]
    carried.barh(places, rest, left=protected, color="0.7", label="no backup")
    carried.set_yticks(places, [peer["name"] for peer in peers], parse_math=False)
    carried.set_title("Best routes by peer")
    carried.legend(frameon=False)
    for axes in after:
        moved = answer["moved"][:_MOST_NAMES]
        sizes = [*(row["prefixes"] for row in moved), answer["lost"]["prefixes"]]
        bars = axes.barh(range(len(sizes)), sizes, color=[*[_OURS] * len(moved), _COLOURS[0]])
        axes.bar_label(bars, [f"{size:,}" for size in sizes], padding=3)
        names = [*(f"{row['from']} to {row['to']}" for row in moved), "lost"]
        axes.set_yticks(range(len(names)), names, parse_math=False)
        axes.set_title(f"When {failed} fails. Switch writes: {answer['failover_writes']}")
        axes.margins(x=0.15)
    for axes in figure.axes:
        axes.invert_yaxis()
        axes.set_xlabel("prefixes")
    _save(figure, file)


def _save(figure: Figure, file: Path) -> None:
    for axes in figure.axes:
        axes.spines[["top", "right"]].set_visible(False)
        axes.grid(alpha=0.25)
    try:
        figure.savefig(file, dpi=100)
    except OSError as error:
        raise InputError(f"--plot: {file}: {error.strerror}") from None
