"""A timeline as a table in a page."""

from collections.abc import Sequence
from xml.etree.ElementTree import Element

from supercharger_lab.measure.timeline import FAILURE, LAB, Event
from supercharger_lab.reports.page import tag
from supercharger_lab.reports.plots import colour_of


def table(
    events: Sequence[Event], numbered: Sequence[Event] = (), others: Sequence[Event] = ()
) -> Element:
    """Each row ends in a mark on a track, which spans this run and the `others` that it is beside.

    A step of the lab lasts until its next one, and so has a bar there.
    """
    times = [event.at_s for event in (*events, *others)]
    start, end = min(times), max(times)
    percent = 100 / (end - start or 1)
    numbers = {event: str(number) for number, event in enumerate(numbered, 1)}
    rows, next_step = [], events[-1].at_s
    for event in reversed(events):
        length = 0.0
        if event.source == LAB:
            length, next_step = next_step - event.at_s, event.at_s
        place = f"left:{(event.at_s - start) * percent:.1f}%;width:{length * percent:.1f}%"
        number = [tag("span", numbers[event], kind="number")] if event in numbers else []
        rows.append(
            tag(
                "tr",
                tag("td", _time(event.at_s)),
                tag("td", event.source),
                tag("td", *number, event.text),
                tag("td", tag("div", tag("i", style=place), kind="track")),
                kind="failure" if event.source == FAILURE else "",
                style=f"--colour:{colour_of(event.source)}",
            )
        )
    names = "when", "who", "what", f"in these {_time(end - start).lstrip('+')}"
    head = tag("tr", *(tag("th", name) for name in names))
    return tag("table", head, *reversed(rows), kind="timeline")


def _time(seconds: float) -> str:
    if not seconds:
        return "0"
    text = f"{seconds * 1000:+.1f} ms" if abs(seconds) < 1 else f"{seconds:+,.2f} s"
    return text.replace("-", "\N{MINUS SIGN}")
