"""Counters, meters and registers."""

import time
from collections import defaultdict
from dataclasses import dataclass
from typing import NamedTuple

GREEN, YELLOW, RED = range(3)


@dataclass(slots=True)
class Counter:
    packets: int = 0
    octets: int = 0


class Rates(NamedTuple):
    cir: int
    cburst: int
    pir: int
    pburst: int


class Meter:
    """RFC 2698's two-rate marker, colour-blind. Without rates everything is green."""

    __slots__ = ("_committed", "_peak", "_then", "rates")

    def __init__(self) -> None:
        self.configure(None)

    def configure(self, rates: Rates | None) -> None:
        self.rates = rates
        self._committed: float = rates.cburst if rates else 0
        self._peak: float = rates.pburst if rates else 0
        self._then = time.monotonic()

    def mark(self, cost: int) -> int:
        if self.rates is None:
            return GREEN
        cir, cburst, pir, pburst = self.rates
        now = time.monotonic()
        elapsed, self._then = now - self._then, now
        self._peak = min(self._peak + elapsed * pir, pburst)
        self._committed = min(self._committed + elapsed * cir, cburst)
        if self._peak < cost:
            return RED
        self._peak -= cost
        if self._committed < cost:
            return YELLOW
        self._committed -= cost
        return GREEN


class Counters:
    """An indexed counter. Cells are made on first use, so a large one costs nothing."""

    def __init__(self, size: int) -> None:
        self.size = size
        self.cells: defaultdict[int, Counter] = defaultdict(Counter)

    def count(self, index: int, octets: int) -> None:
        if index < self.size:
            cell = self.cells[index]
            cell.packets += 1
            cell.octets += octets


class Meters:
    """An indexed meter."""

    def __init__(self, size: int, per_byte: bool) -> None:
        self.size = size
        self.per_byte = per_byte
        self.cells: defaultdict[int, Meter] = defaultdict(Meter)

    def mark(self, index: int, octets: int, otherwise: int) -> int:
        if index >= self.size:
            return otherwise
        return self.cells[index].mark(octets if self.per_byte else 1)


class Register:
    """As on BMv2, only packets can read or write it, and an index past its end does nothing."""

    def __init__(self, size: int, width: int) -> None:
        self.cells = [0] * size
        self.mask = (1 << width) - 1
