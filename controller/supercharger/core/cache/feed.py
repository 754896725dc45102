"""The feed of a router with a small FIB. `sent` is the full table, and the cache gets it."""

from __future__ import annotations

from typing import TYPE_CHECKING

from supercharger.core.feed import Advert, RouterFeed
from supercharger.core.hops import Hops
from supercharger.model import Prefix

if TYPE_CHECKING:
    from supercharger.core.cache.stage import Cache


class CachedFeed(RouterFeed):
    cache: Cache

    @property
    def hops(self) -> Hops:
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

    def advance(self, limit: int, now: float) -> None:
        # The default route gets its virtual next hop before the tags can take the last one.
        self.cache.misses.claim(now)
        super().advance(limit, now)

    def _publish(self, changes: dict[Advert | None, list[Prefix]], now: float) -> None:
        self.cache.routes_changed(changes, now)
