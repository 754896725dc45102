"""Tells when the router is passing on withdrawals in bulk, and whose they are."""

from collections import Counter

from supercharger.model.addresses import Address

PERIOD_S = 2
STORM = 2000
"""So many reports of a withdrawal, in this period and the last, are no ordinary churn."""
PART = 100
"""A provider with so many of them has a part in it."""


class Storm:
    def __init__(self) -> None:
        self._current: Counter[Address | None] = Counter()
        self._last: Counter[Address | None] = Counter()
        self._began_at = float("-inf")

    def note(self, provider: Address | None, withdrawals: int) -> None:
        self._current[provider] += withdrawals

    def tick(self, now: float) -> None:
        if now - self._began_at >= PERIOD_S:
            self._last, self._current, self._began_at = self._current, Counter(), now

    @property
    def raging(self) -> bool:
        return self._current.total() + self._last.total() >= STORM

    def involves(self, provider: Address) -> bool:
        return self._current[provider] + self._last[provider] >= PART
