"""Watches one session's withdrawals for a burst."""

from collections import Counter, deque
from collections.abc import Iterator, Sequence
from itertools import chain

from supercharger.config.swift import Swift
from supercharger.core.swift.links import Crossing

Withdrawal = tuple[Crossing, ...]
"""The links on the path of a route that was withdrawn."""

MAX_BURST_S = 600
MAX_BURST_LINKS = 100_000
"""Past either limit the burst is closed and a new one may open, which bounds its memory."""

_BUCKET_S = 0.1


class Burst:
    def __init__(self, started_at: float) -> None:
        self.started_at = started_at
        self.withdrawals = 0
        self.withdrawn: Counter[Crossing] = Counter()
        self.blamed: tuple[Crossing, ...] = ()
        self.closed_at: float | None = None

    def count(self, withdrawals: Sequence[Withdrawal]) -> None:
        self.withdrawals += len(withdrawals)
        self.withdrawn.update(chain.from_iterable(withdrawals))


class Detector:
    def __init__(self, settings: Swift) -> None:
        self._settings = settings
        self.burst: Burst | None = None
        # The window: when, how many, and while no burst is open, which.
        self._window: deque[tuple[float, int, list[Withdrawal]]] = deque()
        self._in_window = 0

    def add(self, withdrawals: list[Withdrawal], now: float) -> Iterator[Burst]:
        """Count withdrawals. Yields the burst at each point where an inference is due."""
        self.tick(now)
        kept: list[Withdrawal] = []
        since, count = now, 0
        if self._window and now - self._window[-1][0] < _BUCKET_S:
            since, count, kept = self._window.pop()
        self._window.append((since, count + len(withdrawals), kept))
        self._in_window += len(withdrawals)
        if self.burst is None:
            kept += withdrawals
            if self._in_window < self._settings.burst_start:
                return
            self.burst = Burst(self._window[0][0])
            withdrawals = [withdrawal for *_, kept in self._window for withdrawal in kept]
        burst, every = self.burst, self._settings.infer_every
        while withdrawals:
            room = every - burst.withdrawals % every
            burst.count(withdrawals[:room])
            withdrawals = withdrawals[room:]
            if not burst.withdrawals % every:
                yield burst
        # The blamed links have no prefix left to lose. What comes now is another failure.
        if burst.blamed and not any(crossing.prefixes for crossing in burst.blamed):
            self.close(now)

    def tick(self, now: float) -> None:
        while self._window and now - self._window[0][0] > self._settings.window_s:
            self._in_window -= self._window.popleft()[1]
        burst = self.burst
        if burst and (
            self._in_window < self._settings.burst_end
            or now - burst.started_at > MAX_BURST_S
            or len(burst.withdrawn) > MAX_BURST_LINKS
        ):
            self.close(now)

    def close(self, now: float) -> None:
        if self.burst:
            self.burst.closed_at = now
            self.burst.withdrawn = Counter()
            self.burst.blamed = ()
        self.burst = None
        self._window.clear()
        self._in_window = 0
