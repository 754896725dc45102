"""The feed of a router with a small FIB. `sent` is the full table, and the cache gets it."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import chain, islice
from typing import TYPE_CHECKING

from supercharger.core.router.router_out import Advert, RouterOut
from supercharger.core.routing.next_hops import NextHops
from supercharger.model.addresses import Prefix

if TYPE_CHECKING:
    from supercharger.core.cache.feature import Cache

_CHECKS_A_PREFIX = 10
"""So many routes can be checked in the time that it takes to choose one."""


class CachedFeed(RouterOut):
    cache: Cache
    _exposed: Iterator[Prefix] = iter(())
    _in_review: Sequence[Prefix] = ()
    """What `covers` has handed over, and may not have got back yet."""

    @property
    def hops(self) -> NextHops:
        return self._hops

    @property
    def unresolved(self) -> int:
        """Prefixes whose news has not reached the cache."""
        return super().pending

    @property
    def pending(self) -> int:
        return self.unresolved + self.cache.pending

    def restart(self, now: float) -> None:
        super().restart(now)
        self.cache.restart()

    def refresh(self) -> None:
        self.cache.refresh()

    def health_changed(self) -> None:
        """A prefix with one next hop loses packets until its turn, so it skips the sweep."""
        self._exposed = chain(self._in_review, self.covers.dependants)

    def review_covers(self, now: float) -> None:
        dependants = self.covers.dependants
        super().review_covers(now)
        if dependants is not self.covers.dependants:
            self._in_review = dependants

    def advance(self, limit: int, now: float) -> None:
        # The default route gets its virtual next hop before the tags can take the last one.
        self.cache.misses.claim(now)
        for prefix in islice(self._exposed, limit * _CHECKS_A_PREFIX):
            advert = self.sent.get(prefix)
            if advert and (advert.route.hop.dead or not advert.route.session.usable):
                self.backlog.add((prefix,))
        super().advance(limit, now)

    def _publish(self, changes: dict[Advert | None, list[Prefix]], now: float) -> None:
        self.cache.routes_changed(changes, now)
