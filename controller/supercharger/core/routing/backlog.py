"""Prefixes that wait to be looked at, taken a slice at a time."""

from collections.abc import Collection, Iterable, Iterator
from itertools import islice
from operator import length_hint

from supercharger.model.addresses import Prefix


class Backlog:
    """Prefixes that have changed come before a sweep, so that news never waits for a table."""

    def __init__(self, everything: Collection[Prefix]) -> None:
        self._everything = everything
        self.clear()

    def clear(self) -> None:
        self._changed: dict[Prefix, None] = {}
        self._draining: Iterator[Prefix] = iter(())
        self._sweeping: Iterator[Prefix] = iter(())
        self._sweep_again = False

    def add(self, prefixes: Iterable[Prefix]) -> None:
        changed = self._changed
        for prefix in prefixes:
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
        taken += islice(self._sweeping, limit - len(taken))
        return taken
