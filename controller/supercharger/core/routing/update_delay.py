"""Whether tables are pouring in, so that the routers had better wait for the outcome.

Passed on at once, a prefix would reach the router three times: with the first peer's real next hop,
with a tag once it has a backup, and with another once its links have codes. The router's FIB is the
slowest part of all, so it has the whole table sooner if it hears each prefix once.
"""

from collections.abc import Iterable

from supercharger.config import Config, Timers
from supercharger.core.routing.neighbours import Neighbour
from supercharger.model.addresses import Prefix

POURING_A_SECOND = 20_000
"""A slower peer takes too long over its table for the routers to wait."""

POURING_THROUGH_EXABGP = 2_000
"""ExaBGP passes on few more than this on a busy machine, or if each has its own UPDATE."""

ONSET = 2_500
"""The prefixes by which the input must be ahead of that rate. A small table never waits."""

LULL_S = 0.5

_MOST_LISTED = 50_000
"""Beyond this many, a sweep costs less than the list would, and keeps no news waiting."""


def awaited(source: Neighbour, since: float, timers: Timers, now: float) -> bool:
    """Whether a table is to be expected. A peer that the switch's groups had passed over is taken
    to be down, but may have been drained or in hold-down, and so gets a moment to call."""
    unheard = not (source.session or source.failures) and now - since < timers.silence_s
    return source.loading or unheard


def tables_coming(sources: Iterable[Neighbour], since: float, timers: Timers, now: float) -> bool:
    """After a restart, half a table would only disturb routes that work (RFC 4724). But news
    waits too, so a neighbour that is missing or has paused holds back End-of-RIB alone."""
    moved_at = [n.session.changed_at if n.session else since for n in sources if n.loading]
    if not moved_at or now - since >= max(timers.load_hold_s, timers.silence_s):
        return False
    return now - max(since, *moved_at) < timers.silence_s


class UpdateDelay:
    def __init__(self, config: Config) -> None:
        through_exabgp = any(peer.speaker != "builtin" for peer in config.peers)
        self._rate = POURING_THROUGH_EXABGP if through_exabgp else POURING_A_SECOND
        self._brim = ONSET + self._rate * LULL_S
        self._longest_s = config.timers.load_hold_s
        self._level = 0.0
        self._level_at = 0.0
        self._began_at: float | None = None
        self._listed: list[Prefix] = []
        self.held = 0

    def add(self, prefixes: int, now: float) -> bool:
        """A peer that has not sent its End-of-RIB has announced so many. True if they can wait."""
        level = (self._level if now == self._level_at else self._drained(now)) + prefixes
        self._level, self._level_at = level if level < self._brim else self._brim, now
        if self._began_at is None and self._level > ONSET:
            self._began_at = now
        return self.holds(now)

    def hold(self, prefixes: list[Prefix]) -> None:
        self.held += len(prefixes)
        if self.held <= _MOST_LISTED:
            self._listed += prefixes

    def release(self) -> list[Prefix]:
        """Those that were held. Empty if they were so many that a sweep is better."""
        prefixes = self._listed if self.held <= _MOST_LISTED else []
        self._listed, self.held = [], 0
        return prefixes

    def pouring(self, now: float) -> bool:
        return self._drained(now) > ONSET

    def holds(self, now: float) -> bool:
        return self._began_at is not None and now - self._began_at < self._longest_s

    def end(self) -> None:
        if self._began_at is not None:
            self._level, self._began_at = 0, None

    def _drained(self, now: float) -> float:
        return max(self._level - self._rate * max(now - self._level_at, 0), 0)
