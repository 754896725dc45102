"""Swift for all participants. Link codes are shared, so one rule serves every sender."""

from collections import deque
from collections.abc import Callable, Collection

from supercharger.core.engine import Engine
from supercharger.core.exchange.tag_review import ParticipantTags
from supercharger.core.routing.as_links import Link
from supercharger.core.swift.feature import Swift
from supercharger.core.swift.reroutes import Reroute
from supercharger.core.tags.protection import Protection, Protections


class SharedSwift(Swift):
    def __init__(
        self,
        engine: Engine,
        ways: Protections,
        tags: Collection[ParticipantTags],
        routers_lag: Callable[[], bool],
    ) -> None:
        parts = engine.layout, engine.tables, engine.codes, engine.rib
        super().__init__(engine.config, *parts, engine.neighbours.values(), (), engine.outbox)
        self._reconsider = engine.reconsider
        self._lag = routers_lag
        self._ways = ways
        self._tags = tags
        self._to_renumber: deque[tuple[ParticipantTags, set[Protection]]] = deque()

    def _routers_lag(self) -> bool:
        return self._lag()

    def _start(self, link: Link, reroute: Reroute) -> None:
        # Counting through every participant's tags would hold the reroute up.
        code = self.codes.carried.get(link)
        reroute.prefixes = code.prefixes if code else 0
        self.reroutes.add(link, reroute)
        # Adopted tags may not tell one primary from another, and then no rule can.
        if not reroute.for_all and self.codes.separate(link):
            ways = self._ways.renumber(link)
            self._to_renumber.extend((tags, ways) for tags in self._tags)

    def work(self, limit: int, now: float) -> bool:
        if self._to_renumber:
            tags, ways = self._to_renumber.popleft()
            tags.renumber(ways)
            return True
        if self._census is None:
            return super().work(limit, now)
        before = set(self.codes.active.values())
        super().work(limit, now)
        if before != set(self.codes.active.values()):
            self._reconsider()
        return True
