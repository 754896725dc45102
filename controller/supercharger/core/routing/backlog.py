"""Prefixes that wait to be looked at, taken a slice at a time."""

from collections.abc import Collection, Iterable, Iterator
from itertools import islice

from supercharger.model.addresses import FIRST_IPV6_PREFIX, Family, Prefix, of_family

_SKIPS_A_PREFIX = 20
"""A slice of a sweep passes over so many of the other family for each that it may take."""


class Backlog:
    """Prefixes that have changed come before a sweep, so that news never waits for a table."""

    def __init__(self, everything: Collection[Prefix], family: Family | None = None) -> None:
        """With a `family` it leaves the other's prefixes out."""
        self._everything, self._family = everything, family
        self._six = family is Family.IPV6
        self.clear()

    def clear(self) -> None:
        self._changed: dict[Prefix, None] = {}
        self._draining: Iterator[Prefix] = iter(())
        self._sweeping: Iterator[Prefix] = iter(())
        self._to_drain = self._to_sweep = 0
        self._sweep_again = False

    def add(self, prefixes: Iterable[Prefix]) -> None:
        changed, either, six = self._changed, self._family is None, self._six
        for prefix in prefixes:
            if (prefix >= FIRST_IPV6_PREFIX) is six or either:
                changed[prefix] = None

    def sweep(self) -> None:
        """Go through every prefix, after the sweep that is under way, if any."""
        self._sweep_again = True

    def revisit(self, prefixes: list[Prefix]) -> None:
        """Sweep through these alone. No sweep may be under way."""
        self._sweeping, self._to_sweep = iter(prefixes), len(prefixes)

    def __len__(self) -> int:
        again = len(self._everything) if self._sweep_again else 0
        return len(self._changed) + self._to_drain + self._to_sweep + again

    def take(self, limit: int) -> list[Prefix]:
        if self._changed and not self._to_drain:
            self._draining, self._to_drain = iter(self._changed), len(self._changed)
            self._changed = {}
        taken: list[Prefix] = []
        if self._to_drain:
            taken += islice(self._draining, limit) if self._to_drain > limit else self._draining
            self._to_drain -= len(taken)
        if self._sweep_again and len(taken) < limit and not self._to_sweep:
            self._sweep_again = False
            self.revisit(list(self._everything))
        if self._to_sweep:
            self._sweep_into(taken, limit)
        return taken

    def _sweep_into(self, taken: list[Prefix], limit: int) -> None:
        for _ in range(_SKIPS_A_PREFIX):
            room = limit - len(taken)
            swept = list(islice(self._sweeping, room) if self._to_sweep > room else self._sweeping)
            self._to_sweep -= len(swept)
            taken += of_family(swept, self._family) if self._family else swept
            if 2 * len(taken) > limit or not self._to_sweep:
                break
