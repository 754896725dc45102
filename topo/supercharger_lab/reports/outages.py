"""Publishes the result of a scenario that measures outages."""

import json
from collections.abc import Iterator, Mapping
from xml.etree.ElementTree import Element

from rich import box
from rich.console import Console
from rich.table import Column, Table

from supercharger_lab import progress
from supercharger_lab.infra import output, switches
from supercharger_lab.measure import host, timeline
from supercharger_lab.measure.results import Measurement, Result
from supercharger_lab.measure.timeline import FAILURE, LAB, Event
from supercharger_lab.reports import events, page, plots
from supercharger_lab.reports.plots import LABELS
from supercharger_lab.settings import WITH_ECHOES, Settings, Side

_COLUMNS = "flows", "unrecovered", "median outage", "worst outage", "router converged"
_MOST_NUMBERED = 20


def publish(result: Result, *, as_json: bool) -> None:
    folder = result.settings.output
    stem = folder / result.scenario
    timelines = {side: timeline.of(side, m, folder / side) for side, m in result.sides.items()}
    answer = result.as_json() | {"machine": host.facts()}
    for side, happened in timelines.items():
        answer[side]["timeline"] = [event._asdict() for event in happened]
    text = json.dumps(answer, indent=2)
    output.file(stem.with_suffix(".json")).write_text(text + "\n")
    for doubt in result.doubts():
        progress.warn(doubt)
    if as_json:
        print(text, flush=True)
    else:
        _print(result)

    plots.save(plots.recovery(result), stem.with_suffix(".png"), _heading(result))
    if "miss_share" in result.details:
        plots.save(plots.misses(result.details), folder / "misses.png", _heading(result))
    page.write(stem.with_suffix(".html"), result.scenario, *contents(result, timelines))
    if not as_json:
        print(f"Plot: {stem.with_suffix('.png')}\nReport: {stem.with_suffix('.html')}")


def contents(result: Result, timelines: Mapping[str, list[Event]]) -> Iterator[Element]:
    settings = result.settings
    yield from page.paragraphs(_verdict(result), "verdict")
    yield from page.paragraphs(result.problems(), "problem")
    yield from page.paragraphs(result.doubts(), "doubt")
    yield page.table(("", *_COLUMNS), _rows(result))
    yield from page.paragraphs(result.notes)
    yield page.facts(
        {
            "table": f"{result.prefixes:,} prefixes ({result.table})",
            "switch": switches.NAMES[settings.switch],
            **_way(settings),
            "detection": _detection(result),
            "outage": _method(result),
            "machine": host.describe(host.facts()),
        }
    )
    yield page.plot(
        plots.recovery(result), "The share of flows whose outage was at most this long."
    )
    if "miss_share" in result.details:
        caption = "The share of the skewed traffic that left the router by its default route."
        yield page.plot(plots.misses(result.details), caption)
    events_of = {side: _during_outage(m, timelines[side]) for side, m in result.sides.items()}
    span_ms = _span_ms(result, events_of)
    everything = [event for happened in timelines.values() for event in happened]
    for side, measured in result.sides.items():
        numbered = events_of[side]
        caption = (
            "Each flow's longest gap, from the lowest address up. The red line is the failure, "
            "and the numbers are those of the timeline."
        )
        if len(result.sides) > 1:
            caption += " All timelines have the same scale."
        if measured.unrecovered:
            caption += " A grey flow never recovered."
        if paused := len(measured.flows) - len(timeline.outages(measured)):
            caption += (
                f" For {paused} of the flows the longest gap was a pause of the sender at another "
                "time. Their outage was shorter than that, and its end is not known."
            )
        yield page.tag("h2", f"Timeline: {LABELS[side]}")
        yield page.plot(plots.gaps(side, measured.flows, numbered, span_ms), caption)
        yield events.table(timelines[side], numbered, everything)


def _span_ms(result: Result, events_of: Mapping[str, list[Event]]) -> tuple[float, float]:
    """One range for every side's plot, so that a shorter outage looks shorter."""
    flows = [flow for measured in result.sides.values() for flow in timeline.outages(measured)]
    times = [0, *(flow.start_ms for flow in flows), *(flow.start_ms + flow.ms for flow in flows)]
    times += (1000 * event.at_s for numbered in events_of.values() for event in numbered)
    margin = max(1, 0.03 * (max(times) - min(times)))
    return min(times) - margin, max(times) + margin


def _during_outage(measured: Measurement, happened: list[Event]) -> list[Event]:
    ends_ms = (flow.start_ms + flow.ms for flow in timeline.outages(measured))
    end_s = 1.25 * max(ends_ms, default=measured.worst_ms) / 1000
    during = (e for e in happened if 0 <= e.at_s <= end_s and e.source not in (LAB, FAILURE))
    return list(during)[:_MOST_NUMBERED]


def _print(result: Result) -> None:
    table = Table("", *(Column(name, justify="right") for name in _COLUMNS), box=box.SIMPLE_HEAD)
    for row in _rows(result):
        table.add_row(*row)
    print(f"\n{_heading(result)}")
    Console(width=100).print(table)
    print(*_verdict(result), *result.notes, f"Outage: {_method(result)}.", sep="\n")


def _heading(result: Result) -> str:
    return (
        f"{result.scenario} on {switches.NAMES[result.settings.switch]}: {result.prefixes:,} "
        f"prefixes ({page.visible(result.table)}), {_detection(result)}"
    )


def _way(settings: Settings) -> dict[str, str]:
    if beside := settings.beside:
        return {"beside": f"{beside.router.upper()}, with routes by {beside.routes_from.upper()}"}
    return {"speaker": f"{settings.speaker}, for the controller's sessions with the peers"}


def _detection(result: Result) -> str:
    bfd = result.settings.bfd
    also = " and the link's state" if result.settings.link_state else ""
    if echo := result.settings.echo:
        also += f" and echoes {echo.interval_ms:g} ms x {echo.multiplier}"
    also += ", without the controller" * result.settings.without_controller
    return f"BFD {bfd.interval_ms} ms x {bfd.multiplier}{also}"


def _rows(result: Result) -> Iterator[tuple[str, ...]]:
    for side, measured in result.sides.items():
        never = "not told" if result.settings.orphaned(side) else "never"
        yield (
            LABELS[side],
            str(len(measured.flows)),
            str(measured.unrecovered),
            f"{measured.median_ms:,.0f} ms",
            f"{measured.worst_ms:,.0f} ms",
            never if measured.converged_s is None else f"{measured.converged_s:.1f} s",
        )


def _verdict(result: Result) -> Iterator[str]:
    """An outage that never ended has no length to compare."""
    alone = result.sides.get(Side.ALONE)
    for side, way in (Side.SUPERCHARGED, "Supercharged"), (WITH_ECHOES, "With echoes"):
        ours = result.sides.get(side)
        if alone and ours and not (alone.unrecovered or ours.unrecovered):
            ratio = alone.worst_ms / ours.worst_ms
            change = f"{ratio:.1f} times shorter" if ratio >= 1 else f"{1 / ratio:.1f} times longer"
            yield f"{way}, the worst outage is {change}."


def _method(result: Result) -> str:
    return f"a flow's longest gap, with a probe every {result.settings.probe_interval_ms} ms"
