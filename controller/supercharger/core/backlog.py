"""Prefixes that wait to be looked at, taken a slice at a time."""

from collections.abc import Collection, Iterable
from itertools import islice

from supercharger.model import Prefix


class Backlog:
    """Prefixes that have changed come before a sweep, so that news never waits for a table."""

    def __init__(self, everything: Collection[Prefix]) -> None:
        self._everything = everything
        self.clear()

    def clear(self) -> None:
        self._changed: dict[Prefix, None] = {}
        self._draining: list[Prefix] = []
        self._sweeping: list[Prefix] = []
        self._sweep_again = False

    def add(self, prefixes: Iterable[Prefix]) -> None:
        changed = self._changed
        for prefix in prefixes:
            changed[prefix] = None

    def sweep(self) -> None:
        """Go through every prefix, after the sweep that is under way, if any."""
        self._sweep_again = True

    def __len__(self) -> int:
        again = len(self._everything) if self._sweep_again else 0
        return len(self._changed) + len(self._draining) + len(self._sweeping) + again

    def take(self, limit: int) -> list[Prefix]:
        if not self._draining and self._changed:
            self._draining = list(self._changed)[::-1]
            self._changed = {}
        if not self._sweeping and self._sweep_again:
            self._sweeping = list(self._everything)[::-1]
            self._sweep_again = False
        taken: list[Prefix] = []
        for queue in self._draining, self._sweeping:
            count = min(limit - len(taken), len(queue))
            taken += islice(reversed(queue), count)
            del queue[len(queue) - count :]
        return taken
