"""Publishes the result of the scenario `reactive`."""

import json
from collections.abc import Iterator, Sequence
from pathlib import Path
from xml.etree.ElementTree import Element

from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from supercharger.cli.output import print_table
from supercharger_lab.infra import output, switches
from supercharger_lab.measure import host
from supercharger_lab.measure.timeline import Event
from supercharger_lab.reactive.controller import KINDS, Record
from supercharger_lab.reactive.results import Result
from supercharger_lab.reports import events, page, plots

_WRITES = "A P4Runtime write counts as a flow-mod and a barrier request."
_MARKERS = dict(zip(KINDS, "^vso", strict=True))


def publish(result: Result, folder: Path, *, as_json: bool) -> None:
    text = json.dumps(result.as_json() | {"machine": host.facts()}, indent=2)
    output.file(folder / "reactive.json").write_text(text + "\n")
    lists = {application: folder / f"{application}.txt" for application in result.measured}
    for application, measured in result.measured.items():
        lines = (f"{r.kind:<11} S{r.switch + 1:<3} {r.about}\n" for r in measured.records)
        output.file(lists[application]).write_text("".join(lines))
    page.write(folder / "reactive.html", "reactive", *contents(result))
    if as_json:
        return print(text)
    rows = _rows(result)
    title = f"reactive on {switches.NAMES[result.switch]}: {result.topology.name}, {_flow(result)}"
    print_table(rows, *rows[0], title=title)
    print(_WRITES)
    print(f"Every message, in order: {', '.join(map(str, lists.values()))}")
    print(f"Report: {folder / 'reactive.html'}")


def contents(result: Result) -> Iterator[Element]:
    rows, topology = _rows(result), result.topology
    costs = (f"{sum(m.as_openflow.values()):,} with {a}" for a, m in result.measured.items())
    yield page.tag("p", f"Messages to set one flow up: {', and '.join(costs)}.", kind="verdict")
    yield from page.paragraphs(result.problems(), "problem")
    yield page.table([key.replace("_", " ") for key in rows[0]], (list(r.values()) for r in rows))
    yield page.tag("p", _WRITES)
    yield page.facts(
        {
            "topology": topology.name,
            "traffic": _flow(result),
            "switch": switches.NAMES[result.switch],
            "machine": host.describe(host.facts()),
        }
    )
    span_s = max(each.records[-1].at - each.records[0].at for each in result.measured.values())
    for application, measured in result.measured.items():
        records = measured.records
        happened = [
            Event(
                each.at - records[0].at,
                f"S{each.switch + 1}",
                f"{each.kind.replace('_', ' ')} at {topology.labels[each.switch]}: {each.about}",
            )
            for each in records
        ]
        yield page.tag("h2", f"Timeline: {application}")
        caption = "Every message between a switch and the controller."
        yield page.plot(_messages(records, span_s), caption)
        table = events.table(happened, others=[happened[0]._replace(at_s=span_s)])
        yield page.folded(f"All {len(records):,} P4Runtime messages", table)


def _rows(result: Result) -> list[dict[str, str]]:
    rows: dict[str, dict[str, str]] = {}
    for application in result.measured:
        for name, (count, bounds) in result.comparison(application).items():
            row = rows.setdefault(name, {"as_OpenFlow": name.replace("_", " ")})
            row |= {application: str(count), f"{application}_in_the_model": str(bounds)}
    return list(rows.values())


def _flow(result: Result) -> str:
    topology = result.topology
    source, target = (topology.labels[end] for end in topology.farthest)
    return (
        f"one flow from {source} to {target}, through {topology.paths['max_path']} of "
        f"{len(topology.labels)} switches"
    )


def _messages(records: Sequence[Record], span_s: float) -> Figure:
    figure, (axes,) = plots.blank(height=3.4)
    for lane, (kind, marker) in enumerate(_MARKERS.items()):
        ours = [each for each in records if each.kind == kind]
        times = [(each.at - records[0].at) * 1000 for each in ours]
        # Each kind has a lane of its own beside the switch's line.
        places = [each.switch + 1 + (lane - 1.5) * 0.12 for each in ours]
        axes.scatter(times, places, s=24, marker=marker, label=kind.replace("_", " "))
    axes.set_xlim(-30 * span_s, 1030 * span_s)
    axes.set(xlabel="from the first message (ms)", ylabel="switch")
    axes.yaxis.set_major_locator(MaxNLocator(integer=True))
    axes.yaxis.set_major_formatter("S{x:.0f}")
    plots.add_legend(figure)
    return figure
