"""Prefixes that wait to be looked at, taken a slice at a time."""

from collections.abc import Collection, Iterable, Iterator
from itertools import islice
from operator import length_hint

from supercharger.model.addresses import Family, Prefix, of_family

_SKIPS_A_PREFIX = 20
"""A slice of a sweep passes over so many of the other family for each that it may take."""


class Backlog:
    """Prefixes that have changed come before a sweep, so that news never waits for a table."""

    def __init__(self, everything: Collection[Prefix], family: Family | None = None) -> None:
        """With a `family` it leaves the other's prefixes out."""
        self._everything, self._family = everything, family
        self.clear()

    def clear(self) -> None:
        self._changed: dict[Prefix, None] = {}
        self._draining: Iterator[Prefix] = iter(())
        self._sweeping: Iterator[Prefix] = iter(())
        self._sweep_again = False

    def add(self, prefixes: Iterable[Prefix]) -> None:
        changed = self._changed
        for prefix in of_family(prefixes, self._family) if self._family else prefixes:
            changed[prefix] = None

    def sweep(self) -> None:
        """Go through every prefix, after the sweep that is under way, if any."""
        self._sweep_again = True

    def revisit(self, prefixes: list[Prefix]) -> None:
        """Sweep through these alone. No sweep may be under way."""
        self._sweeping = iter(prefixes)

    def __len__(self) -> int:
        again = len(self._everything) if self._sweep_again else 0
        under_way = length_hint(self._draining) + length_hint(self._sweeping)
        return len(self._changed) + under_way + again

    def take(self, limit: int) -> list[Prefix]:
        if self._changed and not length_hint(self._draining):
            self._draining, self._changed = iter(self._changed), {}
        taken = list(islice(self._draining, limit))
        if self._sweep_again and len(taken) < limit and not length_hint(self._sweeping):
            self._sweeping, self._sweep_again = iter(list(self._everything)), False
        for _ in range(_SKIPS_A_PREFIX):
            swept = islice(self._sweeping, limit - len(taken))
            taken += of_family(swept, self._family) if self._family else swept
            if 2 * len(taken) > limit or not length_hint(self._sweeping):
                break
        return taken
