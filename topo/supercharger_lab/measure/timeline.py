"""What happened when: the lab's steps, the logs of the controller and the router, and the flows."""

import re
from collections.abc import Iterator
from datetime import datetime
from pathlib import Path
from typing import NamedTuple

from supercharger_lab.addresses import CONTROLLER, ROUTER, STANDBY
from supercharger_lab.measure.outages import Outage
from supercharger_lab.measure.results import Measurement

LAB, FAILURE, FLOWS = "lab", "failure", "flows"

_JITTER_MS = 2
_CONTROLLER_LINE = re.compile(r"^(\d{4}-\d\d-\d\dT[\d:.]+Z) [A-Z]+ (.*)", re.M)
_ROUTER_LINE = re.compile(r"^(\d{4}/\d\d/\d\d [\d:]+\.\d+) BGP: \S+ %\w+: (.*)", re.M)


class Event(NamedTuple):
    at_s: float
    """From the failure."""
    source: str
    text: str


def of(side: str, measured: Measurement, logs: Path) -> list[Event]:
    ours = f"{side}: "
    told = [
        *((at, LAB, text[len(ours) :]) for at, text in measured.steps if text.startswith(ours)),
        *((at, ROUTER.name, text) for at, text in _router_log(logs)),
        *(
            (at, station.name, text)
            for station in (CONTROLLER, STANDBY)
            for at, text in controller_log(logs, station.name)
        ),
    ]
    # The folder may hold logs of an earlier run, such as one with a standby.
    began = min((at for at, source, _ in told if source == LAB), default=measured.failed_at)
    events = [
        Event(0, FAILURE, "times count from here"),
        *(Event(at - measured.failed_at, source, text) for at, source, text in told if at >= began),
        *_recovery(measured),
    ]
    if measured.converged_s:
        events.append(Event(measured.converged_s, ROUTER.name, "its FIB has converged"))
    return sorted((e._replace(at_s=round(e.at_s, 4)) for e in events), key=lambda e: e.at_s)


def controller_log(logs: Path, name: str = CONTROLLER.name) -> Iterator[tuple[float, str]]:
    """Each line's time of day, to the millisecond, and its text."""
    for stamp, text in _CONTROLLER_LINE.findall(_read(logs / f"{name}.log")):
        yield datetime.fromisoformat(stamp).timestamp(), text


def _router_log(logs: Path) -> Iterator[tuple[float, str]]:
    for stamp, text in _ROUTER_LINE.findall(_read(logs / f"{ROUTER.name}-bgpd.log")):
        yield datetime.strptime(stamp, "%Y/%m/%d %H:%M:%S.%f").timestamp(), text.strip()


def _read(log: Path) -> str:
    return log.read_text(errors="replace") if log.exists() else ""


def outages(measured: Measurement) -> list[Outage]:
    """Leaves out a gap that lies away from the failure, and that the sender's own pause explains.

    An outage of a few milliseconds is easily shorter than such a pause.
    """
    return [
        flow
        for flow in measured.flows
        if not flow.recovered
        or abs(flow.start_ms) <= 2 * flow.ms
        or flow.ms > measured.sender_gap_ms + _JITTER_MS
    ]


def _recovery(measured: Measurement) -> Iterator[Event]:
    ends = sorted((flow.start_ms + flow.ms) / 1000 for flow in outages(measured) if flow.recovered)
    total = len(measured.flows)
    for count in sorted({1, (total + 1) // 2, len(ends)}):
        if 0 < count <= len(ends):
            yield Event(ends[count - 1], FLOWS, f"the outage is over for {count} of {total}")
