"""Where the flows are going: once, or live."""

import os
import select
import sys
import termios
from collections import Counter, deque
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from rich.console import Console, Group
from rich.live import Live
from rich.table import Column, Table
from rich.text import Text

from supercharger.errors import InputError
from supercharger.model.addresses import format_address, format_prefix
from supercharger_lab.addresses import BACKUP, PREFERRED
from supercharger_lab.inputs.flows import Flow
from supercharger_lab.measure.outages import Arrivals, Sample
from supercharger_lab.measure.probes import Probes
from supercharger_lab.prompt.parts import Parts

_TICK_S = 0.5
_TICKS = 24
_NOWHERE = "nowhere"
_STYLES = {PREFERRED.name: "blue", BACKUP.name: "yellow", _NOWHERE: "bold red"}
_LOSS = Text("!", _STYLES[_NOWHERE])
_LEAVE = {b"q", b"\x03", b"\x04", b""}
"""Ctrl-C and Ctrl-D too, and a terminal that has gone."""


class View:
    def __init__(self, flows: Sequence[Flow], probes: Probes, parts: Parts) -> None:
        self._flows = flows
        self._probes = probes
        self._parts = parts

    def show(self) -> None:
        Console().print(self._picture(self._probes.sample()))

    def watch(self) -> None:
        if not (sys.stdin.isatty() and sys.stdout.isatty()):
            raise InputError("`watch` needs a terminal. `flows` shows the same once.")
        keys = {str(key).encode(): name for key, name in enumerate(self._parts.names, 1)}
        pasts: list[deque[Text]] = [deque(maxlen=_TICKS) for _ in self._flows]
        before, said = self._probes.sample(), ""
        with _single_keys() as keyboard, Live(auto_refresh=False) as live:
            while True:
                sample = self._probes.sample()
                for past, flow, earlier in zip(pasts, sample.flows, before.flows, strict=True):
                    way = self._way(sample, flow)
                    lost = way == _NOWHERE or flow.lost > earlier.lost
                    past.append(_LOSS if lost else Text(way[-1], _STYLES[way]))
                before = sample
                picture = self._picture(sample, pasts)
                live.update(Group(picture, self._menu(), Text(said)), refresh=True)
                if select.select([keyboard], [], [], _TICK_S)[0]:
                    key = os.read(keyboard, 1)
                    if key in _LEAVE:
                        return
                    if key in keys:
                        said = self._parts.toggle(keys[key])
                        before = self._probes.sample()

    def _way(self, sample: Sample, flow: Arrivals) -> str:
        return (
            flow.via if flow.via and sample.end - flow.last <= self._probes.recent_ns else _NOWHERE
        )

    def _picture(self, sample: Sample, pasts: Sequence[deque[Text]] = ()) -> Group:
        table = Table(
            "flow to", "prefix", "by", Column("outage", justify="right"), box=None, pad_edge=False
        )
        if pasts:
            table.add_column(f"last {_TICKS * _TICK_S:.0f} s (! is loss)", no_wrap=True)
        ways = [self._way(sample, flow) for flow in sample.flows]
        for index, (flow, arrivals) in enumerate(zip(self._flows, sample.flows, strict=True)):
            gap_ms = max(arrivals.longest_gap, sample.end - arrivals.last) / 1e6
            table.add_row(
                format_address(flow.address),
                format_prefix(flow.prefix),
                Text(ways[index], _STYLES[ways[index]]),
                f"{gap_ms:,.0f} ms" if arrivals.lost or ways[index] == _NOWHERE else "none",
                *([Text().join(pasts[index])] if pasts else []),
            )
        counts = ", ".join(
            f"{count} {way if way == _NOWHERE else 'by ' + way}"
            for way, count in sorted(Counter(ways).items())
        )
        return Group(table, Text(f"Flows: {counts}. Outages since {self._parts.last_change}."))

    def _menu(self) -> Text:
        menu = Text("\nA digit fails or restores a part, and q leaves.\n")
        for key, name in enumerate(self._parts.names, 1):
            failed = name in self._parts.failed
            menu.append(str(key), "reverse")
            menu.append(f" {name} (failed)  " if failed else f" {name}  ", "red" if failed else "")
        return menu


@contextmanager
def _single_keys() -> Iterator[int]:
    """Ctrl-C is a key like any other here, so that it cannot break off a step half done."""
    keyboard = sys.stdin.fileno()
    usual, ours = termios.tcgetattr(keyboard), termios.tcgetattr(keyboard)
    ours[3] &= ~(termios.ICANON | termios.ECHO | termios.ISIG)
    ours[6][termios.VMIN], ours[6][termios.VTIME] = 1, 0
    termios.tcsetattr(keyboard, termios.TCSADRAIN, ours)
    try:
        yield keyboard
    finally:
        termios.tcsetattr(keyboard, termios.TCSADRAIN, usual)
